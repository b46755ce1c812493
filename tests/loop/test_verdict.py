import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest

from spectra_torch.loop.verdict import Answer, Verdict
from spectra_torch.runs.events import JobDescribed, StepScored
from spectra_torch.runs.summary import Totals
from tests.harness import exchange, pairs, rounds_of, with_keys, write_run

ANSWER = Answer(
    circuits_s=0.221, packet_s=0.19, round_robin_s=1, step_s=1.3, with_hindsight=False, traffic_is_missing=False
)
# On one switch with δ = 15 ms, that is 2 + 15 + 2 ms against 4 ms.
STEP = rounds_of(pairs(3, {(0, 1): 1e8}), pairs(3, {(0, 2): 1e8}))
FLAGS = ["--switches", 1, "--delay", "15ms"]


def test_the_cost_is_put_beside_the_step():
    assert ANSWER.cost_sentence() == "That adds at most 31 ms (2.4%) to a step of 1.3 s"
    assert "31 ms to a step (1.16 times the packet network's time)" in replace(ANSWER, step_s=None).cost_sentence()


def test_an_emulated_step_is_judged_without_the_emulated_fabrics_time():
    job = JobDescribed(2, ("a", "b"), "", "auto", "collective", estimated=False, emulated=True)
    times = dict.fromkeys(["planned_s", "completion_s", "hindsight_s", "lower_bound_s", "measured_s"], 1.1)
    times |= dict.fromkeys(["packet_s", "packet_in_order_s", "round_robin_s", "round_robin_in_order_s"], 0.1)
    step = StepScored(
        step=4, based_on_step=2, bytes=1, bytes_on_plan=1, reconfigurations=1, phases=1, step_s=1.2, **times
    )
    assert Answer.of(Totals([job, step])).cost_sentence() == "That adds at most 1 s (500%) to a step of 200 ms"


def test_a_replay_of_an_emulated_run_judges_it_by_the_same_step(tmp_path, spectra):
    run = with_keys(write_run(tmp_path, [STEP] * 6), lambda step: {"duration_s": 0.1})
    (run / "config.yaml").write_text("fabric: {backend: {type: emulated}}")
    assert "the step's own duration is not known" in spectra("replay", run, *FLAGS).stdout
    steps = spectra("replay", run, *FLAGS, "--json").json["steps"]
    (run / "journal.jsonl").write_text("".join(json.dumps(step | {"measured_s": 0.074}) + "\n" for step in steps))
    # 26 ms off the fabric, and 4 ms on the packet network.
    assert "adds at most 15 ms (50%) to a step of 30 ms" in spectra("replay", run, *FLAGS).stdout
    assert "The step itself takes 30 ms." in spectra("sweep", run, *FLAGS).stdout


@pytest.mark.parametrize(
    ("circuits_s", "step_s", "verdict"),
    [
        (1.49, 10, Verdict.SUITS),
        (1.51, 10, Verdict.AT_A_PRICE),
        (3.49, 10, Verdict.AT_A_PRICE),
        (3.51, 10, Verdict.DOES_NOT_PAY),
        (1.24, None, Verdict.SUITS),
        (1.26, None, Verdict.AT_A_PRICE),
        (1.99, None, Verdict.AT_A_PRICE),
        (2.01, None, Verdict.DOES_NOT_PAY),
    ],
)
def test_thresholds(circuits_s, step_s, verdict):
    answer = replace(ANSWER, circuits_s=circuits_s, packet_s=1, step_s=step_s)
    assert answer.verdict is verdict
    assert replace(answer, traffic_is_missing=True).verdict is Verdict.WITHHELD


@pytest.mark.parametrize(("round_robin_s", "words"), [(0.1, "do better"), (0.27, "about as well"), (0.28, None)])
def test_a_round_robin_that_is_good_enough_is_named(round_robin_s, words):
    remark = replace(ANSWER, round_robin_s=round_robin_s).about_round_robin()
    assert words in remark if words else remark is None


