"""Drives Polatis switches. They have no notion of a slot, so this host clocks them, a thread for each."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from statistics import mean, median
from typing import NamedTuple

from spectra_torch.config.backends import PolatisConfig, PolatisSwitch
from spectra_torch.fabric.backend import BackendError, BackendSettings
from spectra_torch.fabric.drivers import http
from spectra_torch.fabric.drivers.restconf import CrossConnects, Device, cross_connects_of, describe_change
from spectra_torch.plan.format import Phase, Plan
from spectra_torch.units import format_seconds

# How often a failed switch is tried again. Sooner brings it back into the plans earlier, and sends a sick
# device more requests. A round figure, not tuned on hardware.
_PROBE_EVERY_S = 0.5
# How long `close` lets changes under way finish, which delays the job's exit. It is more than one request's
# default timeout, and must stay below the time that the controller gives a backend to close.
_CLOSE_S = 3.0
# The rotations whose changes are timed. Each differs from the one before in every circuit. Three is the fewest
# whose median ignores one outlier; more would slow the start.
_TIMED_ROTATIONS = (2, 1, 2)
NO_ROUTES_URL = (
    "a Polatis switch only sets circuits, and a plan with routes needs someone to install them: "
    "set fabric.backend.routes_url, or plan with max_hops: 1"
)


class _Setting(NamedTuple):
    start_s: float  # from the start of the step
    duration_s: float
    circuits: CrossConnects


def _settings_of(plan: Plan, phases: Sequence[Phase], index: int, switch: PolatisSwitch) -> list[_Setting]:
    """Returns what switch `index` plays for these phases of `plan`, if each follows the last at its planned time."""
    for rack in plan.racks:
        if rack not in switch.ports:
            raise BackendError(f"rack {rack} has no ports in the map of switch {index}: add it to that map")
    settings = []
    offset_s = 0.0
    for phase in phases:
        slots = phase.switches[index] if index < len(phase.switches) else ()
        for slot in slots:
            circuits = cross_connects_of(switch, plan.racks, slot.permutation)
            settings.append(_Setting(offset_s + slot.start_s, slot.duration_s, circuits))
        offset_s += phase.duration_s
    return settings


class _Staged(NamedTuple):
    phases: list[list[list[_Setting]]]  # by phase, then by switch
    awaits_signals: bool  # if not, it is all one phase, which the step's start begins


def _rotation(device: Device, by: int) -> CrossConnects:
    """Returns the circuits from each rack to the one `by` places after it."""
    racks = list(device.switch.ports)
    return cross_connects_of(device.switch, racks, tuple((index + by) % len(racks) for index in range(len(racks))))


def _control_latency_s(device: Device) -> float:
    """Returns the time to replace all our circuits and read them back. What was up is put back afterwards."""
    before = device.read()
    times = []
    try:
        device.set(_rotation(device, 1))
        for by in _TIMED_ROTATIONS:
            began = time.monotonic()
            device.set(_rotation(device, by))
            times.append(time.monotonic() - began)
    finally:
        with suppress(BackendError):
            device.set(before)
    return median(times)


def _slowest_latency_s(probes: list[Future[float]]) -> float:
    """Returns the longest latency of the switches that answered. If none did, it raises the first one's error."""
    latencies_s = [probe.result() for probe in probes if not probe.exception()]
    if not latencies_s:
        return probes[0].result()
    return max(latencies_s)


def faults(config: PolatisConfig, plan: Plan) -> list[str]:
    if config.routes_url is None and any(phase.routes is not None for phase in plan.phases):
        return [NO_ROUTES_URL]
    return []


