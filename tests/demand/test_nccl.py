"""Which algorithm a call is taken to use."""

import numpy as np
import pytest

from spectra_torch.capture import nccl_settings
from spectra_torch.config.loading import load_config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.racks import place
from spectra_torch.demand.rounds import in_order
from spectra_torch.demand.steps import JobStep
from spectra_torch.demand.traces import Traces
from spectra_torch.demand.wire import PAT, RING, TREE, nccl_choice
from spectra_torch.records.transfers import RankStep, condense, index_calls
from tests.harness import group, write_run

MIB, GIB = 2**20, 2**30
HOSTS = [f"h{rank}" for rank in range(16)]
WORLD = group(range(16))


@pytest.mark.parametrize(
    ("op", "a_host", "rival", "ring_from"),
    [
        ("all_reduce", 8, TREE, {4: GIB, 8: 4 * GIB, 16: 8 * GIB}),
        ("all_reduce", 1, TREE, {16: 8 * MIB, 64: 64 * MIB, 128: 256 * MIB}),
        ("all_gather", 1, PAT, {4: 2 * MIB, 8: 8 * MIB, 16: 32 * MIB, 64: 128 * MIB, 128: 256 * MIB}),
    ],
)
def test_the_ring_takes_over_where_nccls_own_arithmetic_says(op, a_host, rival, ring_from):
    for hosts, size in ring_from.items():
        choice = nccl_choice(op, "", hosts, hosts * a_host)
        assert (choice.model(8), choice.model(size / 2), choice.model(size)) == (rival, rival, RING)


def test_the_rest_of_that_table_and_a_real_log_of_64_hosts():
    assert {nccl_choice("all_reduce", "", hosts, hosts).model(8) for hosts in (4, 8)} == {RING}
    assert {nccl_choice("all_reduce", "", hosts, 8 * hosts).model(16 * GIB) for hosts in (64, 128)} == {TREE}
    assert {nccl_choice("all_reduce", "", 64, 512).model(size * MIB) for size in (16, 32)} == {TREE}
    assert {
        nccl_choice(op, "", 16, 128).model(8) for op in ("all_gather", "reduce_scatter", "broadcast", "reduce")
    } == {RING}


@pytest.mark.parametrize(
    ("algo", "op", "small", "large"),
    [
        ("Ring", "all_reduce", RING, RING),
        ("Tree", "all_reduce", TREE, TREE),
        ("Tree", "all_gather", RING, RING),
        ("Ring,Tree", "all_reduce", TREE, RING),
        ("NVLSTree", "all_reduce", TREE, TREE),
        ("^Ring", "all_reduce", TREE, TREE),
        ("^Tree", "all_reduce", TREE, RING),  # NVLSTree is left
        ("^pat", "reduce_scatter", RING, RING),
        ("ring;allreduce:tree", "all_reduce", TREE, TREE),
        ("ring; allgather:PAT", "all_gather", PAT, PAT),
        ("ring;broadcast:tree", "all_reduce", RING, RING),
    ],
)
def test_nccl_algo(algo, op, small, large):
    choice = nccl_choice(op, algo, 16, 16)
    assert (choice.model(8), choice.model(GIB), choice.is_estimate) == (small, large, small != large)


def test_nccl_algo_is_found_where_nccl_looks(tmp_path, monkeypatch):
    for name, text in {
        "system": "NCCL_ALGO=PAT\n",
        ".nccl.conf": "#NCCL_ALGO=x\nNCCL_ALGO=Tree\nNCCL_ALGO=y\n",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(nccl_settings, "SYSTEM_FILE", str(tmp_path / "system"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("NCCL_ALGO", raising=False)
    assert nccl_settings.nccl_algo() == "Tree"
    monkeypatch.setenv("NCCL_CONF_FILE", str(tmp_path / "absent"))
    assert nccl_settings.nccl_algo() == "PAT"
    monkeypatch.setenv("NCCL_ALGO", "Ring")
    assert nccl_settings.nccl_algo() == "Ring"


def calls_of(*sizes, op="all_reduce"):
    return [(op, WORLD, size, None, None) for size in sizes]


@pytest.mark.parametrize("seed", range(5))
def test_summing_keeps_each_calls_algorithm(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ops = rng.choice(["all_reduce", "all_gather"], 100).tolist()
    calls = [(op, WORLD, int(2 ** rng.uniform(18, 27)), None, None) for op in ops]
    traces = Traces(write_run(tmp_path, [[calls] * 16], HOSTS) / "trace")
    builder = DemandBuilder(place(load_config().topology, traces.headers), traces.headers, "auto")

    def step_of(own):
        step = JobStep(16)
        for rank in range(16):
            step.add(rank, RankStep(0, *index_calls(own)))
        return step

    one_by_one = sum(builder.matrix(step_of([call]).parts()) for call in calls)
    assert builder.models_used == {RING, TREE, PAT}
    as_traced = builder.matrix(step_of(calls).parts())
    np.testing.assert_allclose(as_traced, one_by_one)
    np.testing.assert_array_equal(builder.matrix(step_of(condense(calls)).parts()), as_traced)
    for own in (calls, condense([*condense(calls[:50]), *calls[50:]])):
        np.testing.assert_allclose(in_order(step_of(own), builder).summed().dense(), one_by_one)


def test_an_estimate_is_named_with_what_the_ring_would_save(tmp_path, spectra):
    run = write_run(tmp_path / "run", [[calls_of(MIB)] * 16] * 4, HOSTS)
    flags = ["--switches", 1, "--delay", "10ms", "--window", "collective", "--nic", "none", "--latency", "none"]
    told = spectra("replay", run, *flags).stderr
    assert "each call's algorithm is an estimate" in told
    # 2 x 15/16 MiB at 400 Gbps, and no change of circuits.
    assert "NCCL_ALGO=Ring would save" in told and "39.3 µs with hindsight" in told
    spectra("report", run, *flags)
    assert "NCCL_ALGO=Ring<small>--wire-model nccl-ring would save" in (run / "report.html").read_text()

    pinned = write_run(tmp_path / "pinned", [[calls_of(MIB)] * 16] * 4, HOSTS, [{"NCCL_ALGO": "Ring"}] * 16)
    assert "NCCL" not in spectra("replay", pinned).stderr


def test_unknown_hosts_stay_with_the_ring_and_say_so(tmp_path, spectra):
    reply = spectra("demand", write_run(tmp_path, [[calls_of(MIB)] * 16], ["unknown"] * 16), "--json")
    assert reply.json["wire_models"] == [RING]
    assert "hosts are not known, so NCCL is taken to use a ring" in reply.stderr
