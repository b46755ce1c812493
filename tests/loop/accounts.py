"""Holds a step's bytes to what its timeline had room for, which is worked out here from the intervals alone."""

import numpy as np


def room(carriage, kind, bytes_per_s):
    """Returns the bytes [sender, receiver] that the circuits of that kind could carry while they were up."""
    found = np.zeros((carriage.on_plan.n,) * 2)
    for interval in carriage.intervals():
        for sender, receiver in enumerate(interval.permutation if interval.kind == kind else ()):
            if receiver is not None:
                found[sender, receiver] += interval.duration_s * bytes_per_s
    return found * (1 + 1e-6)


def assert_every_byte_had_room(carriage, demand, fabric):
    planned, caught_up, by_packets = (
        each.dense() for each in (carriage.on_plan, carriage.on_catch_up, carriage.on_fallback)
    )
    np.testing.assert_allclose(planned + caught_up + by_packets, demand)
    assert min(caught_up.min(), by_packets.min()) >= 0
    rate, rounding = fabric.port_bandwidth_bps / 8, 1e-9 * demand.max()
    assert (caught_up <= room(carriage, "catch-up", rate) + rounding).all()
    on_plan = room(carriage, "plan", rate)
    assert carriage.relayed_bytes or (planned <= on_plan + rounding).all()
    packets_s = sum(interval.duration_s for interval in carriage.intervals() if interval.kind == "fallback")
    on_packets = packets_s * (fabric.fallback_bandwidth_bps or 0) / 8 * (1 + 1e-6)
    for side in (0, 1):
        # A relayed byte takes other pairs' circuits, but still leaves its sender and enters its receiver.
        assert (planned.sum(axis=side) <= on_plan.sum(axis=side) + rounding).all()
        assert by_packets.sum(axis=side).max() <= on_packets + rounding
