"""Holds a step's bytes to what its timeline had room for, which is worked out here from the intervals alone."""

import numpy as np


def room(outcome, kind, bytes_per_s):
    """Returns the bytes [sender, receiver] that the circuits of that kind could carry while they were up."""
    found = np.zeros_like(outcome.on_plan)
    for interval in outcome.timeline:
        for sender, receiver in enumerate(interval.permutation if interval.kind == kind else ()):
            if receiver is not None:
                found[sender, receiver] += interval.duration_s * bytes_per_s
    return found * (1 + 1e-6)


def assert_every_byte_had_room(outcome, demand, fabric):
    np.testing.assert_allclose(outcome.on_plan + outcome.on_catch_up + outcome.on_fallback, demand)
    assert min(outcome.on_catch_up.min(), outcome.on_fallback.min()) >= 0
    rate, rounding = fabric.port_bandwidth_bps / 8, 1e-9 * demand.max()
    assert (outcome.on_catch_up <= room(outcome, "catch-up", rate) + rounding).all()
    on_plan = room(outcome, "plan", rate)
    assert outcome.relayed_bytes or (outcome.on_plan <= on_plan + rounding).all()
    packets_s = sum(interval.duration_s for interval in outcome.timeline if interval.kind == "fallback")
    on_packets = packets_s * (fabric.fallback_bandwidth_bps or 0) / 8 * (1 + 1e-6)
    for side in (0, 1):
        # A relayed byte takes other pairs' circuits, but still leaves its sender and enters its receiver.
        assert (outcome.on_plan.sum(axis=side) <= on_plan.sum(axis=side) + rounding).all()
        assert outcome.on_fallback.sum(axis=side).max() <= on_packets + rounding
