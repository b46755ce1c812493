import json

import pytest
import yaml

from tests.fabric.servers import Site
from tests.harness import spectra_run, summary, warnings

FAILS_LATER = """
from pathlib import Path
from spectra_torch import schedule

def mine(demand, switches, delay):
    if Path("run/plans/step-000003.json").exists():
        raise KeyError("tired")
    return schedule(demand, switches, delay, "spectra")
"""
# Each step's traffic is new, so that no schedule comes from a cache.
GROWING = """
import time
import torch
import torch.distributed as dist

dist.init_process_group("gloo")
optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.1)
for step in range(8):
    dist.all_reduce(torch.zeros(100 * 2**step))
    time.sleep(0.05)
    optimizer.step()
dist.destroy_process_group()
"""


@pytest.mark.parametrize(("window", "lead"), [("iteration", 2), ("collective", 1)])
def test_auto_takes_over_from_a_scheduler_that_fails(tmp_path, serve, window, lead):
    site = serve(Site)
    (tmp_path / "tiring.py").write_text(FAILS_LATER)
    (tmp_path / "growing.py").write_text(GROWING)
    planner = {"method": "tiring:mine", "window": window, "lead": lead}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"planner": planner, "fabric": {"backend": site.backend()}}))
    result = spectra_run(tmp_path / "run", "--config", "c.yaml", "growing.py", cwd=tmp_path)

    (told,) = [line for line in warnings(result) if "auto takes over" in line]
    assert "the scheduler tiring:mine raised KeyError: 'tired'" in told
    sent = [json.loads(body) for _, _, _, body, _ in site.requests]
    assert [plan["step"] for plan in sent] == list(range(8 + lead))
    assert [plan["method"] for plan in sent[lead:]] == ["tiring:mine"] * (4 - lead) + ["auto"] * (4 + lead)
    scored = [step["step"] for step in summary(tmp_path / "run")["steps"]]
    assert 3 not in scored
    assert {4, 5, 6, 7} <= set(scored)
