from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.ordering import Ordering
from spectra_torch.demand.racks import Placement
from spectra_torch.demand.rounds import in_order
from spectra_torch.demand.steps import JobStep
from spectra_torch.records.transfers import Collective, RankHeader, RankStep, Transfer, index_calls
from tests.harness import group
from tests.random_jobs import random_job

WORLD = group(range(4))


def send(peer):
    return "send", WORLD, 1, peer, None


def recv(peer):
    return "recv", WORLD, 1, peer, None


def reduce(*ranks):
    return "all_reduce", group(ranks), 1, None, None


def step_of(programs):
    step = JobStep(len(programs))
    for rank, calls in enumerate(programs):
        step.add(rank, RankStep(0, *index_calls(calls)))
    return step


def builder_for(ranks, per_rack=1):
    racks = tuple(f"r{rack}" for rack in range(-(-ranks // per_rack)))
    placement = Placement(racks, tuple(rank // per_rack for rank in range(ranks)), ("host",) * ranks)
    return DemandBuilder(placement, {0: RankHeader(1, 0, ranks, "host")}, "auto")


def collectives(rank, calls):
    seen = Counter()
    for op, members, _, peer, _ in calls:
        ends = {"send": f"{rank},{peer}", "recv": f"{peer},{rank}"}.get(op)
        channel = ("send", members.name, ends) if ends else (op, members.name, members.ranks)
        yield Collective(*channel, seen[channel])
        seen[channel] += 1


def rounds(*programs):
    ordering, found = Ordering(step_of(programs).programs), defaultdict(list)
    for name in dict.fromkeys(name for rank, calls in enumerate(programs) for name in collectives(rank, calls)):
        found[ordering.round_of(name)].append(name.ranks)
    return [found[number] for number in sorted(found)]


def test_disjoint_groups_share_a_round():
    low, high, everyone = reduce(0, 1), reduce(2, 3), reduce(0, 1, 2, 3)
    assert rounds(*[[low, low, everyone]] * 2, *[[high, everyone]] * 2) == [["0,1", "2,3"], ["0,1"], ["0-3"]]


def test_a_pipeline_keeps_its_sends_in_order():
    stages = [send(1)] * 2, [recv(0), send(2)] * 2, [recv(1), send(3)] * 2, [recv(2)] * 2
    assert rounds(*stages) == [["0,1"], ["1,2"], ["0,1", "2,3"], ["1,2"], ["2,3"]]


def test_an_asynchronous_ring_is_one_round():
    for order in (1, -1):
        ring = [[send((rank + 1) % 4), recv((rank - 1) % 4)][::order] for rank in range(4)]
        assert [sorted(found) for found in rounds(*ring)] == [["0,1", "1,2", "2,3", "3,0"]]


@pytest.mark.parametrize("stages", [9, 200])
def test_stages_that_look_alike_are_still_told_apart(stages):
    world = group(range(stages))
    chain = [
        [(op, world, 1, peer, None) for op, peer in (("recv", rank - 1), ("send", rank + 1)) if 0 <= peer < stages]
        for rank in range(stages)
    ]
    assert rounds(*chain) == [[f"{rank},{rank + 1}"] for rank in range(stages - 1)]


def test_ranks_that_differ_only_in_their_groups_are_one_kind():
    programs = [
        [reduce(*range(rank % 4, 32, 4)), reduce(*range(rank // 4 * 4, rank // 4 * 4 + 4))] for rank in range(32)
    ]
    assert len(Ordering(step_of(programs).programs).kinds) == 1


@pytest.mark.parametrize("seed", range(40))
def test_rounds_are_those_of_a_plain_walk_through_the_job(seed):
    programs, script = random_job(np.random.default_rng(seed))
    builder = builder_for(len(programs), 1 + seed % 2)
    clocks, parts = [0] * len(programs), defaultdict(list)
    for calls in script:
        number = 1 + max(clocks[rank] for rank in calls)
        for rank, (op, members, size, peer, splits) in calls.items():
            clocks[rank] = number
            parts[number].append((rank, members, Transfer(op, 0, size, peer, splits)))
    expected = {number: builder.matrix(own) for number, own in parts.items() if builder.matrix(own).any()}
    found = in_order(step_of(programs), builder).rounds
    assert [each.number for each in found] == sorted(expected)
    for each in found:
        np.testing.assert_allclose(each.demand.dense(), expected[each.number])


CALLS = [*map(send, range(4)), *map(recv, [0, 1, 2, 3, None]), reduce(0, 1, 2, 3), reduce(3, 2, 1, 0)]


@given(st.lists(st.lists(st.sampled_from(CALLS), max_size=8), min_size=4, max_size=4))
def test_even_ranks_that_disagree_lose_no_byte(programs):
    step, builder = step_of(programs), builder_for(4)
    np.testing.assert_allclose(in_order(step, builder).summed().dense(), builder.matrix(step.parts()))


def test_a_receive_from_any_source_keeps_the_order_or_says_that_it_cannot():
    relay = step_of([[send(1)], [recv(None), send(2)], [recv(None)], []])
    assert (len(in_order(relay, builder_for(4)).rounds), relay.warnings()) == (2, {})
    assert list(step_of([[send(1)], [recv(None)] * 2, [send(1)], []]).warnings()) == ["any-source"]
