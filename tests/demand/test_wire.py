"""NCCL's models, against hand calculation. The gloo model is held to the wire in tests/capture."""

import numpy as np
import pytest

from spectra_torch.demand.wire import MODELS, Members, sends
from spectra_torch.records.transfers import Transfer
from tests.harness import group, pairs, write_run


@pytest.fixture
def lay_out(tmp_path, spectra):
    def matrix(op, model, hosts="abcd", root=None, splits=None):
        steps = [[[(op, group(range(len(hosts))), 120, root, splits)] for _ in hosts]]
        run = write_run(tmp_path / "run", steps, hosts=hosts)
        (run / "config.yaml").write_text(f"capture: {{wire_model: {model}}}")
        reply = spectra("demand", run, "--level", "rank", "--json").json
        assert reply["wire_models"] == [model]
        return np.array(reply["steps"][0]["bytes"])

    return matrix


def ring(*sizes, order=(0, 1, 2, 3)):
    return pairs(4, {(order[i], order[(i + 1) % 4]): size for i, size in enumerate(sizes)})


def shifts(sizes):
    return sum(size * np.roll(np.eye(8), by, axis=1) for by, size in sizes.items())


def both_ways(n, edges):
    return pairs(n, edges) + pairs(n, edges).T


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("all_reduce", "nccl-ring"), ring(180, 180, 180, 180)),
        (("all_reduce", "nccl-ring", "abab"), ring(180, 180, 180, 180, order=(0, 2, 1, 3))),
        (("all_gather", "nccl-ring"), ring(90, 90, 90, 90)),
        (("all_gather", "nccl-ring", "abcd", None, (0, 20, 40, 60)), ring(100, 80, 60, 120)),
        (("reduce_scatter", "nccl-ring", "abcd", None, (0, 20, 40, 60)), ring(120, 100, 80, 60)),
        (("broadcast", "nccl-ring", "abcd", 2), ring(120, 0, 120, 120)),
        (("reduce", "nccl-tree", "abcd", 2), ring(120, 120, 0, 120)),
        (("all_reduce", "nccl-tree"), both_ways(4, {(1, 2): 120, (0, 1): 60, (0, 2): 60, (1, 3): 60, (2, 3): 60})),
        (("all_reduce", "nccl-tree", "abc"), both_ways(3, {(0, 2): 120, (1, 2): 60, (0, 1): 60})),
        (("all_reduce", "nccl-tree", "aabb"), both_ways(4, {(0, 1): 120, (2, 3): 120, (0, 2): 120})),
        (("all_gather", "nccl-pat", "abcdefgh"), shifts({-1: 60, -2: 30, -4: 15})),
        (("reduce_scatter", "nccl-pat", "abcdefgh"), shifts({1: 60, 2: 30, 4: 15})),
        (("all_reduce", "direct"), 60 * (1 - np.eye(4))),
        (("all_gather", "direct"), 30 * (1 - np.eye(4))),
        (("reduce_scatter", "direct"), 30 * (1 - np.eye(4))),
        (("broadcast", "direct", "abc", 1), pairs(3, {(1, 0): 120, (1, 2): 120})),
        (("reduce", "direct", "abc", 1), pairs(3, {(0, 1): 120, (2, 1): 120})),
        (("broadcast", "gloo", "abcde", 0), pairs(5, {(0, 1): 120, (0, 2): 120, (0, 4): 120, (1, 3): 120})),
    ],
)
def test_layout(lay_out, arguments, expected):
    assert np.array_equal(lay_out(*arguments), expected)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("ranks", [2, 3, 7, 8, 12])
@pytest.mark.parametrize("op", ["all_reduce", "all_gather", "reduce_scatter", "broadcast"])
def test_every_model_conserves_bytes(model, ranks, op):
    """Each rank must get the other ranks' chunks, and a reduction costs a lap more. Gloo reduces all for a part."""
    members = Members(range(ranks), [f"h{rank // 2}" for rank in range(ranks)])
    sent = np.zeros((ranks, ranks))
    for me in range(ranks):
        for peer, size in sends(model, Transfer(op, 0, 840, 0), me, members):
            sent[me, peer] += size * (peer != me)
    laps = 2 if op == "all_reduce" or (model, op) == ("gloo", "reduce_scatter") else 1
    assert sent.sum() == pytest.approx(laps * 840 * (ranks - 1))
    if op == "all_gather":
        np.testing.assert_allclose(sent.sum(axis=0), 840 * (ranks - 1) / ranks)
    if op != "broadcast":
        np.testing.assert_allclose(sent.sum(axis=0), sent.sum(axis=1))
