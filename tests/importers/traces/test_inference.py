"""Whose trace it is, and what does and does not follow from it. All traces are made up here."""

import json

import pytest

from tests.harness import pairs, public_data


def event(name, ts, dur=5, cat="cpu_op", tid=1, pid=1, args=None):
    return {"ph": "X", "cat": cat, "name": name, "pid": pid, "tid": tid, "ts": ts, "dur": dur, "args": args or {}}


def step(number):
    return event(f"ProfilerStep#{number}", 10_000 * number, 9_999, "user_annotation")


def op(name, ts, *dims, values=(), types=None):
    shapes = {"Input Dims": dims, "Input type": types or ["TensorList"] * len(dims), "Concrete Inputs": values}
    return event(f"c10d::{name}", ts, args=shapes)


def gloo(name, ts, dims, dtype="float", dur=20):
    return event(f"gloo:{name}", ts, dur, "user_annotation", 2, args={"Input Dims": [dims], "Input type": [dtype]})


def record(name, ts, size_in, size_out, splits_in=(), splits_out=(), group=("0", 4), **more):
    args = {"Collective name": name, "dtype": "Float", "In msg nelems": size_in, "Out msg nelems": size_out}
    args |= {"In split size": str(list(splits_in)), "Out split size": str(list(splits_out))}
    return event(
        "record_param_comms", ts, 1, args=args | {"Process Group Name": group[0], "Group size": group[1]} | more
    )


def all_reduce(ts, size=100):
    return [op("allreduce_", ts, [[size]]), gloo("all_reduce", ts + 6, [size])]


def message(name, ts, size, peer):
    return [op(name, ts, [[size]], values=["", "", str(peer), "0"]), gloo(name.strip("_"), ts + 1, [size])]


def node(number, name, values, parent=1):
    return {"id": number, "name": name, "parent": parent, "inputs": values, "outputs": []}


def tensor(elements):
    return [1, 1, 0, elements, 4, "cuda:0"]


@pytest.fixture
def write(tmp_path):
    (tmp_path / "in").mkdir()

    def call(rank, world_size, events, name=None, **header):
        groups = [{"pg_name": "0", "ranks": list(range(world_size))}]
        info = {"rank": rank, "world_size": world_size, "pg_config": groups}
        trace = {"distributedInfo": info, "host_name": "h", **header, "traceEvents": events}
        (tmp_path / "in" / f"{name or rank}.json").write_text(json.dumps(trace))

    return call


@pytest.fixture
def refusal(tmp_path, spectra):
    return lambda: spectra("import", tmp_path / "in", "--out", tmp_path / "run", status=2).stderr


@pytest.fixture
def imported(tmp_path, spectra, rank_demand):
    def call():
        told = spectra("import", tmp_path / "in", "--out", tmp_path / "run").stderr
        return rank_demand(tmp_path / "run").tolist(), told

    return call


@pytest.mark.parametrize("pid", [1, 2])
def test_a_merged_file_is_refused(write, refusal, pid):
    events = [step(0), *all_reduce(10)]
    write(0, 2, events + [each | {"pid": pid} for each in events])
    assert "several processes" in refusal()


@pytest.mark.parametrize(
    ("rank", "events", "header", "cause"),
    [
        (0, [step(1), *all_reduce(10_010), step(2)], {}, "overlap in time"),
        (0, [each | {"pid": 9} for each in [step(5), *all_reduce(50_010)]], {}, "different jobs"),
        (1, [step(0), *all_reduce(10)], {"baseTimeNanoseconds": 600 * 10**9}, "different jobs"),
    ],
)
def test_files_that_do_not_belong_together(write, refusal, rank, events, header, cause):
    write(0, 2, [step(0), *all_reduce(10), step(1), *all_reduce(10_010)])
    write(rank, 2, events, "other", **header)
    assert cause in refusal()


