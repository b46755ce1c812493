"""Traffic that is not what it seems is named, and ordinary traffic is not."""

import pytest

from tests.harness import group, pairs, write_run

PAIR = group([0, 1], "gloo")


def all_reduces(*sizes, on=PAIR):
    return [("all_reduce", on, size, None, None) for size in sizes]


@pytest.mark.parametrize(
    ("sizes", "has_collapsed"),
    [
        ([8e6] * 2 + [24] * 4, True),
        ([9e9] + [8e6] * 12 + [0] * 8, True),
        ([8e6] + [24] * 20, True),
        ([8e6] * 3 + [24] * 20 + [9e9] + [24] * 5, True),  # a checkpoint does not end it
        ([-9e9] + [24] * 20, False),  # a broadcast of frozen weights
        ([-9e9, 24, 24, 9e9] + [24] * 20, False),
        (([8e6] + [0] * 9) * 2, False),
        ([8e6] * 20 + [24] * 4, False),  # a few last steps of evaluation
        ([8e6] * 2 + ([0] * 7 + [8e6]) * 2 + [0] * 7, False),  # local SGD after a warm-up
    ],
)
def test_a_collapse(tmp_path, spectra, sizes, has_collapsed):
    run = write_run(
        tmp_path, [[all_reduces(size) if size >= 0 else [("broadcast", PAIR, -size, 0, None)]] * 2 for size in sizes]
    )
    replayed = spectra("replay", run)
    for reply in (replayed, spectra("demand", run), spectra("report", run)):
        assert ("traffic collapsed after step" in reply.stderr) is has_collapsed
    assert ("No verdict" in replayed.stdout) is has_collapsed


@pytest.mark.parametrize(
    ("step", "is_out_of_step"),
    [
        ([all_reduces(100), all_reduces(100, 100, 100)], True),
        ([[], all_reduces(100)], True),
        ([[("all_to_all", PAIR, 8, None, None)] * count for count in (1, 2)], True),
        ([[("all_to_all", PAIR, size, None, (0, size))] for size in (8, 80)], False),
        ([all_reduces(1e6, 4), all_reduces(1e6)], False),
    ],
)
def test_ranks_out_of_step(tmp_path, spectra, step, is_out_of_step):
    told = spectra("replay", write_run(tmp_path, [step, step[::-1]])).stderr
    assert ("ranks 0 and 1 are out of step: in step 0" in told) is is_out_of_step


def test_a_released_trace_with_a_group_past_the_job_opens(tmp_path, spectra, rank_demand):
    outside = all_reduces(1_000_000, on=group(range(3), "gloo", "sync"))
    run = write_run(tmp_path, [[all_reduces(400) + outside, all_reduces(400)]] * 3)
    assert (rank_demand(run) == pairs(2, {(0, 1): 400, (1, 0): 400})).all()
    reply = spectra("replay", run, "--json")
    assert reply.json["missed"] == {"bytes on groups that are not the job's": 3_000_000}
    assert "1 MB in one step went to the process group 'sync'" in reply.stderr
