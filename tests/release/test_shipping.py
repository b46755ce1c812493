"""What a release promises: its public names, its stored files, and that it installs."""

import json
import re
import shutil
import sys

import pytest

import spectra_torch
import spectra_torch.fabric
from tests.harness import EXAMPLES, ROOT, finish, on_ranks, start_cold, summary

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"


def test_the_public_names_are_these_and_all_are_documented():
    top = "InputError Plan Plugin Predictor Schedule Slot attach attach_on_init lower_bound"
    top += " paper_bound paper_workload schedule schedule_faults"
    fabric = "Backend BackendConformance BackendError BackendSettings MockFabric Outcome"
    # Prose that happens to use the same word does not count.
    manual = (ROOT / "docs/python-api.md").read_text()
    code_and_headings = [*manual.split("`")[1::2], *(line for line in manual.splitlines() if line.startswith("#"))]
    documented = set(re.findall(r"\w+", " ".join(code_and_headings)))
    for package, names in ((spectra_torch, top), (spectra_torch.fabric, fabric)):
        assert sorted(package.__all__) == names.split()
        assert all(hasattr(package, name) for name in package.__all__)
        assert set(package.__all__) - documented == set()


def test_a_run_of_format_1_opens_whole(spectra, rank_demand, tmp_path):
    sent = rank_demand(FORMAT_1)
    assert (len(sent), sent[0, 3].tolist(), sent[-1].sum()) == (7, [60, 220, 60, 0], 12)
    assert spectra("replay", FORMAT_1, "--json").json["fabric"].startswith("2 switches")
    spectra("verify", FORMAT_1 / "plans/step-000002.json", "--demand", FORMAT_1, "--step", 0)
    spectra("report", FORMAT_1, "--out", tmp_path / "page.html")
    on_time = summary(FORMAT_1)["totals"]["plans_on_time"]
    assert f"<b>{on_time} of 2</b>" in (tmp_path / "page.html").read_text()


def test_a_described_run_of_format_1_opens_whole(spectra, rank_demand):
    run = ROOT / "tests" / "fixtures" / "job-format-1"
    # Rank 0 routes 16 of its 64 tokens to itself and 48 to rank 1, which routes 32 back. A token is 128 bytes.
    tokens = 2 * (48 + 32) * 128
    assert rank_demand(run, "--op", "all_to_all")[:, 0, 1].tolist() == [tokens + 32] * 3
    assert spectra("replay", run, "--json").json["described"]


@pytest.mark.parametrize(("words", "unwanted"), [(["--help"], "numpy"), (["replay", FORMAT_1], "torch")])
def test_commands_import_only_what_they_need(words, unwanted):
    imports = finish(start_cold([sys.executable, "-X", "importtime", "-m", "spectra_torch", *words])).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert unwanted not in loaded


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / name).exists(), (page, name)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)$", (page.parent / name).read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page, anchor)


@pytest.mark.install
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_when_installed_outside_the_checkout(tmp_path, source):
    def run(*words):
        return finish(start_cold(words, {"PYTHONPATH": ""}, cwd=tmp_path)).stdout

    pip, spectra = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/spectra"
    run(sys.executable, "-m", "venv", "venv")
    run(pip, "install", "--quiet", "--requirement", ROOT / "constraints.txt")
    if source == "wheel":
        run(pip, "wheel", "--quiet", "--no-deps", ROOT)
    run(pip, "install", "--quiet", next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"))
    assert list(tmp_path.glob("venv/lib/*/site-packages/spectra_torch/py.typed"))
    shutil.copy(EXAMPLES / "ddp.py", tmp_path)
    run(spectra, "run", "--out", "run", *on_ranks(2), "ddp.py", "--steps", 6)
    assert (
        len(json.loads(run(spectra, "replay", "run", "--json"))["steps"])
        == len(summary(tmp_path / "run")["steps"])
        == 6
    )
    run(spectra, "report", "run")
    assert "drawHeatmap" in (tmp_path / "run/report.html").read_text()
