"""`spectra demand --window collective`, which gives a scheduler's author the matrices that the planner schedules."""

import csv
from pathlib import Path

import numpy as np
import pytest

RUN = Path(__file__).parents[1] / "fixtures" / "format-1"
IN_ORDER = ("--window", "collective")


@pytest.fixture
def sent():
    """Bytes [step, round, sender, receiver]. The last step is a round shorter."""
    rounds = np.random.default_rng(0).integers(1, 10**6, (2, 3, 4, 4)) * (1 - np.eye(4))
    rounds[1, 2] = 0
    return rounds


@pytest.fixture
def run(spectra, sent, tmp_path):
    np.save(tmp_path / "sent.npy", sent)
    spectra("import", tmp_path / "sent.npy", "--out", tmp_path / "run")
    return tmp_path / "run"


def test_every_format_holds_the_rounds(spectra, run, sent, tmp_path):
    spectra("demand", run, *IN_ORDER, "--out", tmp_path / "rounds.npy")
    assert np.array_equal(np.load(tmp_path / "rounds.npy"), sent)
    steps = spectra("demand", run, *IN_ORDER, "--json").json["steps"]
    assert [step["bytes"] for step in steps] == sent.tolist()
    assert [[start["index"] for start in step["starts_with"]] for step in steps] == [[0, 1, 2], [0, 1]]
    listed = np.zeros_like(sent)
    for row in csv.DictReader(spectra("demand", run, *IN_ORDER, "--csv").stdout.splitlines()):
        listed[int(row["step"]), int(row["round"]), int(row["src"][1:]), int(row["dst"][1:])] = row["bytes"]
    assert np.array_equal(listed, sent)
    text = spectra("demand", run, *IN_ORDER, "--step", 1).stdout
    assert "in 2 rounds" in text
    assert "all_to_all on ranks 0-3, call 1" in text


@pytest.mark.parametrize("name", ["rounds.npy", "rounds.json"])
def test_plan_and_import_read_them_back(spectra, tmp_path, name):
    def in_order_s(run):
        return [step["in_order_s"] for step in spectra("replay", run, "--json", *fabric).json["steps"]]

    def planned(source):
        lines = spectra("plan", source, "--step", 1, *IN_ORDER, *fabric).stdout.splitlines()
        return [line for line in lines if line.startswith(("Plan", "Lower bound", "In order"))]

    fabric = ("--switches", 1, "--bandwidth", "1Mbps", "--delay", "1us")
    spectra("demand", RUN, *IN_ORDER, "--out", tmp_path / name)
    spectra("import", tmp_path / name, "--out", tmp_path / "again")
    assert planned(tmp_path / name) == planned(RUN)
    assert in_order_s(tmp_path / "again")[:6] == pytest.approx(in_order_s(RUN)[:6], rel=0.01)


@pytest.mark.parametrize("chosen", [(), ("--op", "all_reduce"), ("--op", "gather")])
def test_the_rounds_add_up_to_the_step(rank_demand, chosen):
    assert rank_demand(RUN, *IN_ORDER, *chosen).sum(axis=1) == pytest.approx(rank_demand(RUN, *chosen))


def test_a_group_cannot_be_chosen_from_rounds(spectra):
    assert "--group" in spectra("demand", RUN, *IN_ORDER, "--group", "0-3", status=2).stderr
