import json
import re

from tests.harness import exchange, group, pairs, write_run
from tests.timed_runs import NO_LIMITS, overlapped_run


def test_the_ring_remedy_names_no_flag_that_would_move_gloos_groups(tmp_path, spectra):
    calls = [("all_reduce", group(range(16), backend, backend), 2**20, None, None) for backend in ("nccl", "gloo")]
    run = write_run(tmp_path, [[calls] * 16] * 4, [f"h{rank}" for rank in range(16)])
    spectra("report", run, "--switches", 1, "--delay", "10ms", "--window", "collective", *NO_LIMITS)
    page = (run / "report.html").read_text()
    row = re.search("NCCL_ALGO=Ring<small>.*?</tr>", page, re.DOTALL)[0]
    # Each ring takes 39.3 µs. gloo's runs the other way round, so the switch changes between them.
    assert "10.1 ms" in row
    assert "--wire-model" not in row


def outages(path, *switches):
    path.write_text(
        json.dumps({"fabric": {"backend": {"outages": [{"switch": each, "from_step": 0} for each in switches]}}})
    )
    return ["--config", path, *NO_LIMITS]


def test_the_chart_the_remedies_and_a_plan_know_of_failed_switches(tmp_path, spectra):
    # 600 MB takes 12 ms on one circuit. Two switches have failed, so a fabric of two has no line.
    run = write_run(tmp_path / "run", [exchange(pairs(2, {(0, 1): 6e8}))] * 5)
    spectra("report", run, *outages(tmp_path / "c.yaml", 0, 1))
    page = (run / "report.html").read_text()
    lines = json.loads(re.search('id="data"[^>]*>(.*?)</script>', page)[1])["againstDelay"]["lines"]
    assert {line["switches"]: round(1000 * line["times"][0], 6) for line in lines} == {4: 6, 8: 2}
    assert "--switches 8 would save 4 ms" in page
    assert "6 ms a step on these circuits" in spectra("plan", run, *outages(tmp_path / "c.yaml", 0, 1)).stdout


def test_the_ring_advice_knows_of_failed_switches(tmp_path, spectra):
    calls = [("all_reduce", group(range(16)), 2**20, None, None)]
    run = write_run(tmp_path / "run", [[calls] * 16] * 4, [f"h{rank}" for rank in range(16)])
    # A ring sends 2 x 15/16 MiB on each link, which is 39.3 µs on the one circuit that is left.
    assert "39.3 µs with hindsight" in spectra("replay", run, *outages(tmp_path / "c.yaml", 0, 1, 2)).stderr
    assert "NCCL_ALGO=Ring would" not in spectra("replay", run, *outages(tmp_path / "c.yaml", 0, 1, 2, 3)).stderr


def test_a_sweep_takes_lists_of_cluster_limits(tmp_path, spectra):
    flags = ["--switches", 1, "--nic", "100Gbps,none", "--latency", "0,1ms", "--json"]
    rows = spectra("sweep", overlapped_run(tmp_path), *flags).json["results"]
    steps_ms = {(row["nic_bandwidth_bps"], row["latency_s"]): round(1000 * row["step_on_packets_s"], 6) for row in rows}
    assert steps_ms == {(100e9, 0): 180, (100e9, 1e-3): 182, (None, 0): 120, (None, 1e-3): 122}
