"""How a trace's bytes become events, whatever the events mean."""

import contextlib
import gzip
import io
import json
import multiprocessing
import os
import pickle
import random
import signal
import subprocess
import sys
import time
import tracemalloc

import psutil
import pytest

from spectra_torch.errors import InputError
from spectra_torch.importers import json_stream, parallel
from spectra_torch.importers.json_stream import stream_items
from spectra_torch.importers.source import OtherFormatError, open_source, recognise

AWKWARD_TEXT = ['"', "\\", "\\\\", "},", "]}", "[{", '"events": [', "\n", "é", "😀", " ", "nccl", "a.b", "axb", ":"]
PARTS = ["nccl", "a.b", "é"]


def items_of(data, header=None):
    return list(stream_items(io.BytesIO(data), "events", {} if header is None else header, PARTS))


def random_text(rng):
    return "".join(rng.choices(AWKWARD_TEXT, k=rng.randrange(4)))


def random_value(rng, depth=3):
    kind = rng.randrange(4 if depth else 2)
    if kind == 0:
        return rng.choice([None, True, False, 0, -17, 2**70, 1.5e-7, 4458676848001.474])
    if kind == 1:
        return random_text(rng)
    members = [random_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    if kind == 2:
        return members
    return {rng.choice(["name", "events", "rank", random_text(rng)]): member for member in members}


def shuffled(rng, members):
    return dict(rng.sample(list(members.items()), len(members)))


def random_document(rng):
    events = [
        shuffled(rng, {"name": random_text(rng), "args": random_value(rng)})
        if rng.random() < 0.9
        else random_value(rng)
        for _ in range(rng.randrange(12))
    ]
    others = {key: random_value(rng) for key in ("rank", "host", 'x"events', "", random_text(rng))}
    layout = rng.choice([{}, {"indent": 2}, {"indent": "\t"}, {"separators": (",", ":")}])
    return json.dumps(shuffled(rng, {"events": events, **others}), ensure_ascii=rng.random() < 0.5, **layout)


def assert_agrees_with_json_loads(text, encoding):
    expected = json.loads(text)
    objects = [entry for entry in expected.get("events", []) if isinstance(entry, dict)]
    named = [entry for entry in objects if isinstance(entry.get("name"), str)]
    wanted = [entry for entry in named if any(part in entry["name"] for part in PARTS)]
    header = dict.fromkeys(["rank", "host", "absent"])
    assert items_of(text.encode(encoding), header) == wanted, text
    assert header == {key: expected.get(key) for key in header}, text


def test_any_layout_reads_as_json_loads_reads_it(monkeypatch):
    rng = random.Random(0)
    for _ in range(300):
        monkeypatch.setattr(json_stream, "BATCH_CHARACTERS", rng.choice([7, 16, 61, 4096]))
        encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-32"])
        assert_agrees_with_json_loads(random_document(rng), encoding)


def test_damage_is_refused_where_json_loads_finds_it(monkeypatch):
    rng = random.Random(1)
    for _ in range(1000):
        monkeypatch.setattr(json_stream, "BATCH_CHARACTERS", rng.choice([16, 61, 4096]))
        text = random_document(rng)
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(["", *'"\\,:[]{}x1\x01']) + text[at + rng.randrange(2) :]
        if not text.lstrip().startswith("{"):  # such a file is not taken for a trace
            continue
        try:
            json.loads(text)
        except json.JSONDecodeError as error:
            position = f"line {error.lineno}, column {error.colno} "
            with pytest.raises(InputError, match=f"damaged at {position}|cut short at line"):
                items_of(text.encode())
        else:
            if "\\ud" not in text:  # the damage may have split a surrogate pair
                assert_agrees_with_json_loads(text, "utf-8")


def test_a_file_cut_anywhere_is_cut_short():
    data = b'{"rank": -1.5e3, "events": [{"name": "\\u00e9 \\"", "a": [false]}, {"b": null}], "host": "h"}'
    for length in range(1, len(data)):
        with pytest.raises(InputError, match=f"cut short at line 1, column {length + 1}:"):
            items_of(data[:length])


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b'{"events": [{"name": "nccl\xff"}]}', "nccl\ufffd"),
        (b'{"events": [{"name": "nccl\\ud800"}]}', "nccl?"),
        (b'{"\\u0065vents": [{"n\\u0061me": "\\u006eccl"}]}', "nccl"),
        (b'{"a": NaN, "events": [{"name": "nccl", "occupancy": Infinity}]}', "nccl"),
        ('{"events": [{"name": "nccl"}]}'.encode("utf-16-be"), "nccl"),
    ],
)
def test_odd_spellings_are_read(data, name):
    assert [item["name"] for item in items_of(data)] == [name]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b'{"events": []}\n{"events": []}', "damaged at line 2, column 1"),
        (b'{"events": [], "events": []}', "twice"),
        (b'{"events": [{"name": "nccl", "ts": ' + b"9" * 5000 + b"}]}", "damaged"),
        (b'{"events": [{"name": "a"b", "c": "' + b"[" * 200 + b'"}]}', "damaged at line 1, column 25"),
    ],
    ids=["two documents", "two lists", "endless number", "stray quote before brackets"],
)
def test_refusals(data, cause):
    with pytest.raises(InputError, match=cause):
        items_of(data)


