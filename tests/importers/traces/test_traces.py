import gzip
import json
import shutil

import numpy as np
import pytest

from tests.harness import JOBS, pairs, public_data, spectra_run


@pytest.fixture
def imported(tmp_path, spectra):
    def call(*words, status=0):
        reply = spectra("import", *words, "--out", tmp_path / "run", status=status)
        assert (tmp_path / "run").exists() == (status == 0)
        assert not list(tmp_path.glob(".run*"))
        return tmp_path / "run", reply.stderr

    return call


def test_dlrm_execution_trace(imported, spectra, rank_demand, tmp_path):
    run, _ = imported(public_data("execution_trace/dlrm_8rank"))
    (sent,) = rank_demand(run, "--op", "all_to_all")
    assert sent.sum() == 451_136
    assert sent[0, 3] - sent[3, 0] == (1664 - 96) * 4
    spectra("plan", run, "--out", tmp_path / "p.json")
    spectra("verify", tmp_path / "p.json", "--demand", run)


@pytest.mark.parametrize(
    "name", ["kineto/hta_ddp_ws2_named", "execution_trace/resnet/schema_1.1.0_resnet_2gpu_et.json.gz"]
)
def test_ddp_seen_by_one_rank(imported, rank_demand, name):
    run, told = imported(public_data(name))
    assert rank_demand(run, "--op", "all_reduce").tolist() == [[[0, 25_557_032 * 4], [25_557_032 * 4, 0]]] * 3
    assert rank_demand(run, "--op", "broadcast").tolist() == [[[0, 53_120 * 4 + 53 * 8], [0, 0]]] * 3
    assert "inferred" in told


def test_guesses_need_a_flag_and_mark_every_output(imported, spectra, rank_demand, tmp_path):
    source = public_data("kineto/dlrm_8rank")
    assert "--assume groups,splits" in imported(source, "--assume", "splits", status=2)[1]
    run, _ = imported(source, "--assume", "groups,splits")
    assert rank_demand(run, "--op", "all_to_all").sum() == 451_136
    for words in (["demand", run], ["replay", run], ["sweep", run], ["plan", run, "--out", tmp_path / "p.json"]):
        assert "ESTIMATED" in spectra(*words).stdout
    assert (
        spectra("demand", run, "--json").json["estimated"] is spectra("replay", run, "--json").json["estimated"] is True
    )
    assert "ESTIMATED" in spectra("verify", tmp_path / "p.json").stderr


def test_kernels_without_a_record_are_reported_in_later_outputs(imported, spectra, rank_demand):
    run, told = imported(public_data("kineto/tracelens_b200_ws8"))
    assert "no step marker" in told
    assert "73 multimem_all_reduce kernels" in spectra("replay", run).stderr
    assert np.array_equal(rank_demand(run)[0], np.roll(np.eye(8), 1, axis=1) * 7 * 25_136 * 2)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("execution_trace/resnet/schema_1.0.3_resnet_1gpu_et.json.gz", "no traffic"),
        ("execution_trace/dlrm_8rank/dlrm_eg_3.json.gz", "only 1 of an all-to-all's 8 ranks"),
        ("kineto/hta_ddp_ws1_named", "no traffic"),
        ("kineto/hta_a2a_ws128", "only 2 of an all-to-all's 128 ranks"),
        ("kineto/hta_no_rank/rank_not_found.json.gz", "which rank"),
        ("kineto/hta_no_rank/distributed_info_not_found.json.gz", "which rank"),
    ],
)
def test_public_files_that_cannot_give_a_matrix(imported, name, cause):
    assert cause in imported(public_data(name), status=2)[1]


def test_a_profiler_steps_duration_is_kept(imported, spectra):
    source = public_data("kineto/hta_ddp_ws2_named")
    events = json.loads(gzip.decompress(next(source.glob("*.gz")).read_bytes()))["traceEvents"]
    marks = [e for e in events if e["name"].startswith("ProfilerStep#") and e["cat"] != "gpu_user_annotation"]
    steps = spectra("replay", imported(source)[0], "--json").json["steps"]
    assert [step["step_s"] for step in steps] == [mark["dur"] / 1e6 for mark in sorted(marks, key=lambda e: e["ts"])]


def test_a_folder_of_both_kinds_of_trace_is_refused(imported, tmp_path):
    for kind in ("execution_trace", "kineto"):
        shutil.copytree(public_data(f"{kind}/dlrm_8rank"), tmp_path / "both" / kind)
    assert "different kinds" in imported(tmp_path / "both", status=2)[1]


def test_a_real_job_seen_three_ways(tmp_path, spectra, rank_demand):
    for kind in ("execution", "profiler"):
        (tmp_path / kind).mkdir()
    spectra_run(tmp_path / "ours", "--capture-only", JOBS / "observed.py", tmp_path, ranks=3)
    for kind in ("execution", "profiler"):
        spectra("import", tmp_path / kind, "--out", tmp_path / f"{kind}-run")
        assert np.array_equal(rank_demand(tmp_path / f"{kind}-run"), rank_demand(tmp_path / "ours"))
    assert rank_demand(tmp_path / "ours").sum() > 1000


def record(name, size, ranks, size_out=None, **more):
    args = {"Collective name": name, "dtype": "Half", "In msg nelems": size, "Out msg nelems": size_out or size}
    group = {"Group size": len(ranks), "Process Group Name": str(ranks), "Process Group Ranks": str(list(ranks))}
    return args | group | {"In split size": "[]", "Out split size": "[]"} | more


