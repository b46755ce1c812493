"""Bytes that no plan foresaw, at one byte a second with δ = 1 s."""

import pytest

from spectra_torch import Schedule, Slot, schedule
from tests.harness import exchange, pairs, write_run


def twice_as_long(demand, switches, delay):
    """A scheduler that first wastes as long as the real schedule takes, on a pair with no traffic."""
    made = schedule(demand, switches, delay)
    wasted = Slot(made.makespan - delay, (-1, 2, -1))
    return Schedule(tuple((wasted, *slots) for slots in made.switches), delay)


@pytest.fixture
def surprised(tmp_path, spectra):
    """Replays a run whose last step has 8 bytes on a new pair, after a step with no traffic."""
    run = write_run(tmp_path, [exchange(pairs(3, {}))] * 4 + [exchange(pairs(3, {(0, 1): 8}))])
    flags = ["--switches", 1, "--bandwidth", "8bps", "--delay", "1s", "--json"]
    return lambda *more: spectra("replay", run, *flags, *more).json["steps"][-1]


def test_a_catch_up_is_scheduled_by_the_configured_method(surprised):
    assert surprised()["completion_s"] == pytest.approx(1 + 8)
    assert surprised("--method", f"{__name__}:twice_as_long")["completion_s"] == pytest.approx(2 * (1 + 8))


def test_bytes_that_a_catch_up_leaves_are_carried_all_the_same(surprised, monkeypatch):
    def too_short(left, fabric, method):
        return schedule(left.dense() / 2, len(fabric.working), fabric.delay_s, method)

    monkeypatch.setattr("spectra_torch.simulator.planned._catch_up_schedule", too_short)
    assert surprised()["completion_s"] == pytest.approx(1 + 8)
