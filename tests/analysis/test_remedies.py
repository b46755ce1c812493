import re

from tests.harness import group, write_run


def test_the_ring_remedy_names_no_flag_that_would_move_gloos_groups(tmp_path, spectra):
    calls = [("all_reduce", group(range(16), backend, backend), 2**20, None, None) for backend in ("nccl", "gloo")]
    run = write_run(tmp_path, [[calls] * 16] * 4, [f"h{rank}" for rank in range(16)])
    spectra("report", run, "--switches", 1, "--delay", "10ms", "--window", "collective")
    page = (run / "report.html").read_text()
    row = re.search("NCCL_ALGO=Ring<small>.*?</tr>", page, re.DOTALL)[0]
    # Each ring takes 39.3 µs. gloo's runs the other way round, so the switch changes between them.
    assert "10.1 ms" in row
    assert "--wire-model" not in row
