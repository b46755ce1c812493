"""Held phases on the mock, at one byte a second with δ = 1 s, against times worked out by hand."""

import json

import jsonschema
import numpy as np
import pytest
import yaml

from spectra_torch import Plan
from spectra_torch.fabric import BackendError, MockFabric
from tests.fabric.servers import Polatis, Site, polatis_backend
from tests.harness import ROOT, pairs

RING, BACK = [1, 2, 3, 0], [3, 0, 1, 2]
SPLIT = [{"path": [0, 1, 2], "share": 0.75}, {"path": [0, 3, 2], "share": 0.25}]


@pytest.fixture
def held(tmp_path):
    def write(routes, permutations=(RING, BACK), **more):
        phase = {"switches": [[{"start_s": 0, "duration_s": 9, "permutation": each}] for each in permutations]}
        plan = {"format": 2, "step": 0, "based_on_step": None, "racks": ["r0", "r1", "r2", "r3"]}
        plan |= {"port_bandwidth_bps": 8, "reconfiguration_delay_s": 1, "phases": [phase | {"routes": routes}], **more}
        (tmp_path / "p.json").write_text(json.dumps(plan))
        return tmp_path / "p.json"

    return write


def test_a_relayed_byte_loads_every_link_of_its_path(held):
    outcome = MockFabric(2, 8, 1).play(Plan.load(held(SPLIT)), pairs(4, {(0, 2): 8, (1, 2): 3}))
    assert (outcome.completion_s, outcome.on_plan.sum()) == (6 + 3, 11)


def test_parallel_circuits_add_up(held):
    assert MockFabric(2, 8, 1).play(Plan.load(held([], [RING, RING])), pairs(4, {(0, 1): 8})).completion_s == 4


@pytest.mark.parametrize(("fallback_bps", "time_s", "on_fallback"), [(None, 8 + 2, 0), (4, 16, 8)])
def test_an_unlisted_pair_takes_its_circuit_or_packets_or_a_shortest_path(held, fallback_bps, time_s, on_fallback):
    fabric = MockFabric(1, 8, 1, fallback_bps)
    outcome = fabric.play(Plan.load(held([], [RING])), pairs(4, {(0, 3): 8, (1, 2): 2}))
    assert (outcome.completion_s, outcome.on_fallback.sum(), outcome.on_catch_up.sum()) == (time_s, on_fallback, 0)


def test_the_packet_network_works_alongside(held):
    routes = [{"path": [0, 1, 2], "share": 0.8}, {"path": [0, 2], "share": 0.2, "fallback": True}]
    outcome = MockFabric(2, 8, 1, 2).play(Plan.load(held(routes)), pairs(4, {(0, 2): 10}))
    assert (outcome.completion_s, outcome.on_fallback.sum()) == pytest.approx((8, 2))
    with pytest.raises(BackendError, match="no fallback_bandwidth"):
        MockFabric(2, 8, 1).stage(Plan.load(held(routes)))


def test_routes_over_a_failed_switch_are_done_without(held):
    fabric = MockFabric(2, 8, 1)
    fabric.set_failed({0: "test"})
    outcome = fabric.play(Plan.load(held(SPLIT)), pairs(4, {(0, 2): 8, (0, 1): 1}))
    assert (outcome.completion_s, outcome.on_catch_up.sum()) == (8 + 1, 0)


def test_a_pair_with_no_way_at_all_is_caught_up(held):
    outcome = MockFabric(1, 8, 1).play(Plan.load(held([], [[1, 0, 3, 2]])), pairs(4, {(0, 1): 2, (0, 2): 5}))
    assert (outcome.completion_s, outcome.on_catch_up.sum()) == (2 + 1 + 5, 5)


@pytest.mark.parametrize(
    ("routes", "more", "cause"),
    [
        ([{"path": [0, 2], "share": 1}], {}, "no circuit joins r0 -> r2"),
        (SPLIT[:1], {}, "add up to 0.75"),
        ([{"path": [0, 1, 0, 3], "share": 1}], {}, "different racks"),
        ([{"path": [0, 4], "share": 1}], {}, "from 0 to 3"),
        ([{"path": [], "share": 1}], {}, "two or more"),
        ([SPLIT[0] | {"share": 2}, SPLIT[1] | {"share": -1}], {}, "from 0 to 1"),
        ([{"path": [0, 1, 2], "share": 1, "fallback": True}], {}, "only a sender and a receiver"),
        (SPLIT, {"format": 1}, "must have format 2"),
    ],
)
def test_unsound_routes_fail(held, spectra, routes, more, cause):
    assert cause in spectra("verify", held(routes, **more), status=1).stdout


def test_verify_checks_hops_and_cover(held, spectra, tmp_path):
    plan = held(SPLIT)
    jsonschema.validate(json.loads(plan.read_text()), json.loads((ROOT / "spectra_torch/plan.schema.json").read_text()))
    np.save(tmp_path / "m.npy", pairs(4, {(0, 2): 12}))
    assert "Lower bound 6 s" in spectra("verify", plan, "--demand", tmp_path / "m.npy").stdout
    assert "needs 9.09 s" in spectra("verify", plan, "--demand", tmp_path / "m.npy", "--scale", 1.01, status=1).stdout
    assert "max_hops is 1" in spectra("verify", plan, "--max-hops", 1, status=1).stdout
    spectra("export", plan, "--out", tmp_path / "t.json")
    assert "r0 -> r1 -> r2: 75.0%" in (tmp_path / "t.json").read_text()


def test_backends_take_routes_or_say_why_not(held, spectra, serve, tmp_path):
    def apply(backend, status=0):
        fabric = {"switches": 2, "port_bandwidth": "8bps", "reconfiguration_delay": "1s", "max_hops": 2}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"fabric": fabric | {"backend": backend}}))
        return spectra("apply", plan, "--config", tmp_path / "c.yaml", status=status)

    plan, site, devices = held(SPLIT), serve(Site), [serve(Polatis), serve(Polatis)]
    plan.write_text(plan.read_text().replace('"duration_s": 9', '"duration_s": 0.1'))
    assert "routes_url" in apply(polatis_backend(devices), status=1).stderr
    assert devices[0].requests == []
    assert "routes_url" in spectra("run", "--config", tmp_path / "c.yaml", "x.py", status=2).stderr
    apply(site.backend())
    apply(polatis_backend(devices, routes_url=f"{site.url}/routes", routes_token_env="TEST_SECRET"))
    assert [(path, json.loads(body)["phases"][0]["routes"]) for _, path, _, body, _ in site.requests] == [
        ("/plans", SPLIT),
        ("/routes", SPLIT),
    ]
    assert devices[0].up() == {1: 11, 2: 10, 3: 9, 4: 12, 8: 16}
