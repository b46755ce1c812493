from spectra_torch.planner import hedge
from spectra_torch.scheduling.slots import Schedule, Slot
from tests.harness import pairs
from tests.planner.series import BASE, noisy


def test_headroom_grows_with_the_errors_and_with_the_delay():
    errors = noisy(12)[:, 0] - BASE

    def added(scale, delay):
        spread = hedge.deviation(BASE, errors * scale)
        return (hedge.with_headroom(BASE, errors * scale, spread, 2, delay) - BASE).sum()

    assert added(1, 0) < added(1, 50) < added(2, 50)


def test_idle_ports_and_time_go_to_the_pairs_at_risk():
    expected, spread = pairs(4, {(0, 1): 10, (1, 0): 2}), pairs(4, {(0, 1): 1, (1, 0): 1, (2, 3): 0.5})
    tight = Schedule(((Slot(10, (1, -1, -1, -1)),), (Slot(2, (-1, 0, -1, -1)),)), 1)
    assert hedge.use_idle_capacity(tight, expected, spread).switches == ((Slot(10, (1, 0, 3, -1)),),) * 2
