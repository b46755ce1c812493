"""Held circuits with relaying, and circuits beside a packet network: at δ = 15 ms, in order, planned two steps ahead.

Name the parts to run (routing, hybrid, fallback, shares, speed, steady), or none for all.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
from numpy.random import Generator

from benchmarks.routing import replay_series, routing_rounds
from benchmarks.targets import Targets
from spectra_torch.arrays import Floats
from spectra_torch.config.loading import load_config
from spectra_torch.demand.matrix import Demand
from spectra_torch.demand.rounds import Round, Rounds
from spectra_torch.loop.warming import warm_up_for
from spectra_torch.plan.format import Plan
from spectra_torch.planner.forecast import Forecast
from spectra_torch.planner.planner import Planner
from spectra_torch.planner.schedules import RoundScheduler
from spectra_torch.records.transfers import Collective
from tests.exact_routes import best_table_time

MEMS = {"delay": "15ms", "window": "collective"}
BYTES_A_SECOND = 50e9


def hybrid_step(rng: Generator, n: int = 64, switches: int = 4, block: int = 8) -> Floats:
    """Bytes [round, n, n], on shuffled racks: 12 dispatches and their combines within blocks, which take 2 ms each
    on packets, and then a ring across the blocks, which takes 15 ms.
    """
    rounds = np.zeros((25, n, n))
    for layer in range(12):
        for first in range(0, n, block):
            taste = rng.lognormal(0, 0.4, block) * rng.lognormal(0, 0.1, (block, block))
            sent = taste / taste.sum(axis=1, keepdims=True) * (1 - np.eye(block))
            sent *= 2e-3 / max(sent.sum(axis=0).max(), sent.sum(axis=1).max())
            rounds[2 * layer, first : first + block, first : first + block] = sent
        rounds[2 * layer + 1] = rounds[2 * layer].T
    rounds[24] = 15e-3 * np.roll(np.eye(n), block, axis=1)
    order = rng.permutation(n)
    return rounds[:, order][:, :, order] * switches * BYTES_A_SECOND


def drifted(step: Floats, rng: Generator, deviation: float = 0.02) -> Floats:
    return step * rng.normal(1, deviation, step.shape)


def over_packets(figures: dict[str, Floats], key: str = "completion_s") -> float:
    return float(figures[key].sum() / figures["packet_s"].sum())


def routing(targets: Targets) -> None:
    series = routing_rounds()
    for switches, hops in [] if series is None else [(4, 3), (8, 2)]:
        for first, end in [(30, 151), (30, 70), (70, 110), (110, 151), (0, 30)]:
            got = replay_series(series[first:end], MEMS | {"switches": switches, "max_hops": hops})
            name = f"routing {first}-{end - 1}, {switches} switches, {hops} hops: over packets"
            targets.at_most(name, over_packets(got), 1.14) if first else targets.note(name, over_packets(got))
            targets.note("    steps that change circuits", np.count_nonzero(got["reconfigurations"][2:]))


def hybrid(targets: Targets) -> None:
    for seed in range(3):
        rng = np.random.default_rng(seed)
        step = hybrid_step(rng)
        series = np.array([drifted(step, rng) for _ in range(8)])
        targets.at_most(
            f"hybrid, seed {seed}, 3 hops", over_packets(replay_series(series, MEMS | {"max_hops": 3})), 1.9
        )
    targets.note("    on direct circuits", over_packets(replay_series(series, MEMS)))


def fallback(targets: Targets) -> None:
    series = routing_rounds()
    for rate in [] if series is None else ["400Gbps", "100Gbps", "1600Gbps"]:
        got = replay_series(series[30:70], MEMS | {"fallback": rate})
        fabric = load_config(None, {"fallback": rate}).fabric
        alone_s = got["packet_s"] * fabric.capacity_bps(4) / fabric.fallback_bandwidth_bps
        name, ratio = f"routing beside {rate}, no relaying: over that alone", got["completion_s"].sum() / alone_s.sum()
        targets.at_most(name, ratio, 0.75) if rate == "400Gbps" else targets.note(name, ratio)
        targets.at_most("    its worst step", (got["completion_s"] / alone_s).max(), 1)


def plan_for(step: Floats, planner: Planner) -> Plan:
    rounds = [Round(Collective("all_to_all", "", "", index), Demand.of(each)) for index, each in enumerate(step)]
    return planner.for_forecast(2, 0, Forecast.exactly(Rounds(step.shape[-1], rounds), None))


def planner_for(n: int, **flags: object) -> Planner:
    fabric = load_config(None, MEMS | flags).fabric
    warm_up_for(fabric)
    return Planner(RoundScheduler(fabric, "auto"), [f"r{rack}" for rack in range(n)])


def shares(targets: Targets) -> None:
    rng = np.random.default_rng(0)
    cases = [("hybrid blocks", hybrid_step(rng, 32)[:24], 4, 3, "none")]
    cases += [("log-normal", rng.lognormal(16, 1, (10, 12, 12)) * (1 - np.eye(12)), 3, 4, "100Gbps")]
    if (series := routing_rounds()) is not None:
        cases += [(f"routing {at}", series[at], *fabric, "none") for at in (60, 140) for fabric in [(4, 3), (8, 2)]]
    for name, step, switches, hops, rate in cases:
        plan = plan_for(step, planner_for(step.shape[-1], switches=switches, max_hops=hops, fallback=rate, delay="1s"))
        (phase,) = plan.phases
        began = time.process_time()
        best_s = best_table_time(phase, step, hops, BYTES_A_SECOND, (plan.fallback_bandwidth_bps or 0) / 8)
        name = f"{name}, {switches} switches, {hops} hops: over HiGHS ({time.process_time() - began:.2g} s)"
        targets.at_most(name, plan.duration_s / best_s, 1.02)


def time_large(block: int) -> tuple[float, float, float, float]:
    rng, planner = np.random.default_rng(0), planner_for(256, switches=8, max_hops=3)
    step, times_s = hybrid_step(rng, 256, 8, block), []
    for matrices in (step, drifted(step, rng), drifted(step, rng)):
        began = time.process_time()
        plan = plan_for(matrices, planner)
        times_s.append(time.process_time() - began)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return times_s[0], max(times_s[1:]), peak_mb, plan.duration_s / plan.lower_bound_s


def speed(targets: Targets) -> None:
    for block in (8, 32):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            afresh_s, again_s, peak_mb, ratio = pool.apply(time_large, [block])
        name = f"256 racks in blocks of {block}, 8 switches"
        targets.at_most(f"{name}: CPU s afresh", afresh_s, 10)
        targets.at_most(f"{name}: CPU s after 2% drift", again_s, 1)
        targets.note(f"{name}: that, over afresh", again_s / afresh_s)
        targets.at_most(f"{name}: peak MB", peak_mb, 1000)
        targets.note(f"{name}: over packets", ratio)


def steady(targets: Targets) -> None:
    rng = np.random.default_rng(0)
    step = hybrid_step(rng, 32)[:24]
    for deviation in (0, 0.02, 0.1):
        got = replay_series(np.array([drifted(step, rng, deviation) for _ in range(104)]), MEMS | {"max_hops": 3})
        targets.at_most(f"{deviation:.0%} noise: changes in 100 steps", got["reconfigurations"][2:].sum(), 0)


if __name__ == "__main__":
    results = Targets()
    for measure in (routing, hybrid, fallback, shares, speed, steady):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure(results)
    results.exit()
