"""Progress, summaries and charts in a terminal."""

import io
import re
from contextlib import redirect_stderr

import numpy as np
import pytest

from tests.harness import exchange, pairs, write_run


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("command", "label"),
    [
        ("plan run", "Planning"),
        ("export run --out t.json", "Replaying"),
        ("export p.json --out t.json", "Exporting"),
        ("verify p.json --demand run", "Verifying"),
        ("demand run", "Reading"),
    ],
)
def test_progress_is_shown_on_a_terminal(tmp_path, spectra, monkeypatch, command, label):
    run = write_run(tmp_path / "run", [exchange(np.ones((3, 3)))] * 3)
    assert "Planning" not in spectra("plan", run, "--out", tmp_path / "p.json").stderr
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TERM", "xterm")
    with redirect_stderr(Terminal()) as terminal:
        spectra(*command.split())
    assert label in terminal.getvalue()


def test_the_demand_of_a_long_run_is_summarised(tmp_path, spectra):
    steps = [exchange(pairs(2, {(0, 1): 1000 + 99_000 * (step == 7)})) for step in range(1000)]
    lines = spectra("demand", write_run(tmp_path / "long", steps)).stdout.splitlines()
    assert lines[:2] == ["1,000 steps: 1.1 MB between racks in all", "A step has from 1 kB (step 0) to 100 kB (step 7)"]
    assert "The mean step: 1.1 kB" in lines
    assert len(lines) < 12
    assert "step 7: 100 kB" in spectra("demand", tmp_path / "long", "--step", 7).stdout
    assert spectra("demand", write_run(tmp_path / "short", steps[:10])).stdout.count("between racks") == 10


def test_idle_pairs_are_not_among_the_heaviest(tmp_path, spectra):
    run = write_run(tmp_path, [exchange(pairs(17, {(3, 5): 1000})), exchange(pairs(17, {}))])
    text = spectra("demand", run).stdout
    assert [line.split() for line in text.splitlines() if "->" in line] == [["r3", "->", "r5", "1", "kB"]]
    assert "no pair sends anything" in text


def chart_of(spectra, tmp_path, sizes, delay):
    np.save(tmp_path / "m.npy", pairs(len(sizes) + 1, {(0, 1 + index): size for index, size in enumerate(sizes)}))
    text = spectra("plan", tmp_path / "m.npy", "--switches", 1, "--bandwidth", "8bps", "--delay", delay).stdout
    return text.split("|")[1], text


def test_slots_far_shorter_than_the_dark_time_each_leave_a_mark(tmp_path, spectra):
    row, text = chart_of(spectra, tmp_path, [1, 2, 3, 4, 5], "10000s")
    assert re.fullmatch("▏(·+▏){4}", row)
    assert "▏ a slot under" in text


def test_slots_that_share_a_column_are_marked_as_several(tmp_path, spectra):
    row, text = chart_of(spectra, tmp_path, [100_000, 1, 2, 3], "1s")
    assert (row.count("▓"), len(row.strip("▓").strip("█▒"))) == (1, 0)
    assert "▓ several slots" in text