@pytest.mark.parametrize("window", ["iteration", "collective"])
def test_the_summary_and_the_sweep_lead_with_the_time_in_order(tmp_path, spectra, window):
    run = with_keys(write_run(tmp_path, [STEP] * 6), lambda step: {"duration_s": 0.1})
    text = spectra("replay", run, *FLAGS, "--window", window).stdout
    in_order, cost, verdict = text.splitlines()[1:4]
    assert "19 ms a step on these circuits" in in_order
    assert "4 ms on an ideal packet network" in in_order
    assert ("with hindsight" in in_order) == (window == "iteration")
    assert "adds at most 15 ms (15%) to a step of 100 ms" in cost
    assert "at a price" in verdict
    assert "holds only if all of a step's bytes are ready at its start" in text
    assert ("--window collective would give 19 ms" in text) == (window == "iteration")
    row = spectra("sweep", run, *FLAGS, "--window", window).stdout.splitlines()[1]
    assert " ".join(row.replace("*", "").split()[8:18]) == "19 ms 4 ms 15 ms (15%) at a price"


@pytest.mark.parametrize(
    "keys",
    [{"unsized": {"allreduce_": 1}}, {"order_lost": True}, {"bypassed_by": ["deep_ep"]}, "rank", "note"],
    ids=str,
)
def test_no_verdict_is_given_when_traffic_is_missing(tmp_path, spectra, keys):
    run = write_run(tmp_path, [STEP] * 6)
    assert "do not pay" in spectra("replay", run, *FLAGS).stdout
    trace = run / "trace/rank-00002.jsonl"
    if keys == "rank":
        trace.unlink()
    elif keys == "note":
        trace.write_text(trace.read_text().replace('"host":', '"notes":["MISSING: 3 kernels"],"host":'))
    else:
        with_keys(run, lambda step: keys)
    text = spectra("replay", run, *FLAGS).stdout
    assert "No verdict" in text
    assert "do not pay" not in text
    assert spectra("sweep", run, *FLAGS, "--json").json["results"][0]["verdict"] == "withheld"


def test_a_job_with_no_traffic_says_so(tmp_path, spectra):
    assert "No traffic crosses racks" in spectra("replay", write_run(tmp_path, [exchange(np.eye(2))] * 4)).stdout


def test_a_run_too_short_to_plan_ahead_shows_hindsight_everywhere(tmp_path, spectra):
    run = write_run(tmp_path / "run", [STEP, STEP, exchange(pairs(3, {(0, 1): 4}))])
    with_keys(run, lambda step: {"partial": step == 2})
    flags = [run, *FLAGS, "--window", "collective"]
    replayed, swept = spectra("replay", *flags, "--json"), spectra("sweep", *flags, "--csv")
    exported = spectra("export", *flags, "--out", tmp_path / "t.json")
    texts = [spectra(command, *flags).stdout for command in ("replay", "sweep")]
    for said in (*texts, replayed.stdout, swept.stderr, exported.stderr):
        assert "too short to plan ahead" in said
    assert all("19 ms" in text for text in texts)
    assert replayed.json["totals"]["mean"]["completion_s"] == pytest.approx(0.019)
    (row,) = csv.DictReader(io.StringIO(swept.stdout))
    assert (float(row["completion_s"]), row["with_hindsight"]) == (pytest.approx(0.019), "True")
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    assert [event["dur"] for event in events if event["name"] == "step 1"] == [19_000]


def test_a_summed_plan_says_what_order_would_cost(tmp_path, spectra):
    np.save(tmp_path / "m.npy", [[pairs(3, {(0, 1): 1e8}), pairs(3, {(0, 2): 1e8})] * 10])
    text = spectra("plan", tmp_path / "m.npy", "--switches", 1, "--delay", "2.1ms").stdout
    assert "42.1 ms by auto" in text
    assert "ready at its start; --window collective would give 79.9 ms" in text
