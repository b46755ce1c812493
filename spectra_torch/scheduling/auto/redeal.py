"""Deals a cover's pieces out again, into slots whose pieces are of more even length.

The t-th longest slot lasts at least as long as the t-th largest piece of every line. Each matching takes
the pieces whose removal lowers a soft form of all those maxima the most, so it looks ahead to every later slot.
"""

import numpy as np

from spectra_torch.arrays import TINY, Floats, Ints
from spectra_torch.scheduling.graph import Cover, Graph
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.matching import UNIT, match
from spectra_torch.scheduling.slots import IDLE

# The cap on an exponent. A higher one tells large pieces apart better, but lets one drown the rest.
# Halving or doubling it moved makespans by under 0.1%.
_STEEPEST = 8.0
# exp(x) is taken as (1 + x / 2**s) ** 2**s, by s squarings. More are closer and slower. Not tuned.
_SQUARINGS = 6
_POWER = 2**_SQUARINGS
# Keeps that base positive, and its power far above the smallest float. Not tuned.
_LEAST_BASE = 0.02


def redeal(graph: Graph, cover: Cover, softness: float) -> Cover:
    """Returns the pieces of `cover` in new slots, and no more slots than before.

    A piece is the part of an entry's demand that one slot carries. In a soft maximum, a piece that lies
    `softness` times the mean piece below the largest counts 1/e as much.
    """
    n = len(graph.starts) - 1
    rows, slots = np.nonzero(cover.entries.T != IDLE)
    entries = cover.entries[slots, rows]  # [pieces], row by row
    durations = cover.durations[slots]
    covered = np.bincount(entries, durations)
    sizes = graph.demand[entries] * (durations / covered[entries])
    descending = np.argsort(-sizes, kind="stable")
    columns = graph.columns[entries]
    if len(columns) == n * n:
        # A spare piece that no row owns keeps `match` from taking the list for a dense matrix.
        columns = np.append(columns, 0)
    starts = np.searchsorted(rows, np.arange(n + 1))
    lengths, pieces = _peel(starts, np.ascontiguousarray(rows), columns, sizes, descending, softness * sizes.mean())
    return Cover(lengths, np.where(pieces == IDLE, IDLE, entries[pieces]))


@kernel
def _growth(exponent: float) -> float:
    """Returns nearly exp, at a fraction of its cost, and capped so that one piece cannot drown the rest."""
    value = max(1 + min(exponent, _STEEPEST) / _POWER, _LEAST_BASE)
    for _ in range(_SQUARINGS):
        value *= value
    return value


@kernel
def _peel(
    starts: Ints, rows: Ints, columns: Ints, sizes: Floats, descending: Ints, softness: float
) -> tuple[Floats, Ints]:
    """Deals the pieces into slots: their durations [degree], and each row's piece or IDLE [degree, n].

    `starts` is [n + 1]. `rows`, `columns`, `sizes` and `descending`, the order by size, are [pieces], but for
    a spare last column.
    """
    n = len(starts) - 1
    sharpness = 1 / softness
    counts = np.zeros(2 * n, np.int64)  # of the pieces that each line has left
    degree = 0
    for piece in descending:
        for line in (rows[piece], n + columns[piece]):
            counts[line] += 1
            degree = max(degree, counts[line])
    ranked = np.empty((2 * n, degree), np.int64)  # those pieces, largest first
    place = np.zeros(2 * n, np.int64)
    for piece in descending:
        for line in (rows[piece], n + columns[piece]):
            ranked[line, place[line]] = piece
            place[line] += 1
    durations = np.zeros(degree)
    pieces = np.empty((degree, n), np.int64)
    gains = np.zeros(len(sizes))  # how far dealing a piece now would lower the soft maxima
    weights = np.zeros(len(columns), np.int64)
    prices = np.zeros(n, np.int64)
    peaks = np.empty(degree + 1)  # the largest piece of each rank, over all lines
    shares = np.empty((2 * n, degree))  # each line's term in the soft maximum of each rank
    totals = np.empty(degree + 1)  # the sum of those terms for each rank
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
        largest = TINY
        for line in range(2 * n):
            gain = 0.0
            for rank in range(counts[line] - 1, -1, -1):
                piece = ranked[line, rank]
                if rank < degree - slot - 1:
                    kept = _growth((sizes[piece] - peaks[rank + 1]) * sharpness)
                    following = shares[line, rank + 1] if rank + 1 < counts[line] else 0.0
                    gain += (kept - following) / totals[rank + 1]
                # Rows come first, so a piece's row sets its gain and its column adds to it.
                if line < n:
                    gains[piece] = gain
                else:
                    gains[piece] += gain
                largest = max(largest, gains[piece])
        for line in range(2 * n):
            # A line with a piece for every slot that is left must be served, as in the paper's Decompose.
            critical = (n + 1) * UNIT if counts[line] == degree - slot else 0
            for rank in range(counts[line]):
                piece = ranked[line, rank]
                if line < n:
                    weights[piece] = critical + 1 + int(gains[piece] / largest * UNIT)
                else:
                    weights[piece] += critical
        matched = pieces[slot]
        match(starts, columns, weights, prices, matched)
        for row in range(n):
            piece = matched[row]
            if piece == IDLE or weights[piece] == 0:
                matched[row] = IDLE
                continue
            durations[slot] = max(durations[slot], sizes[piece])
            weights[piece] = 0
            for line in (row, n + columns[piece]):
                counts[line] -= 1
                # Close the gap that the piece leaves in the line's ranking.
                gap = 0
                while ranked[line, gap] != piece:
                    gap += 1
                for rank in range(gap, counts[line]):
                    ranked[line, rank] = ranked[line, rank + 1]
    return durations, pieces
