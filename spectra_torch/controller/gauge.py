"""Under `spectra emulate`: adds what the forwarder measured to a step's figures."""

from msgspec.structs import replace

from spectra_torch.fabric.backend import BackendError
from spectra_torch.fabric.drivers.emulated import Connection
from spectra_torch.fabric.drivers.forwarder_messages import Measure, SizeSlots
from spectra_torch.loop.loop import StepResult
from spectra_torch.runs.events import Emulated, Event, StepScored, Warned

# The forwarder may be late for this share of the fabric's time before the figures are called into doubt. It is two
# thirds of the 15% within which the benchmark holds them. Start-up is left out, since all is still loading then.
_LATE_SHARE = 0.1
_FIRST_JUDGED_STEP = 4


class Gauge:
    """Call `measure` with each step, in order. It returns the fuller figures, and any events to go with them."""

    def __init__(self) -> None:
        self._connection: Connection | None = None
        self._busy_s = 0.0
        self._late_s = 0.0

    def measure(self, result: StepResult, figures: StepScored) -> tuple[StepScored, list[Event]]:
        records = result.step.records.values()
        spans = [(record.began_at, record.duration_s) for record in records if record.began_at and record.duration_s]
        if not spans:
            text = "no time was measured, since the job ended no step. If it has no optimizer, call plugin.step()"
            return figures, [Warned("gauge", text)] if figures.step == 0 else []
        # The step's traffic is over when its last rank is.
        window = Measure(max(began for began, _ in spans), max(began + duration for began, duration in spans))
        is_first = self._connection is None
        try:
            self._connection = self._connection or Connection()
            self._connection.send(SizeSlots(result.round_robin_slot_s))
            self._connection.send(window)
            reading = self._connection.read()
        except BackendError as error:
            self._connection = None
            return figures, [Warned("gauge", f"some steps were not measured: {error}")]
        events: list[Event] = [Emulated(reading.network)] if is_first else []
        if figures.step >= _FIRST_JUDGED_STEP:
            self._busy_s += reading.busy_s
            self._late_s += reading.late_s
        if self._late_s > _LATE_SHARE * self._busy_s:
            text = "this machine was too slow for the measured times to be trusted: the forwarder kept packets waiting"
            events.append(Warned("too-slow", f"{text}. Lower --bandwidth, run fewer ranks, or stop other programs"))
        if reading.retransmissions:
            text = "TCP sent packets again, which a step's measured time includes. Lower --bandwidth if there are many"
            events.append(Warned("retransmissions", text))
        return replace(figures, measured_s=reading.busy_s, retransmissions=reading.retransmissions), events
