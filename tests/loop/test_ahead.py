"""The loop on made-up series, at one byte a second."""

import csv
import io

import numpy as np
import pytest

from spectra_torch.analysis.replay import Replay
from spectra_torch.config.loading import load_config
from spectra_torch.demand.traces import Traces
from spectra_torch.fabric import MockFabric
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.units import format_seconds
from tests.harness import pairs, plans, public_data
from tests.loop.accounts import assert_every_byte_had_room
from tests.planner.series import BASE, noisy, shift


@pytest.fixture
def imported(tmp_path, spectra):
    def run_of(series, name="run"):
        np.save(tmp_path / f"{name}.npy", series)
        spectra("import", tmp_path / f"{name}.npy", "--out", tmp_path / name, "--bandwidth", "8bps", "--delay", "1s")
        return tmp_path / name

    return run_of


@pytest.fixture
def replayed(imported, spectra):
    return lambda series, *flags: spectra("replay", imported(series), "--json", *flags).json["steps"]


def test_a_checkpoint_spoils_no_later_plan(replayed):
    steps = replayed([BASE + 1e4 * shift(2) * (step in (0, 6)) for step in range(14)])
    for step in steps[3:6] + steps[7:]:
        # With hindsight the checkpoint had circuits of its own, and changing back outlasts the time between steps.
        assert step["planned_s"] + (0.9 if step["step"] == 7 else 0) == pytest.approx(step["hindsight_s"])
        assert step["bytes_on_plan"] == pytest.approx(step["bytes"])


@pytest.mark.parametrize(
    ("demand", "delay"), [(100 * shift(1), "1s"), (9 * shift(1) + 5 * shift(2) + shift(4), "25s")], ids=["ring", "slow"]
)
@pytest.mark.parametrize("deviation", [0, 0.02])
def test_steady_demand_of_low_degree_reconfigures_nothing(replayed, demand, delay, deviation):
    steps = replayed(demand * np.random.default_rng(0).normal(1, deviation, (12, 6, 6)), "--delay", delay)
    assert [step["reconfigurations"] for step in steps[3 + 2 * bool(deviation) :]] == [0] * (9 - 2 * bool(deviation))
    assert steps[-1]["completion_s"] == pytest.approx(steps[-1]["lower_bound_s"], rel=0.05 if deviation else 1e-3)


def test_phases_with_the_same_circuits_pay_no_delay(replayed):
    step = replayed([[8 * shift(1), 4 * shift(1), 2 * shift(2)]] * 4, "--window", "collective", "--switches", 1)[-1]
    assert (step["phases"], step["planned_s"], step["lower_bound_s"]) == (3, 8 + 4 + 1 + 2, 14)
    assert step["completion_s"] == pytest.approx(0.9 + 15)  # changing back outlasts the 100 ms between steps


def test_rounds_whose_circuits_are_all_up_share_a_phase_but_order_still_counts(replayed):
    series = [[pairs(6, {(0, 1): 5}), pairs(6, {(2, 3): 0.5}), pairs(6, {(4, 5): 5})]] * 4
    step = replayed(series, "--window", "collective", "--switches", 1)[-1]
    assert (step["phases"], step["as_one_sum_s"], step["in_order_s"]) == (1, 5, 5 + 0.5 + 5)


@pytest.mark.parametrize("window", ["iteration", "collective"])
def test_no_plan_depends_on_a_later_step(imported, spectra, tmp_path, window):
    series = noisy(12, 2)
    changed = np.concatenate([series[:7], 3 * noisy(5, 2, seed=1)])
    for name, data in {"a": series, "b": changed}.items():
        spectra("replay", imported(data, name), "--window", window, "--out", tmp_path / f"{name}2")
    same = [a["based_on_step"] for a, b in zip(*(plans(tmp_path / n).values() for n in ("a2", "b2"))) if a == b]
    assert same[:9] == [None, None, 0, 1, 2, 3, 4, 5, 6]
    assert len(same) < 14