class _Clock:
    """Plays one switch's part of each step, on a thread that starts at once. A new step cuts the last one short.

    `fault` says why the switch is failed, for as long as it is. After `close`, join `thread`.
    """

    def __init__(self, device: Device, delay_s: float, clear_on_exit: bool) -> None:
        self._device = device
        self._delay_s = delay_s
        self._clear_on_exit = clear_on_exit
        self._changed = threading.Condition()
        self._due: tuple[float, list[_Setting]] | None = None  # when the step began, and what to play
        self._early: CrossConnects | None = None  # the next step's first circuits, for when this one is played
        self._closing = False
        self._busy = False
        self.fault: str | None = None
        self.thread = threading.Thread(target=self._run, name="spectra-polatis", daemon=True)
        self.thread.start()

    def play(self, settings: list[_Setting], early: CrossConnects | None) -> None:
        """Plays `settings` from now, and then puts up `early`."""
        with self._changed:
            self._due = (time.monotonic(), settings)
            self.follow_with(early)

    def follow_with(self, early: CrossConnects | None) -> None:
        with self._changed:
            self._early = early
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()

    def wait_until_played(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self._busy or self._due) or not self.thread.is_alive())

    def _sleep_until(self, moment: float) -> bool:
        """Returns True at `moment`, or False as soon as a new step or the order to close comes."""
        with self._changed:
            interrupted = self._changed.wait_for(lambda: self._due or self._closing, moment - time.monotonic())
            return not interrupted

    def _step_through(self, began: float, settings: list[_Setting]) -> None:
        for index, setting in enumerate(settings):
            self._device.set(setting.circuits)
            # A late change delays all that follows, so that every slot keeps its full length.
            began = max(began, time.monotonic() - setting.start_s)
            end_s = setting.start_s + setting.duration_s
            if index + 1 < len(settings):
                end_s = max(end_s, settings[index + 1].start_s - self._delay_s)
            if not self._sleep_until(began + end_s):
                return

    def _probe(self) -> None:
        """Clears the fault if a real change works. That disturbs nothing, since no plan uses a failed switch."""
        self._device.set({} if self._device.read() else _rotation(self._device, 1))
        self.fault = None

    def _run(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._due or self._early or self._closing, _PROBE_EVERY_S)
                if self._closing:
                    break
                due = self._due
                early = self._early
                self._busy = True
                self._due = None
                if not due:  # otherwise the early circuits wait until the step is played
                    self._early = None
            try:
                if self.fault:
                    self._probe()
                if due:
                    began, settings = due
                    self._step_through(began, settings)
                elif early:
                    self._device.set(early)
            except BackendError as error:
                self.fault = str(error)
        with suppress(BackendError):
            if self._clear_on_exit:
                self._device.set({})
        self._device.close()


