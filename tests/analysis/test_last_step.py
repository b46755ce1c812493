import json

import pytest

from spectra_torch.analysis.last_step import last_step_in_order
from spectra_torch.analysis.replay import Replay
from spectra_torch.config.flags import Overrides
from spectra_torch.importers.stored_runs import open_run
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.loop.verdict import Answer, JudgedPlan
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.summary import Totals
from tests.harness import exchange, pairs, write_run
from tests.timed_runs import NO_LIMITS


def test_a_live_run_is_judged_on_the_plan_that_was_really_sent(tmp_path, spectra):
    run, folder = write_run(tmp_path / "run", [exchange(pairs(2, {(0, 1): 1e9}))] * 6), RunFolder(tmp_path / "sent")
    spectra("replay", run, "--switches", 2, *NO_LIMITS, "--out", folder.path)
    traces, config = open_run(folder.path, Overrides())
    live = Totals(Replay(traces, config, OptionalFigures()).events())
    # 1 GB takes 10 ms on both switches, and 20 ms on a plan that leaves one out.
    plan = json.loads(folder.plan(5).read_text())
    plan["phases"][0]["switches"] = [[{"start_s": 0, "duration_s": 0.02, "permutation": [1, 0]}], []]
    folder.plan(5).write_text(json.dumps(plan))
    answer = Answer.of(last_step_in_order(folder, config, live), is_sent=True)
    assert answer.plan is JudgedPlan.SUM_AHEAD
    assert (answer.circuits_s, answer.in_order_s, answer.packet_s) == pytest.approx((0.02, 0.01, 0.01))
