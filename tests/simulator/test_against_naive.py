"""Our simulator plays one rank of each kind. The naive one plays them all, and the two must agree."""

from collections import Counter

import numpy as np
import pytest

from spectra_torch.simulator.networks import IdealPackets, Unlimited
from spectra_torch.simulator.play import simulate
from tests import naive_simulator as naive
from tests.harness import group
from tests.naive_simulator import Call, Site
from tests.random_jobs import random_timed_job
from tests.simulator.steps import graph, on_shifts

RATE = 2.5e10


def both_times_s(programs, site):
    """Returns our times and the naive ones: with no limit, on packets, on held circuits, and on those lit late."""
    step = graph(programs, site)
    shifts = [1, *range(1, step.n)]
    rates = Counter((rack, (rack + shift) % step.n) for shift in shifts for rack in range(step.n))
    circuits = naive.Circuits({pair: count * RATE for pair, count in rates.items()})
    ours = [simulate(step, Unlimited()), simulate(step, IdealPackets(RATE))]
    ours += [on_shifts(step, shifts, RATE, dark_for_s) for dark_for_s in (0.0, 0.01)]
    networks = [(naive.Unlimited(),), (naive.Packets(RATE),), (circuits,), (circuits, 0.01)]
    return [timeline.step_s for timeline in ours], [naive.step_s(programs, site, *network) for network in networks]


@pytest.mark.parametrize("alike", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_random_programs_take_as_long_as_rank_by_rank(seed, alike):
    ours, expected = both_times_s(*random_timed_job(np.random.default_rng(seed), alike=alike))
    assert ours == pytest.approx(expected, rel=1e-6)


def test_those_programs_exercise_kinds_classes_folding_and_merged_links():
    jobs = [random_timed_job(np.random.default_rng(seed), alike=True) for seed in range(25)]
    steps = [(graph(programs, site), len(programs)) for programs, site in jobs]
    assert sum(len(step.kinds) < ranks for step, ranks in steps) >= 10
    assert sum((step.templates["channels"][step.templates["crosses"]] > 1).any() for step, _ in steps) >= 5
    assert sum(any(any(kind.folded_s.values()) for kind in step.kinds) for step, _ in steps) >= 3
    assert sum(0 < step.local_links < ranks for step, ranks in steps) >= 3


def test_a_class_of_three_sends_takes_three_shares_of_a_link():
    world, sizes = group(range(8)), [RATE, RATE, RATE, RATE / 2]
    sends = [([Call("send", world, size, rank + 4, at_s=0.0)], 10.0 * (rank == 3)) for rank, size in enumerate(sizes)]
    receives = [([Call("recv", world, size, rank, at_s=0.0)], 0.0) for rank, size in enumerate(sizes)]
    step = graph(sends + receives, Site(list("abcdefgh"), [0] * 4 + [1] * 4))
    assert len(step.calls) == 2
    assert simulate(step, IdealPackets(RATE)).step_s == pytest.approx(0.5 * 4 + 10)


def test_two_groups_that_ranks_launch_in_opposite_orders_both_load_their_cards():
    calls = [Call("all_reduce", group([0, 1], name=name), RATE, at_s=0.0, needed_s=0.0) for name in "ab"]
    step = graph([(calls, 0.0), (calls[::-1], 0.0)], Site(["a", "b"], [0, 1], card=RATE))
    assert simulate(step, Unlimited()).step_s == pytest.approx(2)
