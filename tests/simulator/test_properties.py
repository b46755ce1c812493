"""What holds of any step, on seeded random programs."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from spectra_torch.simulator import ways
from spectra_torch.simulator.networks import IdealPackets, RoundRobin, Unlimited, WorkingFabric
from spectra_torch.simulator.play import simulate
from tests import naive_simulator as naive
from tests.harness import group
from tests.naive_simulator import Call, Site
from tests.random_jobs import random_timed_job
from tests.simulator.steps import graph, on_shifts

RATE = 1e10
ROUNDING = 1 + 1e-6
SEEDS = range(12)


def job(seed):
    return random_timed_job(np.random.default_rng(1000 + seed), alike=seed % 2 == 0)


def sent_between(places, programs, site):
    """Returns the bytes between each two hosts or racks."""
    sent = Counter()
    for flight in naive.flights_of(programs)[0]:
        for (sender, receiver), size in naive.bytes_between_ranks(flight, site).items():
            if places[sender] != places[receiver]:
                sent[places[sender], places[receiver]] += size
    return sent


def busiest(sent):
    lines = Counter()
    for (sender, receiver), size in sent.items():
        lines["out", sender] += size
        lines["in", receiver] += size
    return max(lines.values(), default=0)


def busiest_card_s(programs, site):
    loads = Counter()
    for flight in naive.flights_of(programs)[0]:
        for link, (size, _) in naive.queues_of(flight, site, naive.Unlimited(), {}).items():
            loads[link] += size * (link[0] == "card")
    return max(loads.values(), default=0) / site.card


def on_plans(step):
    """Returns timelines on two switches that hold the same ring, so that most pairs need a catch-up or packets."""
    return [on_shifts(step, [1, 1], RATE), on_shifts(step, [1], RATE, packet_bytes_per_s=RATE)]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_step_is_under_its_compute_its_busiest_card_or_its_busiest_rack(seed):
    programs, site = job(seed)
    step, two = graph(programs, site), WorkingFabric(2, (0, 1), RATE, 1e-3)
    floor_s = max(busiest_card_s(programs, site), *(compute_s for _, compute_s in programs))
    assert simulate(step, Unlimited()).step_s * ROUNDING >= floor_s
    floor_s = max(floor_s, busiest(sent_between(site.racks, programs, site)) / (2 * RATE))
    fabrics = two, replace(two, relays=True), replace(two, working=(0,), packet_bytes_per_s=RATE, relays=True)
    networks = IdealPackets(2 * RATE), *(RoundRobin(fabric, 9e-3) for fabric in fabrics)
    for timeline in [*(simulate(step, network) for network in networks), *on_plans(step)]:
        assert timeline.step_s * ROUNDING >= floor_s


@pytest.mark.parametrize("seed", SEEDS)
def test_more_capacity_does_not_slow_the_packet_network(seed):
    step = graph(*job(seed))
    networks = [*(IdealPackets(RATE * 2.0**power) for power in range(-3, 6)), Unlimited()]
    times_s = np.array([simulate(step, network).step_s for network in networks])
    assert (times_s[1:] <= times_s[:-1] * ROUNDING).all()


def test_but_a_call_that_comes_sooner_can_take_half_a_card_from_a_more_urgent_one():
    """This is Graham's anomaly. Any network has it whose links are shared fairly, and not by urgency."""
    world = group(range(4))

    def end(op, peer, needed_s=None):
        return Call(op, world, RATE, peer, at_s=0.0, needed_s=needed_s)

    # Rank 0 sends to rank 1, which then computes. It sends to rank 2 once it has heard from the other rack.
    first = [end("send", 1, needed_s=0.0), Call("recv", world, RATE / 100, 3, at_s=0.0), end("send", 2)]
    remote = [Call("send", world, RATE / 100, 0, at_s=0.0)]
    programs = [(first, 0.0), ([end("recv", 0)], 1.0), ([end("recv", 0)], 0.0), (remote, 0.0)]
    step = graph(programs, Site(list("abcd"), [0, 0, 0, 1], card=RATE))
    assert simulate(step, IdealPackets(RATE / 100)).step_s == pytest.approx(2)
    assert simulate(step, IdealPackets(RATE)).step_s == pytest.approx(2.99)


@pytest.mark.parametrize("seed", [*SEEDS, 457])  # in the last, calls that relay crowd each other out
def test_relays_do_not_slow_a_round_robin(seed):
    step, fabric = graph(*job(seed)), WorkingFabric(2, (0, 1), RATE, 1e-3)
    relaying, direct = (simulate(step, RoundRobin(each, 9e-3)) for each in (replace(fabric, relays=True), fabric))
    assert relaying.step_s <= direct.step_s


@pytest.mark.parametrize("seed", SEEDS)
def test_a_call_of_four_bytes_moves_a_step_by_no_more_than_its_latency_and_its_wait(seed):
    programs, site = job(seed)
    world = group(range(len(programs)), name="tiny")
    laps_s = 2 * (len(set(site.hosts)) - 1) * site.latency_s

    def step_s(programs):
        return simulate(graph(programs, site), IdealPackets(RATE)).step_s

    # Neither makes a rank wait for another's compute, except at the step's very end.
    beside = [([Call("all_reduce", world, 4, at_s=0.0, needed_s=end_s), *calls], end_s) for calls, end_s in programs]
    before = [([Call("all_reduce", world, 4, at_s=0.0), *calls], end_s) for calls, end_s in programs]
    plain_s = step_s(programs)
    for with_call in (beside, before):
        assert plain_s / ROUNDING <= step_s(with_call) <= (plain_s + laps_s) * ROUNDING


@pytest.mark.parametrize("seed", SEEDS)
def test_every_byte_is_carried_once(seed):
    programs, site = job(seed)
    step = graph(programs, site)
    expected = np.zeros((step.n, step.n))
    for pair, size in sent_between(site.racks, programs, site).items():
        expected[pair] = size
    for timeline in on_plans(step):
        carriage = timeline.carriage
        carried = carriage.on_plan.dense() + carriage.on_catch_up.dense() + carriage.on_fallback.dense()
        np.testing.assert_allclose(carried, expected, rtol=1e-6)


def test_the_account_finds_bytes_that_a_link_lost(monkeypatch):
    whole = ways.loads_of
    monkeypatch.setattr(ways, "loads_of", lambda links, sizes, rates=math.inf: whole(links, 0.999 * sizes, rates))
    with pytest.raises(RuntimeError, match=r"account is .* bytes out"):
        on_shifts(graph(*job(0)), [1], RATE, packet_bytes_per_s=RATE)
