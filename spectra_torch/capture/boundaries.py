"""Finds the end of each iteration from optimizer steps.

One iteration can step optimizers many times. The steps belong together until autograd records new
work. The boundary goes after the last of them, which is known from how many the iteration before had.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch.optim.optimizer import register_optimizer_step_post_hook

from spectra_torch.capture import torch_private
from spectra_torch.capture.recorder import Recorder


def _steps_under_way(frame: FrameType | None) -> int:
    """How many calls of an optimizer's step() are on the stack at `frame`.

    ZeRO and subclasses call step() within step(). The stack shows that even after an exception, which would
    leave a counter wrong.
    """
    steps = 0
    while frame is not None:
        code = frame.f_code
        if code.co_name == "wrapper" and "post_hook" in code.co_varnames:  # torch's wrapper around step()
            steps += 1
        frame = frame.f_back
    return steps


class OptimizerBoundaries:
    """Ends the recorder's step after the last optimizer step of each iteration.

    It watches every optimizer of the process from construction until `remove()`, and needs no call in between.

    Args:
        recorder: Whose steps are ended.
        on_error: Takes any error of ours, which must not reach the training.
        steps_per_iteration: Optimizer steps in one iteration, or None to find that out.
        at_once: Whether even the first iteration must be ended at its optimizer step, and not in hindsight.
    """

    def __init__(
        self,
        recorder: Recorder,
        on_error: Callable[[Exception], None],
        steps_per_iteration: int | None,
        at_once: bool,
    ) -> None:
        self._recorder = recorder
        self._on_error = on_error
        self._steps_per_iteration = steps_per_iteration
        self._expected = 0  # optimizer steps in the last iteration; 0 before there was one
        # Where ranks wait for the next plan, the first boundary cannot be put off: guess one step.
        self._count = 1 if at_once and not steps_per_iteration else 0
        self._optimizers: set[int] = set()
        self._first_step_of_iteration = -1  # the recorder's step when this iteration first stepped
        self._sequence = torch_private.autograd_sequence_number()
        self._uses_autograd = False
        self._last_in_backward = False
        self._calls_seen = 0
        self._backward_pass: int | None = None
        self._stepped_in_backward: int | None = None  # an optimizer, until its pass has ended
        self._removed = False

        def hook(optimizer: Any, args: Any, kwargs: Any) -> None:
            self._guarded(self._on_step, id(optimizer))

        self._handle = register_optimizer_step_post_hook(torch_private.never_traced(hook))

    def remove(self) -> None:
        self._removed = True
        if not _steps_under_way(sys._getframe()):  # or torch would be going through the hooks as they change
            self._handle.remove()

    def _guarded(self, action: Callable[..., None], *args: Any) -> None:
        try:
            action(*args)
        except Exception as error:
            self._on_error(error)

    def _on_step(self, optimizer: int) -> None:
        if self._removed or _steps_under_way(sys._getframe()) > 1:
            return
        backward_pass = torch_private.backward_pass_id()
        if backward_pass is None:
            self._stepped(optimizer, in_backward=False)
        elif backward_pass != self._backward_pass:
            # All the steps of one backward pass count as one, at its end.
            self._backward_ended()  # late, under compiled autograd, which drops callbacks
            self._backward_pass = backward_pass
            self._stepped_in_backward = optimizer
            torch_private.after_backward(lambda: self._guarded(self._backward_ended))

    def _backward_ended(self) -> None:
        optimizer = self._stepped_in_backward
        self._stepped_in_backward = None
        if optimizer is not None and not self._removed:
            self._stepped(optimizer, in_backward=True)

    def _autograd_moved(self) -> bool:
        return torch_private.autograd_sequence_number() != self._sequence

    def _starts_iteration(self, optimizer: int, in_backward: bool) -> bool:
        again = optimizer in self._optimizers
        if not self._optimizers:
            return True
        if in_backward or self._last_in_backward:
            return again  # backward may run on another thread, with its own sequence numbers
        if self._autograd_moved():
            return True
        # With no autograd to go by, a repeat is a new iteration, unless it follows at once:
        # DeepSpeed steps one optimizer once per parameter group.
        communicated = self._recorder.calls_seen != self._calls_seen
        return again and (communicated or not self._uses_autograd)

    def _stepped(self, optimizer: int, in_backward: bool) -> None:
        recorder = self._recorder
        if self._steps_per_iteration:
            self._count += 1
            if self._count % self._steps_per_iteration == 0:
                recorder.cut()
            return
        if self._starts_iteration(optimizer, in_backward):
            recorder.cut_at_mark()
            self._expected = self._count
            self._count = 0
            self._optimizers = set()
            self._first_step_of_iteration = recorder.step
            self._uses_autograd = self._autograd_moved()
        self._count += 1
        self._optimizers.add(optimizer)
        self._sequence = torch_private.autograd_sequence_number()
        self._calls_seen = recorder.calls_seen
        self._last_in_backward = in_backward
        if recorder.step != self._first_step_of_iteration:
            return  # this iteration has been cut already
        if self._count == self._expected:
            recorder.cut()
        else:
            recorder.mark(self._autograd_moved)
