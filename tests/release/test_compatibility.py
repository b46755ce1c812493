"""A program written against a release keeps working: nothing that it could use may go or change its meaning."""

import json

import pytest

from tests.harness import JOBS, ROOT, spectra_run, summary
from tests.release import surface

RELEASED = json.loads((ROOT / "tests/fixtures/surface-0.1.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["python_names"])
def test_names_and_signatures(name):
    released, now = RELEASED["python_names"][name], surface.python_names()[name]
    if released is not None:
        by_position = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position
        assert [parameter for parameter in released if parameter not in now] == []
        assert [parameter for parameter in now if parameter not in released and parameter[2] == "required"] == []


def test_flags():
    now = surface.flags()
    assert {flag: now.get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]
    released_commands = {flag.split()[0] for flag in RELEASED["flags"]}
    new = [flag for flag in now if flag not in RELEASED["flags"] and flag.split()[0] in released_commands]
    assert [flag for flag in new if now[flag]["required"]] == []


def test_config_keys_and_their_defaults():
    now = surface.config_keys()
    assert {key: now.get(key, "gone") for key in RELEASED["config_keys"]} == RELEASED["config_keys"]


def test_keys_of_offline_outputs():
    assert set(RELEASED["output_keys"]) - set(surface.output_keys()) == set()
    assert surface.sweep_columns()[: len(RELEASED["sweep_columns"])] == RELEASED["sweep_columns"]


def test_keys_of_a_live_summary_and_journal(tmp_path):
    def journal_keys(run):
        return surface.key_paths([json.loads(line) for line in (run / "journal.jsonl").read_text().splitlines()])

    spectra_run(tmp_path, "--switches=2", JOBS / "by_hand.py", ranks=4)
    assert surface.key_paths(summary(surface.RUN)) - surface.key_paths(summary(tmp_path)) == set()
    assert journal_keys(surface.RUN) - journal_keys(tmp_path) == set()


def test_the_order_of_a_sweeps_rows(spectra):
    rows = spectra("sweep", surface.RUN, "--delay", "1us,1ms", "--bandwidth", "1Gbps,2Gbps", "--json").json["results"]
    fabrics = [(row["port_bandwidth_bps"], row["reconfiguration_delay_s"]) for row in rows]
    assert fabrics == [(1e9, 1e-6), (1e9, 1e-3), (2e9, 1e-6), (2e9, 1e-3)]
