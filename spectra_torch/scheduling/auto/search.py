"""Our method: improve several decompositions, pack each onto the switches, and keep the best.

The paper's schedule is the first candidate, so the result is never worse. Effort is counted in work and not
in time, so the result is the same on every run unless a time limit cuts it short.
"""

import math
import struct
import time
from itertools import starmap
from typing import NamedTuple

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.scheduling import paper
from spectra_torch.scheduling.auto.pack import pack
from spectra_torch.scheduling.auto.redeal import redeal
from spectra_torch.scheduling.auto.refit import refit
from spectra_torch.scheduling.auto.rewire import rewire
from spectra_torch.scheduling.auto.steer import Style, steer
from spectra_torch.scheduling.auto.swap import swap_chains
from spectra_torch.scheduling.bounds import own_bound
from spectra_torch.scheduling.graph import Cover, Graph, entries_of, graph_of, permutations_of
from spectra_torch.scheduling.model import IDLE, Assignment, Floats, Ints, Schedule, loads, to_schedule

_STYLES = (Style(22, 0.4), Style(30, 0), Style(12, 0.5), Style(60, 0), Style(6, 0.7))
_SOFTNESS = (0.02, 0.008, 0.06)
# How near its bound a candidate must be for the search to stop: afresh, and from an earlier schedule.
_CLOSE, _CLOSE_WHEN_WARM = 1.002, 1.008
# A unit of work is one entry in one matching, about 20 ns. The larger budget is only for a wide gap.
_BUDGET, _LARGE_BUDGET, _WIDE_GAP = 2_200_000, 100_000_000, 1.06


class _Placed(NamedTuple):
    cover: Cover
    switch_of: Ints  # [k]