class PolatisBackend:
    """Plays plans on Polatis switches, with calls in the order that `Backend` gives.

    Construction changes our circuits to measure each switch's latency, and raises BackendError if δ is shorter
    or no switch answers. `wait_until_played()` after `start` or `begin_phase` blocks until that has been played.
    """

    def __init__(self, settings: BackendSettings) -> None:
        self._settings = settings
        self._config = PolatisConfig.model_validate(settings.options)
        devices = [Device(self._config, switch) for switch in self._config.switches]
        delay_s = settings.reconfiguration_delay_s
        with ThreadPoolExecutor(len(devices)) as pool:
            probes = [pool.submit(_control_latency_s, device) for device in devices]
        try:
            self._latency_s = _slowest_latency_s(probes)
            if delay_s < self._latency_s:
                what = f"reconfiguration_delay is {format_seconds(delay_s)}"
                raise self._too_short(what, "raise it above that")
        except BaseException:
            for device in devices:
                device.close()
            raise
        self._clocks = [_Clock(device, delay_s, self._config.on_exit == "clear") for device in devices]
        for clock, probe in zip(self._clocks, probes):
            clock.fault = str(probe.exception()) if probe.exception() else None
        self._routes_site = None
        if site := self._config.routes_site:
            self._routes_site = http.HttpBackend(replace(settings, options=site.model_dump(mode="json", by_alias=True)))
        self._staged: dict[int, _Staged] = {}  # by step
        self._step: int | None = None

    def _too_short(self, what: str, remedy: str) -> BackendError:
        latency = format_seconds(self._latency_s)
        return BackendError(f"{what}, but changing a switch from this host takes {latency}: {remedy}")

    def stage(self, plan: Plan) -> None:
        self._settings.check(plan)
        if found := faults(self._config, plan):
            raise BackendError(f"the plan for step {plan.step} is refused: {found[0]}")
        awaits_signals = any(phase.starts_with for phase in plan.phases)
        phases = [
            [_settings_of(plan, together, index, switch) for index, switch in enumerate(self._config.switches)]
            for together in ([[phase] for phase in plan.phases] if awaits_signals else [plan.phases])
        ]
        # The odd short slot is simply extended, and a switch with one slot needs no clock.
        clocked = [setting.duration_s for parts in phases for part in parts if len(part) > 1 for setting in part]
        if clocked and mean(clocked) < self._latency_s:
            what = f"the slots of step {plan.step} average {format_seconds(mean(clocked))}"
            raise self._too_short(what, "plan with a longer reconfiguration_delay, or hold circuits with max_hops")
        if self._routes_site:  # a plan with no routes goes there too, since it ends the last one's
            self._routes_site.stage(plan)
        self._staged[plan.step] = _Staged(phases, awaits_signals)
        if plan.step == self._step:  # it is late, but better than none
            self.start(plan.step)
        elif self._step is not None and plan.step == self._step + 1:
            for clock, early in zip(self._clocks, self._circuits_for_next_step()):
                clock.follow_with(early)

    def start(self, step: int) -> None:
        self._step = step
        self._staged = {number: staged for number, staged in self._staged.items() if number >= step}
        staged = self._staged.get(step)
        parts = staged.phases[0] if staged else [[] for _ in self._clocks]
        if staged and staged.awaits_signals:  # only its first circuits go up
            parts = [[setting._replace(duration_s=0.0) for setting in part[:1]] for part in parts]
        self._play(parts)

    def begin_phase(self, step: int, index: int) -> None:
        staged = self._staged.get(step)
        if staged and step == self._step and 0 <= index < len(staged.phases):
            self._play(staged.phases[index])

    def _play(self, parts: list[list[_Setting]]) -> None:
        for clock, part, early in zip(self._clocks, parts, self._circuits_for_next_step()):
            clock.play(part, early)

    def _circuits_for_next_step(self) -> list[CrossConnects | None]:
        """Returns each switch's circuits to put up once this step is played. With signals that moment is unknown."""
        assert self._step is not None
        own, following = self._staged.get(self._step), self._staged.get(self._step + 1)
        if following is None or following.awaits_signals or (own and own.awaits_signals):
            return [None] * len(self._clocks)
        return [part[0].circuits if part else None for part in following.phases[0]]

    def wait_until_played(self) -> None:
        for clock in self._clocks:
            clock.wait_until_played()

    def health(self) -> Mapping[int, str]:
        return {index: fault for index, clock in enumerate(self._clocks) if (fault := clock.fault)}

    def close(self) -> None:
        give_up_at = time.monotonic() + _CLOSE_S
        if self._routes_site:
            self._routes_site.close()
        for clock in self._clocks:
            clock.close()
        for clock in self._clocks:
            clock.thread.join(max(give_up_at - time.monotonic(), 0))


def describe(config: PolatisConfig, plan: Plan) -> Iterator[str]:
    """Yields the requests that playing `plan` would send, a line each, with comment lines between them."""
    if site := config.routes_site:
        yield from http.describe(site, plan)
    yield "# First each switch's latency is measured, on our ports. These requests take those ports to be free."
    for index, switch in enumerate(config.switches):
        present: CrossConnects = {}
        settings = _settings_of(plan, plan.phases, index, switch)
        steps = [(f"for the slot at {format_seconds(setting.start_s)}", setting.circuits) for setting in settings]
        if config.on_exit == "clear":
            steps.append(("on exit", {}))
        for when, wanted in steps:
            if wanted != present:
                yield f"# switch {index}, {when}"
                yield from describe_change(switch, present, wanted)
            present = wanted
