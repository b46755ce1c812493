"""Reads many files at once, in a process for each core."""

import ctypes
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import IO, TypeVar

from spectra_torch.errors import InputError
from spectra_torch.importers.source import Progress, open_source

Result = TypeVar("Result")
Reader = Callable[[IO[bytes], Path], Result]

# Starting and ending workers takes about as long as reading half of this, so less is read faster without them.
PARALLEL_FROM_BYTES = 16_000_000
_GZIP_EXPANSION = 10  # the low end for traces, so that workers start only where they surely pay
# Each worker takes tens of megabytes, and a login node's cores are shared. Past this many, the disk is the limit too.
_MAX_WORKERS = 16

_is_cancelled: ctypes.c_bool  # in a worker; its parent sets it through shared memory


def read_files(paths: Sequence[Path], read: Reader[Result], on_progress: Progress) -> list[Result]:
    """Returns what `read` makes of each file, in the order of `paths`. It and its results must be picklable.

    The error raised is that of the first file in this order that fails. No process outlives the call.
    """
    workers = _worker_count(paths)
    if workers < 2:
        return [_read_file(path, read, on_progress) for path in paths]
    # A spawned worker would import everything again, and would run a calling script that has no __main__ guard.
    # Forking beside the progress bar's thread is safe, as a worker never draws or prints.
    context = multiprocessing.get_context("fork")
    is_cancelled = context.RawValue(ctypes.c_bool, False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (is_cancelled,))
    try:
        futures = [pool.submit(_read_file, path, read, _stop_if_cancelled) for path in paths]
        for path, future in zip(paths, futures):
            future.result()
            on_progress(path.stat().st_size)
        return [future.result() for future in futures]
    except BrokenProcessPool:
        advice = "If memory ran out, allow fewer cores, as with `taskset -c 0`"
        raise InputError(f"a process that was reading the files ended early. {advice}") from None
    finally:
        is_cancelled.value = True
        pool.shutdown(cancel_futures=True)


def _read_file(path: Path, read: Reader[Result], on_progress: Progress) -> Result:
    with open_source(path, on_progress) as stream:
        return read(stream, path)


def _worker_count(paths: Sequence[Path]) -> int:
    if "fork" not in multiprocessing.get_all_start_methods() or multiprocessing.current_process().daemon:
        return 0
    content_bytes = sum(path.stat().st_size * (_GZIP_EXPANSION if path.suffix == ".gz" else 1) for path in paths)
    if content_bytes < PARALLEL_FROM_BYTES:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, len(paths), _MAX_WORKERS)


def _start_worker(is_cancelled: ctypes.c_bool) -> None:
    global _is_cancelled
    _is_cancelled = is_cancelled
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C goes to the whole process group, and the parent answers it
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _stop_if_cancelled(file_bytes: float) -> None:
    if _is_cancelled.value:
        raise CancelledError


def _exit_with_parent() -> None:
    """Ends this worker once its parent is gone, since the pool of a killed parent would wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
