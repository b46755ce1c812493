"""attach(): joins the hooks in a training process to its trace and to the controller."""

import atexit
import multiprocessing.util
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist

from spectra_torch.capture import torch_private
from spectra_torch.capture.boundaries import OptimizerBoundaries
from spectra_torch.capture.collectives import CollectiveHooks
from spectra_torch.capture.declared import declared_call, libraries_that_bypass_c10d
from spectra_torch.capture.recorder import RawStep, Recorder
from spectra_torch.rank.autoattach import ATTACHED_VARIABLE
from spectra_torch.rank.membership import Reporter, tell
from spectra_torch.rank.settings import PathLike, Settings, resolve

_NO_BOUNDARY = (
    "no iteration boundary was seen, so all traffic is one unfinished step and nothing is planned ahead. "
    "Without a torch optimizer, call spectra_torch.attach().step() at the end of each iteration"
)
_active: "Plugin | None" = None


class Plugin:
    """The handle that `attach` returns. None of its methods raises."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._recorder = Recorder(self._ship, self._on_overflow)
        self._reporter: Reporter | None = None
        self._boundaries: OptimizerBoundaries | None = None
        self._hooks: CollectiveHooks | None = None
        self._unwatch: Callable[[], None] | None = None
        self._open, self._declared = True, False
        if missing := torch_private.missing_apis():
            self._open = False
            self._warn("torch", f"nothing is recorded, because this torch lacks {', '.join(missing)}")
            return
        atexit.register(self.close)
        multiprocessing.util.Finalize(None, self.close, exitpriority=0)  # its children can skip atexit
        os.register_at_fork(after_in_child=self._disown)
        with self._guard("attaching"):
            self._unwatch = torch_private.watch_default_group(self._on_default_group)
            if dist.is_initialized():
                self._start()

    def step(self) -> None:
        """End the iteration here. Once a script calls this, optimizer steps end none."""
        if self._open and self._reporter:
            with self._guard("step()"):
                self._stop_boundaries()
                self._recorder.take_back_steps()
                self._recorder.cut()

    def record(self, bytes_to: Mapping[int, int] | Sequence[int], group: dist.ProcessGroup | None = None) -> None:
        """Declare bytes that this rank sends without c10d, as DeepEP or symmetric memory do.

        `bytes_to` is a mapping from global rank, or a sequence with an entry for each member of `group`.
        """
        if self._open and self._reporter:
            self._declared = True
            try:
                self._recorder.add(declared_call(bytes_to, group))
            except Exception as error:
                self._on_hook_error("record()", error)

    @property
    def figures(self) -> dict[str, float]:
        """The newest step that the controller has scored, as in summary.json. Empty except on rank 0."""
        latest = self._reporter.supervisor.latest if self._reporter and self._reporter.supervisor else {}
        return {key: float(value) for key, value in latest.items() if isinstance(value, int | float)}

    def close(self) -> None:
        """Remove the hooks, flush, and end the controller. It also happens at exit."""
        if not self._open:
            return
        with self._guard("closing"):
            self._recorder.cut_at_mark()
            if self._recorder.calls_seen and not self._recorder.step:
                self._warn("no-boundary", _NO_BOUNDARY)
            self._warn_of_undeclared()
        self._open = False
        with self._guard("removing the hooks"):
            self._stop_boundaries()
            if self._hooks:
                self._hooks.remove()
            if self._unwatch:
                self._unwatch()
        if self._reporter is None:
            self._warn("idle", "nothing was recorded, because init_process_group was never called")
            return
        with self._guard("closing"):
            self._recorder.cut(partial=True)
            self._reporter.close()

    def __enter__(self) -> "Plugin":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _start(self) -> None:
        os.environ[ATTACHED_VARIABLE] = "1"
        self._reporter = Reporter(self._settings, dist.get_rank(), dist.get_world_size())
        self._reporter.start()
        self._hooks = CollectiveHooks(self._recorder, self._on_hook_error)
        self._boundaries = OptimizerBoundaries(
            self._recorder,
            lambda error: self._failed("counting steps", error),
            self._settings.config.capture.optimizer_steps_per_iteration,
            at_once=self._settings.config.planner.lead == 1 and not self._settings.capture_only,
        )
        self._recorder.begin()

    def _on_default_group(self, exists: bool) -> None:
        if not self._open:
            return
        with self._guard("following the process group"):
            reporter = self._reporter
            if reporter is None:
                if exists:
                    self._start()
            elif not exists:
                self._recorder.cut_at_mark()
                reporter.group_ending()
            elif (dist.get_rank(), dist.get_world_size()) == (reporter.rank, reporter.world_size):
                reporter.group_made_again()
                if self._hooks:
                    self._hooks.forget_groups()
            else:
                self._warn("world", "the new process group has other ranks than the first, so recording stops")
                self.close()

    def _ship(self, step: RawStep) -> float:
        if step.step == 1:  # a whole iteration has had the chance to declare
            self._warn_of_undeclared()
        return self._reporter.ship(step) if self._reporter else 0.0

    def _warn_of_undeclared(self) -> None:
        if self._reporter and self._open and not self._declared:
            for library in libraries_that_bypass_c10d():
                advice = "its traffic is missing unless you declare it with plugin.record(...)"
                self._warn(library, f"{library} is loaded and moves data without c10d: {advice}")

    def _stop_boundaries(self) -> None:
        if self._boundaries:
            self._boundaries.remove()
            self._boundaries = None

    def _disown(self) -> None:
        """In a forked child, such as a data-loader worker: the threads and files are the parent's."""
        reporter, self._reporter, self._open = self._reporter, None, False
        if reporter and reporter.supervisor:
            reporter.supervisor.release_in_child()

    def _on_overflow(self) -> None:
        if self._recorder.step:
            self._warn("long-step", "a step has so many collectives that they are summed, and their order is lost")
        else:
            self._warn("no-boundary", _NO_BOUNDARY)

    def _on_hook_error(self, op: str, error: Exception) -> None:
        self._recorder.add_unsized(op)
        self._warn(f"unsized {op}", f"a {op} call could not be sized, so its bytes are missing ({error!r})")

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failed(doing, error)

    def _failed(self, doing: str, error: Exception) -> None:
        self._warn(doing, f"{doing} failed, and training goes on: {error!r}")

    def _warn(self, kind: str, text: str) -> None:
        if self._reporter and self._open:
            self._reporter.warn(kind, text)
        else:
            tell(f"spectra: {text}")


def attach(
    config: PathLike | Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    *,
    capture_only: bool = False,
) -> Plugin:
    """Record this process's traffic and plan for it. Call it on every rank, before or after init_process_group.

    A bad config raises InputError here, before any training. While a plugin is open, this returns that one.
    """
    global _active
    if _active is None or not _active._open:
        _active = Plugin(resolve(config, out, capture_only))
    return _active
