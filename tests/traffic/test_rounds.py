from hypothesis import given
from hypothesis import strategies as st

from spectra_torch.traffic.records import RankStep, index_calls
from spectra_torch.traffic.rounds import rounds_of
from spectra_torch.traffic.steps import JobStep
from tests.harness import group

WORLD = group(range(4))


def send(peer):
    return "send", WORLD, 1, peer, None


def recv(peer):
    return "recv", WORLD, 1, peer, None


def reduce(*ranks):
    return "all_reduce", group(ranks), 1, None, None


def rounds(*programs):
    step = JobStep({rank: RankStep(0, *index_calls(calls)) for rank, calls in enumerate(programs)}, len(programs))
    return [[collective.ranks for collective in found] for found in rounds_of(step)]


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


CALLS = [*map(send, range(4)), *map(recv, [0, 1, 2, 3, None]), reduce(0, 1, 2, 3), reduce(3, 2, 1, 0)]


@given(st.lists(st.lists(st.sampled_from(CALLS), max_size=8), min_size=4, max_size=4))
def test_even_ranks_that_disagree_lose_no_call(programs):
    step = JobStep({rank: RankStep(0, *index_calls(calls)) for rank, calls in enumerate(programs)}, 4)
    placed = sum(len(parts) for found in rounds_of(step) for parts in found.values())
    tied = [(op, peer) for rank, calls in enumerate(programs) for op, _, _, peer, _ in calls if peer != rank]
    assert placed == len(tied) - tied.count(("recv", None))