class _Search:
    """Works on demand scaled to at most 1."""

    def __init__(self, graph: Graph, switches: int, delay: float, deadline: float) -> None:
        self.graph, self._switches, self._delay, self._deadline = graph, switches, delay, deadline
        self._n = len(graph.starts) - 1
        self._matching_work, self._spent = len(graph.demand) + 30 * self._n, 0
        self._total_bound, self._best_total = own_bound(graph, 1, delay), math.inf
        self._bound: float | None = None
        self.makespan = math.inf
        self.assignment: Assignment = []
        self.entries: Ints = np.empty((0, self._n), np.int64)

    def offer(self, assignment: Assignment, entries: Ints) -> None:
        makespan = max(loads(assignment, self._delay))
        if makespan < self.makespan * (1 - 1e-12):
            self.makespan, self.assignment, self.entries = makespan, assignment, entries

    def is_close(self, factor: float) -> bool:
        """Near the bound, or with slots whose total no other decomposition could much reduce."""
        if self._best_total <= factor * self._total_bound:
            return True
        self._bound = self._bound or own_bound(self.graph, self._switches, self._delay)
        return self.makespan <= factor * self._bound

    def _in_time(self) -> bool:
        return time.perf_counter() < self._deadline

    def _may_spend(self, matchings: int) -> bool:
        budget = _BUDGET if self.is_close(_WIDE_GAP) else _LARGE_BUDGET
        if self._spent + matchings * self._matching_work > budget or not self._in_time():
            return False
        self._spent += matchings * self._matching_work
        return True

    def _total(self, cover: Cover) -> float:
        return float(cover.durations.sum() + self._delay * len(cover.durations))

    def _covering(self, durations: Floats, entries: Ints, switch_of: Ints) -> _Placed:
        """Refined longest first, so that a sliver of rounding revives no empty slot; then without those."""
        order = np.argsort(-durations, kind="stable")
        durations, entries = paper.refine(self.graph, Cover(durations[order], entries[order]))
        kept = durations > 0
        return _Placed(Cover(durations[kept], entries[kept]), switch_of[order][kept])

    def _refitted(self, entries: Ints, switch_of: Ints, switches: int) -> _Placed:
        return self._covering(refit(self.graph.demand, entries, switch_of, switches, self._delay), entries, switch_of)

    def refitted(self, entries: Ints) -> Cover:
        return self._refitted(entries, np.zeros(len(entries), np.int64), 1).cover

    def _rewired(self, cover: Cover, refill: bool) -> Ints:
        entries = cover.entries.copy()
        rewire(*self.graph, cover.durations, entries, refill)
        return entries

    def improve(self, cover: Cover, enough: float = _CLOSE) -> Cover:
        """Lowers the total time of the slots, with their δ."""
        if self._total(cover) > enough * self._total_bound:
            entries = cover.entries[order := np.argsort(-cover.durations, kind="stable")]
            swap_chains(self.graph.columns, self.graph.demand, cover.durations[order], entries)
            cover = min(cover, self.refitted(entries), key=self._total)
        for softness in _SOFTNESS:
            if self._total(cover) <= enough * self._total_bound or not self._may_spend(4 * len(cover.durations)):
                break
            dealt = redeal(self.graph, Cover(cover.durations, self._rewired(cover, False)), softness)
            options = (self.refitted(self._rewired(option, True)) for option in (cover, dealt))
            before, cover = self._total(cover), min(cover, *options, key=self._total)
            self._best_total = min(self._best_total, self._total(cover))
            if self._total(cover) > before * 0.999:
                break
        return cover

    def place(self, cover: Cover, *, polish: bool = True) -> None:
        total = self._total(cover)
        self._best_total = min(self._best_total, total)
        if total / self._switches >= self.makespan:
            return
        self.offer(
            paper.equalize(paper.assign(cover.durations, self._switches, self._delay), self._delay), cover.entries
        )
        slots, switch_of, pieces = pack(cover.durations, self._switches, self._delay, 24 if polish else 4)
        placed = _Placed(Cover(pieces, cover.entries[slots]), switch_of)
        self._offer_placed(placed)
        # The two parts of a split slot need not keep the same circuits.
        for _ in range(2):
            if polish and self._may_spend(len(pieces) // 2):
                placed = self._refitted(self._rewired(placed.cover, True), placed.switch_of, self._switches)
                self._offer_placed(placed)

    def _offer_placed(self, placed: _Placed) -> None:
        assignment: Assignment = [{} for _ in range(self._switches)]
        for slot, (duration, switch) in enumerate(zip(placed.cover.durations.tolist(), placed.switch_of.tolist())):
            assignment[switch][slot] = duration
        self.offer(assignment, placed.cover.entries)

    def steered(self, style: Style, degree: int) -> Cover | None:
        """None if it would cost too much. It takes about half as many slots again as the degree."""
        if not self._may_spend(style.trials * (degree + degree // 2)):
            return None
        batches = []
        for batch in steer(self.graph, self._delay, style, max(1, min(256, 500_000 // self._matching_work))):
            batches.append(batch)
            if not self._in_time() or sum(len(done.durations) for done in batches) > 8 * degree + 64:
                return None
        durations, entries = map(np.concatenate, zip(*batches))
        return self._covering(durations, entries, np.zeros(len(durations), np.int64)).cover

    def carried_over(self, start: Schedule) -> Cover:
        """The permutations of `start`, and new ones for any entry that they miss."""
        permutations = dict.fromkeys(slot.permutation for slots in start.switches for slot in slots)
        flat = np.frombuffer(b"".join(starmap(struct.Struct(f"{self._n}q").pack, permutations)), np.int64)
        earlier = flat.reshape(-1, self._n)
        ordered = np.sort(earlier, axis=1)
        repeated = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != IDLE)
        if repeated.any() or (flat < IDLE).any() or (flat >= self._n).any():
            raise InputError("start holds a slot that is not a matching")
        entries = entries_of(self.graph, earlier)
        missed = self.graph.demand.copy()
        missed[entries[entries != IDLE]] = 0
        if missed.any():
            entries = np.concatenate([entries, paper.decompose(self.graph._replace(demand=missed)).entries])
        return self.refitted(entries)


def auto(demand: Floats, switches: int, delay: float, time_limit_s: float | None, start: Schedule | None) -> Schedule:
    deadline = math.inf if time_limit_s is None else time.perf_counter() + time_limit_s
    graph = graph_of(demand)
    if not graph.demand.any():
        return Schedule(((),) * switches, delay)
    scale = 2.0 ** math.frexp(graph.demand.max())[1]  # a power of two loses no bit
    scaled = graph.demand / scale
    if scaled[graph.demand > 0].min() < 1e-100 or delay > 1e100 * scale:
        return paper.spectra(demand, switches, delay)  # the search's exponentials would overflow
    search = _Search(graph._replace(demand=scaled), switches, delay / scale, deadline)
    earlier = search.carried_over(start) if start else None
    if earlier:
        search.place(search.improve(earlier, _CLOSE_WHEN_WARM), polish=False)
    if not (earlier and search.is_close(_CLOSE_WHEN_WARM)):
        _search_afresh(search, switches, delay / scale)
    assignment = [{slot: duration * scale for slot, duration in slots.items()} for slots in search.assignment]
    return to_schedule(assignment, permutations_of(graph, search.entries), delay)


def _search_afresh(search: _Search, switches: int, delay: float) -> None:
    papers = paper.decompose(search.graph)
    search.offer(paper.equalize(paper.assign(papers.durations, switches, delay), delay), papers.entries)
    search.place(search.improve(papers))
    for style in _STYLES:
        if not search.is_close(_CLOSE) and (steered := search.steered(style, len(papers.durations))):
            search.place(search.improve(steered))