@pytest.mark.parametrize(
    ("args", "cause"),
    [(lambda: "[" * 100_000 + "]" * 100_000, "nested past the limit"), (lambda: f'"{"x" * 33_000_000}"', "of 32 MB")],
    ids=["deep", "long"],
)
def test_limits_hold_for_entries_that_are_skipped(args, cause):
    with pytest.raises(InputError, match=cause):
        items_of(f'{{"events": [{{"args": 0}}, {{"args": {args()}}}, {{"args": 0}}]}}'.encode())


def test_entries_within_the_limits_are_read():
    entries = [{"name": "nccl", "args": args} for args in ("x" * 31_000_000, json.loads("[" * 100 + "]" * 100))]
    assert items_of(json.dumps({"events": entries}).encode()) == entries


def test_a_list_within_an_entry_that_looks_like_the_long_one_is_not_taken_for_it():
    entries = [{"name": f"nccl {index}", "attrs": [{"name": "nccl"}] * (index % 50)} for index in range(2000)]
    assert items_of(json.dumps({"events": entries, "more": entries}).encode()) == entries


def test_a_long_list_is_not_held_whole():
    data = json.dumps({"events": [{"name": f"op {index}", "args": "x" * 200} for index in range(80_000)]}).encode()
    tracemalloc.start()
    assert items_of(data) == []
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) / 10


@pytest.mark.parametrize("category", ["python_function", "cpu_op"])
@pytest.mark.parametrize("name", ['eval("1")', "src\\model.py(3): forward", "bell\x07", "zero\x00"])
def test_an_unescaped_name_gives_its_position_and_advice_that_fits(tmp_path, spectra, category, name):
    path = tmp_path / "t.json"
    path.write_text(f'{{"traceEvents": [\n{{"name": "fine"}},\n{{"cat": "{category}", "name": "{name}"}}\n]}}')
    told = " ".join(spectra("import", path, "--out", tmp_path / "run", status=2).stderr.split())
    assert "t.json: its JSON is damaged at line 3, column" in told
    assert ("profile without with_stack" in told) == (category == "python_function")


class FailsIfUnpickled:
    def __reduce__(self):
        return (pytest.fail, ("the pickle was loaded",))


DUMP = {"version": "2.4", "entries": [{"profiling_name": "nccl:all_reduce", "input_sizes": [[8]]}]}


