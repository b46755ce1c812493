"""Two hosts, as network namespaces that this test makes, joined by a veth pair and by nothing else."""

import os
import shutil
import subprocess

import numpy as np
import pytest

from tests.harness import JOBS, SPECTRA, finish, losses, start, summary, warnings

ADDRESSES = {"alpha": "10.77.0.1", "beta": "10.77.0.2"}


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True, timeout=30)


@pytest.fixture
def namespaces():
    names, made = {host: f"spectra-{os.getpid()}-{host}" for host in ADDRESSES}, []
    try:
        try:
            for name in names.values():
                ip("netns", "add", name)
                made.append(name)
            ip("link", "add", "wire", "netns", made[0], "type", "veth", "peer", "name", "wire", "netns", made[1])
            ip("netns", "exec", made[0], shutil.which("unshare") or "unshare", "--uts", "hostname", "probe")
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"network and host-name namespaces are not allowed here: {error}")
        for host, name in names.items():
            ip("-n", name, "address", "add", f"{ADDRESSES[host]}/24", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
        yield names
    finally:
        for name in made:
            ip("netns", "delete", name)


@pytest.mark.slow
def test_two_hosts_without_a_shared_folder(namespaces, tmp_path, spectra):
    (tmp_path / "c.yaml").write_text("topology: {racks: {east: alpha, west: beta}}")
    jobs = []
    for index, (host, namespace) in enumerate(namespaces.items()):
        enter = ["ip", "netns", "exec", namespace, "unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
        meeting = ["--nnodes", 2, "--node-rank", index, "--nproc-per-node", 2, "--master-addr", ADDRESSES["alpha"]]
        ours = ["run", "--config", tmp_path / "c.yaml", "--out", tmp_path / host]
        jobs.append(
            start(
                [*enter, *SPECTRA, *ours, *meeting, JOBS / "ends_badly.py", "cut", 60], {"GLOO_SOCKET_IFNAME": "wire"}
            )
        )
    alpha, beta = [finish(job) for job in jobs]

    assert len(losses(alpha)) == 60
    assert sorted(path.name for path in (tmp_path / "beta").iterdir()) == ["config.yaml", "trace"]  # no controller
    live = summary(tmp_path / "alpha")
    assert (live["racks"], live["steps"][-1]["bytes"]) == (["east", "west"], 1600)
    assert ["has no record from rank 3" in line for line in warnings(alpha) + warnings(beta)] == [True]
    assert live["missed"]["steps not sent to the controller"] > 0

    spectra("import", tmp_path / "alpha", tmp_path / "beta", "--out", tmp_path / "whole")
    merged = spectra("demand", tmp_path / "whole", "--json").json
    assert np.array([step["bytes"] for step in merged["steps"]]).tolist() == [[[0, 800], [800, 0]]] * 60