def test_two_public_jobs_in_one_folder(tmp_path, spectra):
    reply = spectra("import", public_data("execution_trace/resnet"), "--out", tmp_path / "run", status=2)
    assert "different jobs" in reply.stderr


def test_pairs_that_ran_at_different_times_are_no_ring(write, refusal):
    for rank in range(4):
        write(rank, 4, [step(0), *all_reduce(10 + 5000 * (rank // 2))])
    told = refusal()
    assert "made after the trace began" in told
    assert "record_shapes" not in told
    assert "every rank" not in told


def test_gloo_gives_each_call_its_own_type_and_old_ops_their_size(write, imported):
    scalars = [op("allreduce_", 10, [[]]), gloo("all_reduce", 16, [])]
    scalars += [op("allreduce_", 50, [[]]), gloo("all_reduce", 56, [], "long int")]
    for rank in range(2):
        write(rank, 2, [step(0), *scalars, step(1), op("allreduce_", 10_010, []), gloo("all_reduce", 10_016, [1000])])
    assert imported()[0] == [[[0, 12], [12, 0]], [[0, 4000], [4000, 0]]]


def test_sends_count_whenever_their_receives_were_posted(write, imported):
    write(0, 2, [step(0), step(1), *message("send", 10_010, 10, 1), *message("send", 10_050, 500, 1)])
    write(1, 2, [step(0), *message("recv_", 10, 500, 0), step(1), *message("recv_", 10_010, 10, 0)])
    assert imported()[0] == [[[0, 0], [0, 0]], [[0, 2040], [0, 0]]]


@pytest.mark.parametrize("replayed", ["AllReduce", "SendRecv"])
def test_a_batch_does_not_hide_replayed_kernels(write, imported, replayed):
    for rank in range(2):
        events = [
            record(n, 10 + 10 * i, 9, 9, group=("0", 2), Rank=1 - rank) for i, n in enumerate(["send", "recv"] * 2)
        ]
        events += [event("ncclDevKernel_SendRecv", 100, cat="kernel")]
        events += [event("cudaGraphLaunch", 200, cat="cuda_runtime", args={"correlation": 7})]
        events += [event(f"ncclDevKernel_{replayed}", 300, cat="kernel", args={"correlation": 7})] * 3
        write(rank, 2, events)
    assert "6 NCCL kernels" in imported()[1]


def test_a_coalesced_call_with_one_recorded_type_is_estimated(write, imported):
    call = op("allgather_into_tensor_coalesced_", 10, [[40], [4000]], [[10], [1000]])
    write(0, 4, [call, record("allgather_into_tensor_coalesced", 11, 1010, 4040)])
    assert "ESTIMATED" in imported()[1]


def test_an_uneven_reduce_scatter(write, imported):
    for rank, size in enumerate([10, 30]):
        call = op("reduce_scatter_", 10, [[size]], [])
        write(rank, 2, [call, record("reduce_scatter", 11, 2 * size, size, group=("0", 2))])
    assert imported()[0] == [[[0, 120], [40, 0]]]


def test_nccl2s_records(write, imported):
    for rank in range(4):
        events = [step(0), op("allgather_", 10, [], [[100]]), record("all_gather", 11, 400, 100, [100] * 4, [100])]
        events += [
            step(1),
            op("alltoall_base_", 10_010, [400], [400], values=[""] * 3 + ["[]"] * 2, types=["float"] * 2),
        ]
        events += [record("all_to_all_single", 10_011, 400, 400, [400], [400]), step(2)]
        if rank % 2:
            peer = ["", "", str(1 - rank // 2), "0"]
            events += [op("send", 20_010, [[100]], values=peer), op("recv_", 20_020, [[100]], values=peer)]
            events += [record("batch_op_issue", 20_030, 100, 100, [100], [100], group=("late", 2), Rank=rank // 2)]
        write(rank, 4, events)
    (gathered, exchanged, batched), told = imported()
    assert gathered == pairs(4, {(rank, (rank + 1) % 4): 1200 for rank in range(4)}).tolist()
    assert exchanged == [[400 * (a != b) for b in range(4)] for a in range(4)]
    assert batched == pairs(4, {(1, 3): 400, (3, 1): 400}).tolist()
    assert "ESTIMATED" not in told


def test_an_uneven_all_gather_in_an_execution_trace(tmp_path, write, imported):
    nodes = [node(2, "c10d::allgather_", [[[tensor(10), tensor(30)]], [tensor(10)]])]
    nodes += [node(3, "record_param_comms", [[tensor(10)], 1, ["0", "d"], 0, "all_gather", [], [], 0, 1, 2], 2)]
    (tmp_path / "in" / "t.json").write_text(json.dumps({"schema": "1.1.1", "nodes": nodes}))
    assert imported()[0] == [[[0, 40], [120, 0]]]


@pytest.mark.parametrize("has_sizes", [False, True])
def test_old_execution_traces_with_one_call_on_a_group_of_one(tmp_path, write, imported, has_sizes):
    for rank in range(8):
        nodes = []
        for number, handle, position, members, size in [(2, 500 + rank, rank, 8, 800), (4, 900 + rank, 0, 1, 1)]:
            values = [[tensor(size)], 1, handle, position, "allreduce", [], []] + [members] * has_sizes
            nodes += [node(number, "c10d::allreduce_", [[tensor(size)]])]
            nodes += [node(number + 1, "record_param_comms", values, number)]
        (tmp_path / "in" / f"et_{100 - rank}.json").write_text(json.dumps({"schema": "1.0.1", "nodes": nodes}))
    (sent,), told = imported()
    assert sum(map(sum, sent)) == 2 * 7 * 3200
    assert "ESTIMATED" not in told


def worker(thread):
    return {"ph": "M", "name": "thread_name", "tid": thread, "args": {"name": f"thread {thread} (pt_gloo_runloop)"}}


def all_reduces_on(*threads):
    events = [step(0)]
    for index, thread in enumerate(threads):
        call, annotation = all_reduce(10 + 100 * index)
        events += [call, annotation | {"tid": thread}]
    return events


def barrier_on(thread):
    return [event("c10d::barrier", 5000), event("gloo:barrier", 5006, cat="user_annotation", tid=thread)]


@pytest.mark.parametrize(
    "sign",
    [
        [worker(2), worker(3)],
        barrier_on(2),
        [event("distributed_c10d.py(1900): _new_process_group_helper", 1, cat="python_function")],
    ],
    ids=["idle workers", "a barrier's worker", "a Python frame"],
)
def test_a_sign_of_a_later_group_needs_a_guess(tmp_path, spectra, write, refusal, sign):
    for rank in range(4):
        write(rank, 4, [*all_reduces_on(20, 21), *sign])
    assert "made after the trace began" in refusal()
    assert "ESTIMATED" in spectra("import", tmp_path / "in", "--out", tmp_path / "run", "--assume", "groups").stderr


@pytest.mark.parametrize("named", [[2, 3], [2, 3, 20, 21]], ids=["one group", "a destroyed group too"])
def test_calls_on_the_first_groups_workers_are_on_the_listed_group(write, imported, named):
    for rank in range(4):
        write(rank, 4, [*all_reduces_on(2, 3), *barrier_on(3), *map(worker, named)])
    (sent,), told = imported()
    assert sent == pairs(4, {(rank, (rank - 1) % 4): 1200 for rank in range(4)}).tolist()
    assert "ESTIMATED" not in told
    assert "taken to be on it (all 4 ranks). That is wrong if" in " ".join(told.split())


def write_gloo_nodes(folder, rank, nodes, *subgroups):
    groups = [{"pg_name": str(name), "ranks": ranks} for name, ranks in enumerate(subgroups, 1)]
    listed = json.dumps([{"pg_name": "0", "ranks": [], "group_size": 4}, *groups])
    trace = {"schema": "1.1.1", "nodes": [node(2, "## process_group:init ##", [listed]), *nodes]}
    (folder / f"rank{rank}.json").write_text(json.dumps(trace))


@pytest.mark.parametrize("thread", [5, 6])
def test_an_execution_trace_with_more_threads_than_its_groups_start(tmp_path, write, imported, refusal, thread):
    nodes = [node(3, "c10d::_allgather_base_", [tensor(200), tensor(100)]), node(4, "gloo:all_gather", [])]
    nodes += [node(5, "[pytorch|profiler|execution_trace|thread]", []) | {"attrs": [{"name": "tid", "value": thread}]}]
    for rank in range(4):
        write_gloo_nodes(tmp_path / "in", rank, nodes, [rank % 2, rank % 2 + 2])
    if thread == 5:
        assert imported()[0] == [pairs(4, {(rank, (rank + 2) % 4): 400 for rank in range(4)}).tolist()]
    else:
        assert "made after the trace began" in refusal()


@pytest.mark.parametrize(("ranks", "cause"), [(1, "1 sparse all-reduce has no"), (4, "4 sparse all-reduces have no")])
def test_an_execution_trace_of_only_sparse_all_reduces(tmp_path, write, refusal, ranks, cause):
    nodes = [node(3, "c10d::allreduce_", [[tensor(0)]]), node(4, "gloo:sparse_all_reduce", [])]
    for rank in range(ranks):
        write_gloo_nodes(tmp_path / "in", rank, nodes)
    told = refusal()
    assert cause in told
    assert "two ranks or more" not in told


@pytest.mark.parametrize(("later_us", "notice"), [(0, "b/0.json is a copy of a/0.json"), (10**6, "those of a/0.json")])
def test_files_of_one_name_are_told_apart(tmp_path, write, imported, later_us, notice):
    for folder, base_us in (("a", 0), ("b", later_us)):
        (tmp_path / "in" / folder).mkdir()
        events = [step(0), *all_reduce(10), step(1), *all_reduce(10_010)]
        write(0, 2, events, f"{folder}/0", baseTimeNanoseconds=1000 * base_us)
    assert notice in imported()[1]


@pytest.mark.parametrize("trace", ['{\n "traceEvents": []}', '{"schema": "1.1.1", "nodes": []}'])
@pytest.mark.parametrize("wrapping", ["# rank {{0}}\n{}", "// rank 0\r\n{}", "```json\n{}\n```"])
def test_a_trace_behind_text_is_not_left_out_or_called_a_matrix(tmp_path, write, refusal, trace, wrapping):
    write(0, 2, [step(0), *all_reduce(10)])
    (tmp_path / "in" / "1.json").write_text(wrapping.format(trace))
    assert "1.json: it looks like a trace with text before its JSON" in refusal()


def test_an_op_takes_its_own_article(write, imported):
    write(0, 2, [step(0), *[record("allreduce", ts, 9, 9, group=("0", 2)) for ts in (10, 20)]])
    write(1, 2, [step(0), record("allreduce", 10, 9, 9, group=("0", 2))])
    assert "its side of an all_reduce" in imported()[1]


def test_node_ids_as_text_do_not_count_a_call_twice(tmp_path, imported):
    values = [[tensor(10)], 1, ["0", "default_pg"], 0, "allreduce", [], [], 0, 1, 2]
    nodes = [node("2", "c10d::allreduce_", [[tensor(10)]], "1"), node("3", "record_param_comms", values, "2")]
    groups = node("1", "## process_group:init ##", [json.dumps([{"pg_name": "0", "ranks": [], "group_size": 2}])])
    trace = {"schema": "1.1.1", "nodes": [groups, *nodes]}
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "rank0.json").write_text(json.dumps(trace))
    assert imported()[0] == [[[0, 40], [40, 0]]]
