"""Reads many files at once, in a process for each core."""

import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import IO, Any, TypeVar

from spectra_torch.errors import InputError
from spectra_torch.importers.source import Progress, open_source

Result = TypeVar("Result")
Reader = Callable[[IO[bytes], Path], Result]

# Starting and ending workers takes about as long as reading half of this, so less is read faster without them.
_PARALLEL_FROM_BYTES = 16_000_000
_GZIP_EXPANSION = 10  # the low end for traces, so that workers start only where they surely pay
# Each worker takes tens of megabytes, and a login node's cores are shared. Past this many, the disk is the limit too.
_MAX_WORKERS = 16
# Each report wakes the parent, which takes a core from a worker. This is still several a second, even for gzip.
_PROGRESS_BYTES = 1_000_000


@dataclass(frozen=True)
class _Advanced:
    file_bytes: float


@dataclass(frozen=True)
class _Finished:
    result: Any


@dataclass(frozen=True)
class _Failed:
    error: Exception


def read_files(paths: Sequence[Path], read: Reader[Result], on_progress: Progress) -> list[Result]:
    """What `read` makes of each file, in the order of `paths`. Its results must be picklable.

    The error raised is that of the first file in this order that fails. No process outlives the call.
    """
    count = _worker_count(paths)
    if count < 2:
        return [_read_file(path, read, on_progress) for path in paths]
    with _workers(count, read) as connections:
        return _collect(paths, connections, on_progress)


def _read_file(path: Path, read: Reader[Result], on_progress: Progress) -> Result:
    with open_source(path, on_progress) as stream:
        return read(stream, path)


def _worker_count(paths: Sequence[Path]) -> int:
    if "fork" not in multiprocessing.get_all_start_methods() or multiprocessing.current_process().daemon:
        return 0
    content_bytes = 0
    for path in paths:
        with suppress(OSError):  # reading it will say what is wrong
            content_bytes += path.stat().st_size * (_GZIP_EXPANSION if path.suffix == ".gz" else 1)
    if content_bytes < _PARALLEL_FROM_BYTES:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, len(paths), _MAX_WORKERS)


@contextmanager
def _workers(count: int, read: Reader[Result]) -> Iterator[list[Connection]]:
    """Starts workers, gives a connection to each, and kills them at the end. They write no files, so that is safe."""
    # A spawned worker would import everything again, and would run a calling script that has no __main__ guard.
    # Forking beside the progress bar's thread is safe, as a worker never draws or prints.
    context = multiprocessing.get_context("fork")
    connections: list[Connection] = []
    processes: list[BaseProcess] = []
    try:
        # Ctrl-C goes to the whole process group. Workers inherit this mask and keep it, so only the parent reacts.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for _ in range(count):
                ours, theirs = context.Pipe()
                connections.append(ours)
                with theirs:
                    process = context.Process(target=_work, args=(theirs, connections, read), daemon=True)
                    process.start()
                    processes.append(process)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield connections
    finally:
        for started in processes:
            started.kill()
        for started in processes:
            started.join()
        for connection in connections:
            connection.close()


def _collect(paths: Sequence[Path], connections: Sequence[Connection], on_progress: Progress) -> list[Any]:
    """Gives the next file to each worker that is free, until all are read or the first failure is certain."""
    unread = iter(range(len(paths)))
    reading: dict[Any, int] = {}  # by connection, the index of its file
    results: dict[int, Any] = {}
    errors: dict[int, Exception] = {}

    def hand_out(connection: Connection) -> None:
        index = None if errors else next(unread, None)
        if index is not None:
            reading[connection] = index
            with suppress(OSError):  # a dead worker shows when its answer is awaited
                connection.send(paths[index])

    for connection in connections:
        hand_out(connection)
    while any(index < min(errors, default=len(paths)) for index in reading.values()):
        for ready in wait(list(reading)):
            assert isinstance(ready, Connection)
            match _receive(ready, paths[reading[ready]]):
                case _Advanced(file_bytes):
                    on_progress(file_bytes)
                case _Finished(result):
                    results[reading.pop(ready)] = result
                    hand_out(ready)
                case _Failed(error):
                    errors[reading.pop(ready)] = error
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(paths))]


def _receive(connection: Connection, path: Path) -> _Advanced | _Finished | _Failed:
    try:
        return connection.recv()
    except (EOFError, OSError):
        advice = "If memory ran out, allow fewer cores, as with `taskset -c 0`"
        return _Failed(InputError(f"{path}: the process that was reading it ended early. {advice}"))


def _work(connection: Connection, parent_ends: Sequence[Connection], read: Reader[Result]) -> None:
    """A worker's life: it reads each file that it is sent, until it is killed or its parent is gone."""
    for inherited in parent_ends:
        inherited.close()  # or the parent's death would not break the connection
    try:
        while True:
            connection.send(_answer(connection, connection.recv(), read))
    except (EOFError, OSError):
        os._exit(0)  # a normal exit would flush the parent's streams, whose locks its other threads may have held


def _answer(connection: Connection, path: Path, read: Reader[Result]) -> _Finished | _Failed:
    unreported = 0.0

    def advance(file_bytes: float) -> None:
        nonlocal unreported
        unreported += file_bytes
        if unreported >= _PROGRESS_BYTES:
            connection.send(_Advanced(unreported))
            unreported = 0.0

    try:
        result = _read_file(path, read, advance)
    except InputError as error:
        return _Failed(error)
    except OSError as error:
        return _Failed(InputError(f"cannot read {path}: {error.strerror}"))
    except Exception:  # a traceback cannot be pickled
        return _Failed(RuntimeError(f"reading {path} failed:\n{traceback.format_exc()}"))
    connection.send(_Advanced(unreported))
    return _Finished(result)
