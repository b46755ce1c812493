"""A user's scheduler: as a function given to schedule(), and as module:function in the commands."""

import sys
from pathlib import Path

import numpy as np
import pytest

from spectra_torch import InputError, Plan, Schedule, Slot, schedule

RUN = Path(__file__).parents[1] / "fixtures" / "format-1"
DEMAND = np.array([[0, 2.0], [1.0, 0]])
SWAP = Slot(2.0, (1, 0))
MODULE = """
from spectra_torch import Schedule, Slot, schedule

print("imported")
NOT_A_FUNCTION = 3

def Papers(demand, switches, delay):
    print("called")
    return schedule(demand, switches, delay, "spectra")

def slow(demand, switches, delay):
    made = Papers(demand, switches, delay).switches
    return Schedule([[Slot(3 * slot.duration, slot.permutation) for slot in slots] for slots in made], delay)

def empty(demand, switches, delay):
    return Schedule(((),) * switches, delay)
"""


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    """Works in a folder that holds the module Mine, and dense.npy: two steps of two dense rounds."""
    (tmp_path / "Mine.py").write_text(MODULE)
    np.save(tmp_path / "dense.npy", np.random.default_rng(0).uniform(1e8, 1e9, (2, 2, 6, 6)))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    sys.modules.pop("Mine", None)


def test_a_function_cannot_spoil_the_demand_and_its_result_is_made_plain():
    def mine(demand, switches, delay):
        demand[:] = 0
        return Schedule([[Slot(np.float32(2), np.array([1, 0]))], []], delay)

    demand = DEMAND.copy()
    made = schedule(demand, 2, 0.5, mine)
    assert made == Schedule(((SWAP,), ()), 0.5)
    assert type(made.switches[0][0].permutation[0]) is int
    assert np.array_equal(demand, DEMAND)


@pytest.mark.parametrize(
    ("returned", "fault"),
    [
        (None, "of type NoneType"),
        (Schedule((SWAP, SWAP), 0.5), "a tuple of Slots for each switch"),
        (Schedule((((2.0, (1, 0)),), ()), 0.5), "slot 0: it is of type tuple"),
        (Schedule(((SWAP,),), 0.5), "for 1 switch, not 2"),
        (Schedule(((SWAP,), (), ()), 0.5), "for 3 switches, not 2"),
        (Schedule(((SWAP,), ()), 0.0), "its delay is 0.0, not the 0.5"),
        (Schedule(((SWAP,), (Slot(1, (1, 1)),)), 0.5), "switch 1, slot 0: output 1 is in more than one circuit"),
        (Schedule(((SWAP,), (Slot(1, (2, 0)),)), 0.5), "outside 0..1"),
        (Schedule(((SWAP,), (Slot(1, (1,)),)), 0.5), "1 entry for 2 ports"),
        (Schedule(((SWAP,), (Slot(1, (None, 0)),)), 0.5), "whole numbers"),
        (Schedule(((Slot(2, (1.5, 0)),), ()), 0.5), "whole numbers"),
        *((Schedule(((SWAP, Slot(bad, (1, 0))),) * 2, 0.5), "its duration") for bad in (-1, np.inf, np.nan, "1")),
        (Schedule(((Slot(1.5, (1, 0)),), ()), 0.5), "0 -> 1 is not covered: its circuits carry 75"),
    ],
)
def test_a_wrong_result_is_refused_by_name(returned, fault):
    def mine(demand, switches, delay):
        demand[:] = 0  # the cover is checked against what was asked for
        return returned

    with pytest.raises(InputError, match=f"mine returned a wrong schedule: .*{fault}"):
        schedule(DEMAND, 2, 0.5, mine)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda demand, switches, delay: 1 / 0, r"ZeroDivisionError: .*test_own_method.py, line \d+"),
        (lambda demand, switches, delay: sys.exit(3), "SystemExit: 3"),
        (lambda demand: None, r"TypeError: .*called with \(demand, switches, delay\)"),
    ],
)
def test_an_exception_is_told_with_its_place(function, cause):
    with pytest.raises(InputError, match=f"<lambda> raised {cause}"):
        schedule(DEMAND, method=function)


@pytest.mark.parametrize("window", ["iteration", "collective"])
def test_it_is_judged_as_one_of_ours_is(spectra, in_folder, window):
    spectra("import", "dense.npy", "--out", "run")
    reply = spectra("sweep", "run", "--method", "Spectra,Mine:Papers,Mine:slow", "--window", window, "--json")
    ours, same, slow = reply.json["results"]
    assert same == ours | {"method": "Mine:Papers"}
    # Its slots are three times as long, but a round ends with its last byte.
    assert 1.5 < slow["hindsight_s"] / ours["hindsight_s"] < 3
    assert "rounds share circuits wherever that is faster than their own schedules by Mine:slow" in reply.stderr

    spectra("plan", "run", "--method", "Mine:slow", "--window", window, "--out", "plan.json")
    spectra("plan", "run", "--method", "spectra", "--window", window, "--out", "papers.json")
    plan, papers = Plan.load("plan.json"), Plan.load("papers.json")
    assert (plan.method, plan.duration_s) == ("Mine:slow", pytest.approx(3 * papers.duration_s, rel=0.02))
    spectra("verify", "plan.json", "--demand", "run")


@pytest.mark.parametrize("command", ["plan", "replay", "sweep", "report --out page.html"])
@pytest.mark.parametrize("flags", ["--window iteration", "--window collective", "--max-hops 2 --delay 1s"])
def test_shared_circuits_hide_no_wrong_result(spectra, in_folder, command, flags):
    reply = spectra(*command.split(), RUN, "--method", "Mine:empty", *flags.split(), status=2)
    assert "the scheduler Mine:empty returned a wrong schedule" in reply.stderr


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent:f", "cannot load 'absent:f' (ModuleNotFoundError"),
        ("Mine:papers", "has no attribute 'papers'"),
        ("Mine:NOT_A_FUNCTION", "is not a function"),
        ("Mine:", "not of the form module:function"),
        ("spectre", "did you mean 'spectra'"),
    ],
)
def test_a_wrong_name_is_refused_before_any_replay(spectra, in_folder, name, cause):
    assert cause in spectra("sweep", RUN, "--method", f"Mine:empty,{name}", status=2).stderr


def test_a_run_opens_where_its_scheduler_is_missing(spectra, in_folder):
    spectra("replay", RUN, "--method", "Mine:Papers", "--out", "run")
    Path("Mine.py").unlink()
    del sys.modules["Mine"]
    spectra("demand", "run")
    spectra("verify", "run/plans/step-000002.json", "--demand", "run", "--step", 0)
    spectra("replay", "run", "--method", "auto")
    error = spectra("replay", "run", status=2).stderr
    assert "cannot load 'Mine:Papers'" in error
    assert "--method auto" in error
