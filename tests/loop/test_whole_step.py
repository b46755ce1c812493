"""The planner chooses by the whole step's time. Sizes are given as their time on one port of 400 Gbps."""

import numpy as np
import pytest

from tests.harness import ROOT, exchange, group, plans, rounds_of, write_run
from tests.naive_simulator import Call
from tests.random_jobs import random_job, random_timed_job
from tests.simulator.steps import write_programs

MS = 400e9 / 8 / 1000  # bytes
NO_LIMITS = ["--nic", "none", "--host-bandwidth", "none", "--latency", "none"]


@pytest.fixture
def settled(spectra):
    return lambda run, *flags: spectra("replay", run, "--json", "--window", "collective", *flags).json["steps"][4]


def shifted(ranks, rank, by, size, **clock):
    """An all-to-all in which each rank sends to the one so many places on."""
    splits = tuple(size * (other == ranks[(ranks.index(rank) + by) % len(ranks)]) for other in ranks)
    return Call("all_to_all", group(ranks, name=str(ranks[0])), size, splits=splits, **clock)


@pytest.mark.parametrize(("card", "changes", "step_ms"), [("400Gbps", 0, 80), ("none", 16, 40 + 8 * 0.1)])
def test_circuits_do_not_change_to_reach_a_rate_that_the_cards_cannot_send(settled, tmp_path, card, changes, step_ms):
    ranks = [0, 1, 2]
    calls = [[shifted(ranks, rank, 1 + turn % 2, 10 * MS, at_s=0.0) for turn in range(8)] for rank in ranks]
    run = write_programs(tmp_path, [(own, 0.0) for own in calls], None, steps=5)
    step = settled(run, *NO_LIMITS, "--nic", card, "--switches", 2, "--delay", "100us")
    assert (step["reconfigurations"], 1000 * step["step_on_circuits_s"]) == (changes, pytest.approx(step_ms, rel=1e-3))


def test_a_plans_slots_outlast_the_cards(spectra, tmp_path):
    run = write_run(tmp_path / "run", [exchange(10 * MS * (1 - np.eye(6)))] * 5)
    flags = ["--window", "collective", "--switches", 2, "--nic", "100Gbps", "--out", tmp_path / "out"]
    step = spectra("replay", run, "--json", *flags).json["steps"][4]
    # Each card sends 50 ms of a port's bytes at a quarter of its rate.
    assert [step["planned_s"], step["step_on_circuits_s"]] == pytest.approx([0.2, 0.2], rel=1e-3)
    assert step["bytes_without_circuit"] == 0


def test_a_long_call_keeps_its_circuit_while_others_change_theirs(settled, tmp_path):
    busy, changing = [0, 1], [2, 3, 4, 5]
    programs = [([shifted(busy, rank, 1, 180 * MS, at_s=0.0)], 0.0) for rank in busy]
    for rank in changing:
        programs.append(([shifted(changing, rank, 1 + k % 2, 10 * MS, at_s=0.02 * (k + 1)) for k in range(6)], 0.12))
    step = settled(write_programs(tmp_path, programs, None, steps=5), *NO_LIMITS, "--switches", 1, "--delay", "10us")
    assert step["step_on_packets_s"] == pytest.approx(0.18)
    assert step["step_on_circuits_s"] == pytest.approx(0.18, rel=1e-3)
    assert step["in_order_s"] > 0.23  # as a chain, the long call holds up all but the first of the others


def test_staggered_groups_with_more_peers_than_switches_need_no_catch_up(settled, tmp_path):
    programs = []
    for first, lag_s in ((0, 0.0), (5, 0.003)):
        members = group(range(first, first + 5), name=str(first))
        calls = [Call("all_to_all", members, 5 * MS, at_s=lag_s + 0.001 * turn) for turn in range(12)]
        programs += [(calls, lag_s + 0.012)] * 5
    step = settled(write_programs(tmp_path, programs, None, steps=5), *NO_LIMITS, "--switches", 1, "--delay", "1us")
    assert (step["step_on_packets_s"], step["bytes_without_circuit"]) == (pytest.approx(0.003 + 12 * 0.005), 0)
    assert step["step_on_circuits_s"] < 1.1 * step["step_on_packets_s"]


