"""A small run with a compute clock, whose step can be worked out by hand, and a reader of summaries."""

import json
import re

from tests.harness import group, write_run

NO_LIMITS = ["--nic", "none", "--host-bandwidth", "none", "--latency", "none"]


def overlapped_run(path, name="experts", steps=6):
    """Three ranks compute for 100 ms. At 40 ms rank 0 sends 10 ms of data to rank 1, and at 70 ms as much to rank 2.

    Both calls block, so on one port of 400 Gbps the step takes 120 ms on packets. One switch changes before each call.
    """
    everyone = group(range(3), name=name)
    sends = [(0, 500_000_000, 0), (0, 0, 500_000_000)]
    calls = [[("all_to_all", everyone, sum(row), None, row) for row in own] for own in (sends, *[[(0, 0, 0)] * 2] * 2)]
    for trace in (write_run(path, [calls] * steps) / "trace").iterdir():
        header, *lines = map(json.loads, trace.read_text().splitlines())
        for line in lines:
            line["compute_s"] = 0.1
            for transfer, at_s in zip(line["transfers"], (0.04, 0.07), strict=True):
                transfer["at_s"] = at_s
        trace.write_text("".join(json.dumps(line) + "\n" for line in (header, *lines)))
    return path


def rows_of(text):
    """Returns the lines of a summary or a plan under each label, with single spaces."""
    title, *lines = text.split("\n\n")[0].splitlines()
    width = 18 if title.startswith("spectra:") else 12
    rows, label = {}, None
    for line in lines if title.startswith("spectra:") else (title, *lines):
        label = line[:width].strip() or label
        rows.setdefault(label, []).append(re.sub(" +", " ", line[width:].strip()))
    return rows
