"""Descriptions beside captures of small real jobs."""

from pathlib import Path

import numpy as np
import pytest

from tests.described.comparing import (
    TINY_MOE,
    assert_same_bytes,
    assert_same_order,
    described_calls,
    traced_calls,
    write_job,
)
from tests.harness import spectra_run

SCRIPT = Path(__file__).parent / "scripts" / "small_llama.py"
PLAIN = {"dtypes": {"parameters": "float32", "activations": "float32"}, "loss_chunks": 1}


def compare(tmp_path, spectra, rank_demand, job):
    for trace in (tmp_path / "real" / "trace").iterdir():
        rank, traced = traced_calls(trace)
        assert_same_bytes(described_calls(job, rank), traced)
    spectra("import", job, "--out", tmp_path / "described")
    real, described = (rank_demand(tmp_path / run, "--wire-model", "gloo")[2] for run in ("real", "described"))
    np.testing.assert_allclose(described, real, rtol=0.01)


@pytest.mark.slow
def test_tensor_pipeline_and_fsdp(tmp_path, spectra, rank_demand):
    spectra_run(tmp_path / "real", "--capture-only", SCRIPT, ranks=8)
    job = write_job(tmp_path, microbatches=3, parallelism={"tensor": 2, "pipeline": 2}, **PLAIN)
    compare(tmp_path, spectra, rank_demand, job)
    for trace in (tmp_path / "real" / "trace").iterdir():
        rank, traced = traced_calls(trace)
        assert_same_order(described_calls(job, rank), traced, 4096)


def test_experts_with_recorded_routing(tmp_path, spectra, rank_demand):
    np.save(tmp_path / "tokens.npy", [[[[14, 50], [4, 60]], [[40, 24], [30, 34]]]])
    spectra_run(tmp_path / "real", "--capture-only", SCRIPT, tmp_path / "tokens.npy", ranks=4)
    keys = {"ranks": 4, "parallelism": {"expert": 2}, "routing": {"file": "tokens.npy"}}
    compare(
        tmp_path, spectra, rank_demand, write_job(tmp_path, model=TINY_MOE | {"num_hidden_layers": 2}, **keys, **PLAIN)
    )
