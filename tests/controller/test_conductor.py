"""Signals in, calls to the backend out."""

import time

import pytest

from spectra_torch.controller import conductor as module
from spectra_torch.controller.conductor import Conductor
from spectra_torch.plan.format import Phase, Plan, PlanSlot
from spectra_torch.records.transfers import Collective
from spectra_torch.runs.events import Loss
from spectra_torch.runs.messages import Signal

STARTS = [Collective("all_to_all", "0", "0-2", index) for index in range(3)]


class Recording:
    takes_signals, catches_up = True, False

    def __init__(self):
        self.calls = []

    def stage(self, plan):
        self.calls.append(("blind" if plan.based_on_step is None else "stage", plan.step))

    def start(self, step):
        self.calls.append(("start", step))

    def begin_phase(self, step, index, on_told=None):
        self.calls.append((step, index))


def plan(step, based_on_step, starts):
    phases = tuple(Phase(((PlanSlot(0, 0.01, (1, 2, 0)),),), start) for start in starts)
    return Plan(
        format=1,
        step=step,
        based_on_step=based_on_step,
        racks=("a", "b", "c"),
        port_bandwidth_bps=1,
        reconfiguration_delay_s=0,
        phases=phases,
    )


class Rig:
    def __init__(self, monkeypatch, has_packets=False):
        self.now, self.events, backend = 0.0, [], Recording()
        monkeypatch.setattr(module, "time", self)
        self.conductor = Conductor(backend, has_packets, True, self.events.append)
        for each in (plan(0, None, [None]), plan(2, 0, STARTS), plan(3, 1, STARTS)):
            self.conductor.stage(each)
        self.calls = backend.calls = []

    def monotonic(self):
        return self.now

    def hear(self, step, index):
        self.conductor.hear(Signal(step, STARTS[index], 0, time.time()))

    def wait(self, seconds):
        for _ in range(round(seconds / 0.05)):
            self.now += 0.05
            self.conductor.watch()


def test_a_lost_signal_is_implied_by_the_next_and_a_late_one_changes_nothing(monkeypatch):
    rig = Rig(monkeypatch)
    for step, index in ((2, 0), (2, 2), (2, 1), (2, 2), (3, 0), (2, 2)):
        rig.hear(step, index)
    rig.conductor.start(3)
    assert rig.calls == [("start", 2), (2, 0), (2, 1), (2, 2), ("start", 3), (3, 0)]


def test_a_blind_plan_is_begun_with_its_step(monkeypatch):
    rig = Rig(monkeypatch)
    rig.conductor.start(0)
    rig.conductor.start(1)
    rig.conductor.stage(plan(1, None, [None]))
    assert rig.calls == [("start", 0), (0, 0), ("start", 1), ("blind", 1), (1, 0)]


def test_a_stalled_step_gets_every_phase_and_then_every_pair_until_it_moves(monkeypatch):
    rig = Rig(monkeypatch)
    rig.hear(2, 0)
    rig.wait(2.9)
    assert rig.calls == [("start", 2), (2, 0)]
    rig.wait(2)
    assert rig.calls[2:9] == [(2, 1), (2, 2), (2, 0), ("blind", 2), (2, 0), ("stage", 2), (2, 1)]
    assert rig.events == [Loss.STALLS.times()]
    rig.calls.clear()
    rig.hear(2, 2)
    rig.wait(2)
    assert rig.calls == [("stage", 2), (2, 2)]


@pytest.mark.parametrize("has_packets", [False, True])
def test_only_a_fabric_that_could_strand_traffic_is_rescued(monkeypatch, has_packets):
    rig = Rig(monkeypatch, has_packets)
    rig.conductor.start(2)
    rig.wait(10)
    assert (rig.calls == [("start", 2)]) is has_packets
