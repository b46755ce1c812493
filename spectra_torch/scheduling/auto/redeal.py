"""Deals a cover's pieces out again, into slots whose pieces are of more even length.

The t-th longest slot lasts at least as long as the t-th largest piece of every line. Each matching takes
the pieces whose removal lowers a soft form of all those maxima the most, so it looks ahead to every later slot.
"""

import numpy as np

from spectra_torch.scheduling.graph import Cover, Graph
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.model import IDLE, Floats, Ints

_STEEPEST = 8.0


def redeal(graph: Graph, cover: Cover, softness: float) -> Cover:
    """No more slots than `cover`. A piece `softness` x the mean below a maximum counts 1/e as much."""
    n = len(graph.starts) - 1
    rows, slots = np.nonzero(cover.entries.T != IDLE)
    entries, durations = cover.entries[slots, rows], cover.durations[slots]
    sizes = graph.demand[entries] * (durations / np.bincount(entries, durations)[entries])
    descending = np.argsort(-sizes, kind="stable")
    # A spare piece that no row owns keeps a list of exactly n² from being taken for a dense matrix.
    columns = np.append(graph.columns[entries], [0] * (len(rows) == n * n)).astype(np.int64)
    starts = np.searchsorted(rows, np.arange(n + 1))
    lengths, pieces = _peel(starts, np.ascontiguousarray(rows), columns, sizes, descending, softness * sizes.mean())
    return Cover(lengths, np.where(pieces == IDLE, IDLE, entries[pieces]))


@kernel
def _growth(exponent: float) -> float:
    """Near enough to exp, at a fraction of its cost, and capped so that one piece cannot drown the rest."""
    value = max(1 + min(exponent, _STEEPEST) / 64, 0.02)
    for _ in range(6):
        value *= value
    return value


@kernel
def _peel(
    starts: Ints, rows: Ints, columns: Ints, sizes: Floats, descending: Ints, softness: float
) -> tuple[Floats, Ints]:
    n, sharpness = len(starts) - 1, 1 / softness
    counts, degree = np.zeros(2 * n, np.int64), 0
    for piece in descending:
        for line in (rows[piece], n + columns[piece]):
            counts[line] += 1
            degree = max(degree, counts[line])
    ranked, place = np.empty((2 * n, degree), np.int64), np.zeros(2 * n, np.int64)
    for piece in descending:
        for line in (rows[piece], n + columns[piece]):
            ranked[line, place[line]] = piece
            place[line] += 1
    durations, pieces = np.zeros(degree), np.empty((degree, n), np.int64)
    gains, weights, prices = np.zeros(len(sizes)), np.zeros(len(columns), np.int64), np.zeros(n, np.int64)
    peaks, totals, shares = np.empty(degree + 1), np.empty(degree + 1), np.empty((2 * n, degree))
    for slot in range(degree):
        for rank in range(degree + 1):
            peaks[rank] = totals[rank] = 0.0
        for line in range(2 * n):
            for rank in range(counts[line]):
                peaks[rank] = max(peaks[rank], sizes[ranked[line, rank]])
        for line in range(2 * n):
            for rank in range(counts[line]):
                shares[line, rank] = _growth((sizes[ranked[line, rank]] - peaks[rank]) * sharpness)
                totals[rank] += shares[line, rank]
        # After this slot, rank t of a line holds its piece t, or piece t + 1 if an earlier one has gone.
        largest = 1e-300
        for line in range(2 * n):
            gain = 0.0
            for rank in range(counts[line] - 1, -1, -1):
                piece = ranked[line, rank]
                if rank < degree - slot - 1:
                    kept = _growth((sizes[piece] - peaks[rank + 1]) * sharpness)
                    gain += (kept - (shares[line, rank + 1] if rank + 1 < counts[line] else 0.0)) / totals[rank + 1]
                gains[piece] = gain if line < n else gains[piece] + gain
                largest = max(largest, gains[piece])
        for line in range(2 * n):
            critical = (n + 1) * UNIT if counts[line] == degree - slot else 0
            for rank in range(counts[line]):
                piece = ranked[line, rank]
                weights[piece] = critical + (1 + int(gains[piece] / largest * UNIT) if line < n else weights[piece])
        matched = pieces[slot]
        match(starts, columns, weights, prices, matched)
        for row in range(n):
            piece = matched[row]
            if piece == IDLE or weights[piece] == 0:
                matched[row] = IDLE
                continue
            durations[slot], weights[piece] = max(durations[slot], sizes[piece]), 0
            for line in (row, n + columns[piece]):
                counts[line] -= 1
                passed = False
                for rank in range(counts[line]):
                    passed = passed or ranked[line, rank] == piece
                    ranked[line, rank] = ranked[line, rank + passed]
    return durations, pieces
