"""Notices a job whose traffic collapses after its first steps and stays so, as when its collectives go out of sight."""

from spectra_torch.demand.steps import JobStep
from spectra_torch.units import counted, format_bytes

# A step has collapsed under this share of the early ones. A CUDA graph leaves a few scalars, which is far less; with
# more, a job that only froze its layers would be named.
_COLLAPSED_SHARE = 0.1
_FEWEST_QUIET_STEPS = 3
# While a job runs, it is told after twice the longest period that is learnt.
_QUIET_STEPS_TO_BE_SURE = 2000
# A first step counts as training, and not as start-up, if this share of its bytes is in reductions.
_REDUCED_IN_TRAINING = 0.25
# A lone busy step this near the early ones' size is their traffic again, as in local SGD, and not a checkpoint.
_SAME_WITHIN = 0.1


class CollapseWatch:
    """Call `add` with each whole step, in order."""

    def __init__(self) -> None:
        self._early_bytes = 0.0  # the most that two steps in a row have both had, so that no single one counts
        self._last_bytes = 0.0
        self._first_step: int | None = None
        self._last_busy_step = self._step = 0
        self._longest_pause = 0
        self._bursts: list[int] = []  # since the last busy step

    def add(self, step: JobStep, size: float) -> None:
        """`size` is its bytes between racks."""
        if self._first_step is None:
            self._first_step = self._last_busy_step = step.number
            self._last_bytes = size if step.reduced_share >= _REDUCED_IN_TRAINING else 0.0
        sustained = min(size, self._last_bytes)
        self._early_bytes = max(self._early_bytes, sustained)
        if sustained >= _COLLAPSED_SHARE * self._early_bytes:
            self._note_busy(step.number)
        elif abs(size - self._early_bytes) <= _SAME_WITHIN * self._early_bytes:
            self._bursts.append(step.number)
            if len(self._bursts) > 1 or self._longest_pause or self._last_busy_step == self._first_step:
                self._note_busy(step.number)
        self._step, self._last_bytes = step.number, size

    def _note_busy(self, number: int) -> None:
        self._longest_pause = max(self._longest_pause, number - self._last_busy_step - 1)
        self._last_busy_step, self._bursts = number, []

    def warning(self, *, has_ended: bool) -> str | None:
        """None until the quiet has lasted twice the longest pause before it, and half as long as the busy steps."""
        quiet, busy = self._step - self._last_busy_step, self._last_busy_step + 1 - (self._first_step or 0)
        needed = max(_FEWEST_QUIET_STEPS if has_ended else _QUIET_STEPS_TO_BE_SURE, 2 * self._longest_pause, busy / 2)
        if quiet < needed:
            return None
        return (
            f"traffic collapsed after step {self._last_busy_step}, from {format_bytes(self._early_bytes)} a step to "
            f"{format_bytes(self._last_bytes)}, and stayed so for {counted(quiet, 'step')}. Unless the job really "
            "went quiet, its collectives went out of sight, as in a CUDA graph made from C++: record it without "
            "graphs, or declare the traffic with plugin.record(...)"
        )