@pytest.mark.parametrize("fallback", [None, "2bps"])
@pytest.mark.parametrize("window", ["iteration", "collective"])
def test_every_byte_is_delivered_exactly_once(imported, window, fallback):
    series = np.abs(noisy(10, 3, 0.5)) * (np.random.default_rng(1).random((10, 3, 1, 1)) < 0.8)
    fabric = {"port_bandwidth": "8bps", "reconfiguration_delay": "1s", "fallback_bandwidth": fallback}
    traces = Traces(imported(series) / "trace")
    config = load_config({"fabric": fabric, "planner": {"window": window}})
    replay = Replay(traces, config, OptionalFigures(order=True), deliver=MockFabric(4, 8, 1).stage)
    for result, phases in zip(replay.results(), series):
        assert_every_byte_had_room(result.as_rounds.timeline.carriage, phases.sum(axis=0), config.fabric)
        assert result.figures.completion_s >= result.figures.lower_bound_s * (1 - 1e-9)


@pytest.mark.parametrize(("body", "ratio"), [("2 * self.last", 2), ("1 / 0", 1)])
def test_a_users_predictor_is_used_and_may_fail(imported, spectra, tmp_path, monkeypatch, body, ratio):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    source = f"class Mine:\n def observe(self, demand): self.last = demand\n def forecast(self): return {body}\n"
    (tmp_path / f"mine{ratio}.py").write_text(source)
    (tmp_path / "c.yaml").write_text(f"planner: {{predictor: 'mine{ratio}:Mine'}}")
    reply = spectra("replay", imported([100 * shift(1)] * 3), "--config", "c.yaml", "--json")
    assert reply.json["steps"][2]["planned_s"] == pytest.approx(25 * ratio, rel=1e-3)
    assert ("the predictor failed" in reply.stderr) == (ratio == 1)
    (tmp_path / "c.yaml").write_text("planner: {predictor: 'os:getcwd'}")
    assert "not a class" in spectra("replay", "run", "--config", "c.yaml", status=2).stderr


def test_sweep_agrees_with_replay_in_every_form(imported, spectra):
    run, flags = imported([60 * shift(1)] * 4), ["--switches", "1,5", "--delay", "1s,2s", "--ranks-per-rack", "1,3"]
    rows = spectra("sweep", run, *flags, "--json").json["results"]
    assert [(row["switches"], row["reconfiguration_delay_s"], row["racks"]) for row in rows[:3]] == [
        (1, 1, 6),
        (1, 1, 2),
        (1, 2, 6),
    ]
    assert (len(rows), rows[0]["packet_s"], rows[4]["round_robin_s"]) == (8, 60, 60)
    assert 3 * 60 < rows[0]["round_robin_s"] < 5 * 61  # it waits for its turn, which is one in five
    assert rows[4]["completion_s"] == spectra("replay", run, "--switches", 5, "--json").json["steps"][3]["completion_s"]
    table = list(csv.DictReader(io.StringIO(spectra("sweep", run, *flags, "--csv").stdout)))
    assert [float(row["completion_s"]) for row in table] == [row["completion_s"] for row in rows]
    assert format_seconds(rows[0]["round_robin_s"]) in spectra("sweep", run, *flags).stdout.splitlines()[1]
    assert "--delay: '5' has no unit" in spectra("sweep", run, "--delay", "1s,5", status=2).stderr


def test_real_routing_is_planned_close_to_hindsight(replayed):
    dispatch = np.load(public_data("moe_routing/smartmoe_dispatch_tokens.npz"))["tokens"][80:110].sum(axis=1) * 1.0
    series = (dispatch + dispatch.transpose(0, 2, 1)) * (1 - np.eye(16))
    steps = replayed(series / series[0].sum(axis=0).max(), "--delay", "10ms")[2:]
    assert np.mean([step["completion_s"] / step["hindsight_s"] for step in steps]) < 1.03
    assert np.mean([step["bytes_on_plan"] / step["bytes"] for step in steps]) > 0.995