@pytest.mark.parametrize(
    ("data", "format_name"),
    [
        (b"epoch 1\ngpu7:301:355 [3] NCCL INFO AllReduce: opCount 2 count 64 datatype 7\n", "an NCCL log"),
        (json.dumps(DUMP).encode(), "a flight-recorder dump"),
        (gzip.compress(json.dumps(DUMP, indent=1).encode(), mtime=0), "a flight-recorder dump"),
        (pickle.dumps({**DUMP, "trap": FailsIfUnpickled()}, protocol=2), "a pickled flight-recorder dump"),
    ],
    ids=["log", "json", "gzip", "pickle"],
)
def test_other_records_of_a_job_are_named_with_what_to_use(tmp_path, data, format_name):
    path = tmp_path / "dump"
    path.write_bytes(data)
    refusal = pytest.raises(OtherFormatError, match=rf"dump: it is {format_name}.*torch\.profiler.*spectra run")
    with refusal, open_source(path) as stream:
        recognise(stream)


def obey(stream, path):
    """A reader that does what its file says."""
    order = stream.read().decode()
    if "slow" in order:
        time.sleep(0.2)
    while "endless" in order:
        time.sleep(0.01)
        stream.read()
    if "refuse" in order:
        raise InputError("refused")
    if "die" in order:
        os.kill(os.getpid(), signal.SIGKILL)
    if "bug" in order:
        raise KeyError("bug")
    return order, os.getpid()


def files_saying(folder, *orders):
    for index, order in enumerate(orders):
        (folder / f"{index}.json").write_text(order)
    return sorted(folder.glob("*.json"))


@pytest.fixture
def two_workers(monkeypatch):
    monkeypatch.setattr(parallel, "PARALLEL_FROM_BYTES", 0)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)
    before = multiprocessing.active_children()
    yield
    assert set(multiprocessing.active_children()) <= set(before)


def test_workers_keep_the_order_and_report_every_byte(tmp_path, two_workers):
    orders = ["slow", "a", "b" * 3_000_000, "c"]
    progress = []
    results = parallel.read_files(files_saying(tmp_path, *orders), obey, progress.append)
    assert [order for order, _ in results] == orders
    assert len({pid for _, pid in results} - {os.getpid()}) == 2
    assert sum(progress) == sum(map(len, orders))


def test_small_inputs_start_no_process(tmp_path):
    results = parallel.read_files(files_saying(tmp_path, "a", "b"), obey, lambda amount: None)
    assert {pid for _, pid in results} == {os.getpid()}


def test_one_allowed_core_starts_no_process(tmp_path, two_workers, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {1})
    results = parallel.read_files(files_saying(tmp_path, "a", "b"), obey, lambda amount: None)
    assert {pid for _, pid in results} == {os.getpid()}


@pytest.mark.parametrize(
    ("orders", "error", "message"),
    [
        (["slow refuse", "refuse"], InputError, r"0\.json: refused"),
        (["refuse", "endless"], InputError, r"0\.json: refused"),
        (["a", "die", "b"], InputError, r"a process that was reading the files ended early"),
        (["a", "bug"], KeyError, "bug"),
    ],
)
def test_the_first_file_that_fails_is_named(tmp_path, two_workers, orders, error, message):
    with pytest.raises(error, match=message):
        parallel.read_files(files_saying(tmp_path, *orders), obey, lambda amount: None)


READS_FOR_EVER = """
import os, pathlib, signal, sys, time
from spectra_torch.importers import parallel

def read(stream, path):
    os.write(1, b"reading\\n")
    while True:
        stream.read()
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
parallel.PARALLEL_FROM_BYTES = 0
os.sched_getaffinity = lambda pid: {0, 1}
try:
    parallel.read_files([pathlib.Path(name) for name in sys.argv[1:]], read, lambda amount: None)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(
    ("send", "number", "status"), [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -signal.SIGKILL)]
)
def test_workers_end_quietly_with_their_parent(tmp_path, send, number, status):
    command = [sys.executable, "-c", READS_FOR_EVER, *files_saying(tmp_path, "a", "b")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True) as parent:
        assert parent.stdout.readline() == parent.stdout.readline() == b"reading\n"
        workers = psutil.Process(parent.pid).children()
        try:
            send(parent.pid, number)
            assert parent.communicate(timeout=30) == (b"", b"")  # returns once the workers too have closed the pipes
            assert parent.returncode == status
        finally:
            for worker in workers:
                with contextlib.suppress(psutil.NoSuchProcess):
                    worker.kill()
