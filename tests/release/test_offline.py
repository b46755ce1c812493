"""The offline commands. `make test-python3.10` runs these on the oldest Python, with no torch."""

import importlib
import pkgutil

import pytest

import spectra_torch
from tests.harness import ROOT


def test_every_module_compiles_and_each_that_needs_no_torch_imports():
    for path in (ROOT / "spectra_torch").rglob("*.py"):
        compile(path.read_bytes(), path, "exec")
    imported = set()
    for module in pkgutil.walk_packages(spectra_torch.__path__, "spectra_torch."):
        if module.name != "spectra_torch.__main__":
            try:
                imported.add(importlib.import_module(module.name).__name__)
            except ModuleNotFoundError as error:
                assert error.name == "torch", module.name
    assert {f"spectra_torch.{name}" for name in ("cli.main", "importers", "report", "scheduling")} <= imported


def test_a_table_is_imported_planned_verified_replayed_swept_and_reported(tmp_path, spectra):
    # One switch takes 4 s for a to b, is dark for 1 s, and takes 2 s for a to c.
    (tmp_path / "demand.csv").write_text("from/to,a,b,c\na,0,4000,2000\nb,0,0,0\nc,0,0,0\n")
    run, plan, fabric = tmp_path / "run", tmp_path / "plan.json", ["--switches", 1, "--bandwidth", "1kB/s"]
    spectra("import", tmp_path / "demand.csv", "--out", run)
    spectra("plan", run, *fabric, "--delay", "1s", "--out", plan)
    assert spectra_torch.Plan.load(plan).duration_s == pytest.approx(7)
    spectra("verify", plan, "--demand", run, *fabric, "--delay", "1s")
    (step,) = spectra("replay", run, *fabric, "--delay", "1s", "--json").json["steps"]
    assert (step["bytes"], step["hindsight_s"]) == (6000, pytest.approx(7))
    rows = spectra("sweep", run, *fabric, "--delay", "1s,3s", "--json").json["results"]
    assert [row["hindsight_s"] for row in rows] == pytest.approx([7, 9])
    spectra("report", run, *fabric, "--delay", "1s")
    assert "7 s" in (run / "report.html").read_text()