def profile(path, rank, world_size, *steps, first=0):
    events = []
    for number, records in enumerate(steps, first):
        marker = {"name": f"ProfilerStep#{number}", "ts": 1000 * number, "dur": 999, "tid": 1}
        events += [
            marker | {"cat": "user_annotation"},
            marker | {"cat": "gpu_user_annotation", "ts": marker["ts"] + 500},
        ]
        for index, args in enumerate(records, 1):
            call = {"ts": 1000 * number + 10 * index, "dur": 5, "tid": 2, "args": args}
            events += [
                call | {"cat": "cpu_op", "name": "record_param_comms"},
                call | {"cat": "kernel", "name": "nccl_"},
            ]
    path.write_text(json.dumps({"traceEvents": events, "distributedInfo": {"rank": rank, "world_size": world_size}}))
    return path


def exchange(folder, rows, ranks, shown=str):
    """`rows[a][b]` rows of 3 halves."""
    for rank in ranks:
        sent, received = rows[rank].tolist(), rows[:, rank].tolist()
        splits = {"In split size": shown(sent), "Out split size": shown(received)}
        profile(
            folder / f"{rank}.json",
            rank,
            len(rows),
            [record("all_to_allv", 3 * sum(sent), range(len(rows)), 3 * sum(received), **splits)],
        )
    return list(folder.glob("*.json"))


def test_a_missing_senders_splits_follow_from_its_receivers(tmp_path, imported, rank_demand):
    rows = np.arange(1, 10).reshape(3, 3)
    run, told = imported(*exchange(tmp_path, rows, [0, 2]))
    assert np.array_equal(rank_demand(run)[0], 6 * rows * (1 - np.eye(3)))
    assert "follow from what was received" in told


def test_cut_lists_are_not_filled_in_silently(tmp_path, imported):
    files = exchange(tmp_path, np.ones((40, 40), int), range(40), lambda splits: str(splits[:30])[:-1] + ", ...]")
    assert "cut the lists" in imported(*files, status=2)[1]


def test_sends_are_checked_against_receives(tmp_path, imported):
    exchange(tmp_path, np.array([[1, 2], [3, 4]]), [0])
    message = imported(*exchange(tmp_path, np.array([[1, 5], [3, 4]]), [1]), status=2)[1]
    assert "rank 0 sent 12 bytes to rank 1, which received 30" in message


def test_the_list_form_is_not_taken_for_even(tmp_path, imported):
    files = [profile(tmp_path / f"{r}.json", r, 3, [record("all_to_all", 9, range(3))]) for r in range(3)]
    assert "splits are not recorded" in imported(*files, status=2)[1]


def test_files_of_one_rank_are_consecutive_steps_in_global_ranks(tmp_path, imported, rank_demand):
    for name, first in {"a": 20, "b": 3}.items():
        profile(tmp_path / f"{name}.json", 3, 4, [record("send", first, [1, 3], Rank=0)], [], first=first)
    (tmp_path / "copy.gz").write_bytes(gzip.compress((tmp_path / "a.json").read_text().encode("utf-16")))
    (tmp_path / "notes.txt").write_text("from the second rack")
    run, told = imported(tmp_path)
    assert np.array_equal(rank_demand(run), [pairs(4, {(3, 1): size}) for size in (6, 0, 40)])
    assert all(words in told for words in ("MISSING: there is no trace of rank 0-2", "counts once", "notes.txt"))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-60], "cut short"),
        (lambda text: gzip.compress(text)[:-20], "cut short"),
        (lambda text: text.replace(b'"ts": 10,', b'"ts": [],'), "not as the profiler writes it"),
        (lambda text: text.replace(b'"Half"', b'"Quark"'), "no recorded size or element type"),
        (lambda text: text.replace(b'"world_size": 2', b'"world_size": 99999999'), "past the limit"),
        (lambda text: b'{"traceEvents": []}', "no traffic"),
        (lambda text: b'{"traceEvents": [' + b'{"a":' * 100_000, "nested past the limit"),
        (lambda text: gzip.compress(b'{"traceEvents": [') + gzip.compress(b" " * 10**7) * 500, "past the limit"),
        (lambda text: b'{"schema": "2.0", "nodes": []}', "schema is '2.0'"),
    ],
)
def test_damaged_traces(tmp_path, imported, damage, cause):
    path = profile(tmp_path / "t.json", 0, 2, [record("allreduce", 8, [0, 1])])
    path.write_bytes(damage(path.read_bytes()))
    assert cause in imported(path, status=2)[1]


def test_an_uneven_all_gather(tmp_path, imported, rank_demand):
    files = [
        profile(tmp_path / f"{r}.json", r, 2, [record("all_gather", n, [0, 1], 2 * n)]) for r, n in enumerate([10, 30])
    ]
    assert rank_demand(imported(*files)[0]).tolist() == [[[0, 20], [60, 0]]]


@pytest.mark.parametrize("kernel", ["void hybrid_ep::dispatch_kernel<8>", "userbuffers_fp16_sum_inplace_gpu_rw"])
def test_kernels_of_libraries_that_bypass_c10d_are_reported(tmp_path, spectra, kernel):
    exchange(tmp_path, np.ones((2, 2), int), range(2))
    path = next(tmp_path.iterdir())
    trace = json.loads(path.read_text())
    trace["traceEvents"].append({"cat": "kernel", "name": kernel, "ts": 1100, "dur": 1})
    path.write_text(json.dumps(trace))
    assert "MISSING" in spectra("import", *tmp_path.iterdir(), "--out", tmp_path / "run").stderr