@pytest.mark.parametrize("seed", [104, 164])
def test_calls_that_dark_time_puts_out_of_order_need_no_catch_up(settled, tmp_path, seed):
    """In these jobs a call comes after its round's phase, however the step is cut into rounds."""
    programs, site = random_timed_job(np.random.default_rng(seed), alike=False)
    flags = ["--switches", 3, "--delay", "15ms", "--nic", "none", "--latency", "none"]
    assert settled(write_programs(tmp_path, programs, site.hosts), *flags)["bytes_without_circuit"] == 0


def test_a_faster_port_is_faster_though_the_blind_circuits_would_do(settled, tmp_path):
    """Each step is so short that leaving the blind circuits would never repay the dark time."""
    run = write_run(tmp_path, [exchange(1e7 * np.roll(np.eye(6), 5, axis=1))] * 5)
    for gbps in (200, 400):
        step = settled(run, *NO_LIMITS, "--switches", 3, "--delay", "15ms", "--bandwidth", f"{gbps}Gbps")
        assert step["step_on_circuits_s"] == step["completion_s"] == pytest.approx(1e7 * 8 / (3 * gbps * 1e9))


@pytest.mark.parametrize("shift", range(1, 6))
def test_the_blind_circuits_go_though_the_traffic_begins_late(spectra, tmp_path, shift):
    ring = 1e7 * np.roll(np.eye(6), shift, axis=1)
    run = write_run(tmp_path, [exchange(0 * ring)] * 2 + [exchange(ring)] * 6)
    flags = [*NO_LIMITS, "--window", "collective", "--switches", 3, "--delay", "15ms"]
    step = spectra("replay", run, "--json", *flags).json["steps"][-1]
    assert step["step_on_circuits_s"] == pytest.approx(1e7 * 8 / (3 * 400e9))


@pytest.mark.parametrize("seed", range(4))
def test_hindsight_is_never_slower_than_a_plan_made_ahead(spectra, tmp_path, seed):
    rng = np.random.default_rng(seed)
    steps = [rounds_of(*rng.uniform(1e7, 3e7, (3, 6, 6)).round()) for _ in range(5)]
    run = write_run(tmp_path, steps if seed % 2 else [random_job(rng)[0]] * 5)
    for window in ("iteration", "collective"):
        flags = ["--window", window, "--switches", 2, "--delay", "1ms", "--max-hops", 1 + 2 * (seed // 2)]
        for step in spectra("replay", run, "--json", *flags).json["steps"][2:]:
            assert step["hindsight_s"] <= step["completion_s"]
            if window == "iteration" and not step["bytes_without_circuit"]:
                assert step["step_on_circuits_s"] <= step["step_on_sent_plan_s"]


def test_a_pipelines_plan_needs_no_catch_up_and_passes_verify(spectra, tmp_path):
    run, out = ROOT / "tests/fixtures/job-0.2.0", tmp_path / "out"
    step = spectra("replay", run, "--json", "--window", "collective", "--delay", "1ms", "--out", out).json["steps"][4]
    parts_s = [step["compute_s"], step["bubble_s"], *step["exposed_s"].values()]
    assert (sum(parts_s), step["bytes_without_circuit"]) == (pytest.approx(step["step_on_packets_s"]), 0)
    assert len(plans(out)["step-000004.json"]["phases"]) == step["phases"]
    spectra("plan", run, "--window", "collective", "--delay", "1ms", "--out", tmp_path / "plan.json")
    spectra("verify", tmp_path / "plan.json", "--demand", run)


def test_the_first_of_two_groups_to_finish_does_not_cut_the_others_slots_short(settled, tmp_path):
    programs = []
    for first, size in ((0, 9 * MS), (4, 10 * MS)):
        members = group(range(first, first + 4), name=str(first))
        programs += [([Call("all_to_all", members, 4 * size)] * 4, None)] * 4
    step = settled(write_programs(tmp_path, programs, None, steps=5), *NO_LIMITS, "--switches", 1, "--delay", "1ms")
    # The slower group has three slots of 10 ms in each call. All but the first of a call need a change.
    assert (step["step_on_circuits_s"], step["bytes_without_circuit"]) == (pytest.approx(4 * 0.032), 0)
