"""Tests that every backend must pass. Subclass BackendConformance in a pytest file, with a name like TestMine."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from spectra_torch.fabric.backend import Backend, BackendError, BackendSettings
from spectra_torch.planning.plan import PLAN_FORMAT, Permutation, Phase, Plan, PlanSlot

_FORWARD, _BACKWARD = (1, 2, 0), (2, 0, 1)
_Slots = list[tuple[float, Permutation]]


class BackendConformance:
    """The fabric has two switches, δ = 0.5 s, and the racks r0, r1 and r2."""

    def make_backend(self, settings: BackendSettings) -> Backend:
        """Your backend, on a stand-in for its fabric. Add its options with `dataclasses.replace`."""
        raise NotImplementedError

    @contextmanager
    def _opened(self) -> Iterator[Backend]:
        backend = self.make_backend(BackendSettings(switches=2, port_bandwidth_bps=8e9, reconfiguration_delay_s=0.5))
        try:
            yield backend
        finally:
            backend.close()

    def _plan(self, step: int, *switches: _Slots, duration_s: float = 1.0) -> Plan:
        phase = Phase(tuple(tuple(PlanSlot(start, duration_s, to) for start, to in slots) for slots in switches))
        return Plan(
            format=PLAN_FORMAT,
            step=step,
            based_on_step=None,
            racks=("r0", "r1", "r2"),
            port_bandwidth_bps=8e9,
            reconfiguration_delay_s=0.5,
            phases=(phase,),
        )

    def test_takes_plans_ahead_of_their_steps_and_stays_healthy(self) -> None:
        with self._opened() as backend:
            backend.stage(self._plan(0, [(0, _FORWARD), (1.5, _BACKWARD)], [(0, (1, None, None))]))
            for step in range(3):
                backend.stage(self._plan(step + 1, [(0, _BACKWARD)], []))
                backend.start(step)
            assert dict(backend.health()) == {}

    def test_a_step_may_have_no_plan_or_a_late_one(self) -> None:
        with self._opened() as backend:
            backend.start(7)
            backend.stage(self._plan(7, [(0, _FORWARD)], []))
            backend.stage(self._plan(20, [], []))
            backend.start(20)
            assert dict(backend.health()) == {}

    def test_refuses_unsound_plans_and_goes_on(self) -> None:
        unsound: dict[str, list[_Slots]] = {
            "two circuits into one port": [[(0, (1, 1, 0))], []],
            "no dark time": [[(0, _FORWARD), (1, _BACKWARD)], []],
            "too many switches": [[(0, _FORWARD)]] * 3,
        }
        with self._opened() as backend:
            for fault, switches in unsound.items():
                try:
                    backend.stage(self._plan(0, *switches))
                except BackendError:
                    continue
                raise AssertionError(f"a plan with {fault} was accepted: call settings.check(plan)")
            backend.stage(self._plan(0, [(0, _FORWARD)], []))

    def test_neither_start_nor_close_waits_for_the_plan(self) -> None:
        with self._opened() as backend:
            backend.stage(self._plan(0, [(0, _FORWARD)], [], duration_s=60))
            began = time.monotonic()
            backend.start(0)
            backend.close()
            assert time.monotonic() - began < 30
