"""Maximum-weight matching by shortest augmenting paths, with column prices kept from call to call.

Weights are integers, so ties are exact and results are the same on every machine. A pair that is no
entry has weight 0. A distance is packed with its column into one key, so that the nearest column is a
plain minimum, which the compiler vectorises. Among equals a free column comes first.
"""

import numpy as np

from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.model import IDLE, Ints

# The weight that stands for 1. Weights may reach 2**14 of these, which leaves room for a key.
UNIT = 1 << 32
_COLUMN = (1 << 12) - 1
_TAKEN = 1 << 12
_SHIFT = 13
_FAR = 1 << 62
_SQUARE_WHEN_ONE_IN = 14  # of pairs is an entry: scanning whole rows then beats following lists


@kernel
def match(starts: Ints, columns: Ints, weights: Ints, prices: Ints, entries: Ints) -> None:
    """Fills `entries` [n] with each row's entry in a best matching, or IDLE. Any `prices` [n] will do.

    Weights must not be negative. The closer they are to the last call's, the quicker this is.
    """
    n = len(prices)
    cheapest = prices[0]
    for column in range(n):
        cheapest = min(cheapest, prices[column])
    # Each column's price, whether it is taken, and its number, as the low end of a key.
    tags = np.empty(n, np.int64)
    for column in range(n):
        tags[column] = (prices[column] - cheapest) << _SHIFT | column
    if len(columns) == n * n:
        _match_dense(weights, tags, entries)
    elif len(columns) * _SQUARE_WHEN_ONE_IN >= n * n:
        _match_as_square(starts, columns, weights, tags, entries)
    else:
        _match_sparse(starts, columns, weights, tags, entries)
    for column in range(n):
        prices[column] = tags[column] >> _SHIFT


@kernel
def _match_as_square(starts: Ints, columns: Ints, weights: Ints, tags: Ints, entries: Ints) -> None:
    n = len(tags)
    square = np.zeros(n * n, np.int64)
    for row in range(n):
        for entry in range(starts[row], starts[row + 1]):
            square[row * n + columns[entry]] = max(square[row * n + columns[entry]], weights[entry])
    _match_dense(square, tags, entries)
    for row in range(n):
        pair, entries[row] = entries[row], IDLE
        for entry in range(starts[row], starts[row + 1]):
            if row * n + columns[entry] == pair and weights[entry] == square[pair]:
                entries[row] = entry


@kernel
def _match_dense(weights: Ints, tags: Ints, entries: Ints) -> None:
    n = len(tags)
    row_of, column_of, reached_from = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    keys, open_tags = np.empty(n, np.int64), np.empty(n, np.int64)
    scanned, scanned_at = np.empty(n, np.int64), np.empty(n, np.int64)
    for root in range(n):
        line, nearest = weights[root * n : root * n + n], _FAR
        for j in range(n):
            keys[j] = tags[j] - (line[j] << _SHIFT)
            open_tags[j], reached_from[j] = tags[j], root
            nearest = min(nearest, keys[j])
        count = 0
        while nearest & _TAKEN:
            column = nearest & _COLUMN
            scanned[count], scanned_at[count] = column, nearest >> _SHIFT
            count += 1
            row = row_of[column]
            line = weights[row * n : row * n + n]
            base = nearest - tags[column] + (line[column] << _SHIFT)
            # The column's own key can never win again, nor be improved.
            keys[column], open_tags[column], nearest = _FAR, _FAR + (_FAR >> 1), _FAR
            for j in range(n):
                key = base + open_tags[j] - (line[j] << _SHIFT)
                reached_from[j] = row if key < keys[j] else reached_from[j]
                keys[j] = min(key, keys[j])
                nearest = min(nearest, keys[j])
        for index in range(count):
            tags[scanned[index]] += ((nearest >> _SHIFT) - scanned_at[index]) << _SHIFT
        column = nearest & _COLUMN
        tags[column] |= _TAKEN
        row = -1
        while row != root:
            row = row_of[column] = reached_from[column]
            column_of[row], column = column, column_of[row]
    for row in range(n):
        entries[row] = row * n + column_of[row]


@kernel
def _match_sparse(starts: Ints, columns: Ints, weights: Ints, tags: Ints, entries: Ints) -> None:
    """Pairs of weight 0 are looked at only when one of them could be nearer than any entry."""
    n = len(tags)
    row_of, column_of, reached_from = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    reached_by, keys, touched = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    frontier, scanned, scanned_at = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    place = np.empty(n, np.int64)  # of each open column's key in `frontier`
    for j in range(n):
        keys[j] = _FAR
    for root in range(n):
        count = size = touches = 0
        # No key beyond the nearest free column's matters.
        row, base, limit, idle_base, idle_row, idle_due = root, 0, _FAR, _FAR, root, False
        while True:
            first, last = 0, n  # with no row to scan, this pass tries the pairs of weight 0
            if row != IDLE:
                first, last = starts[row], starts[row + 1]
                if base < idle_base:
                    idle_base, idle_row, idle_due = base, row, True
            for entry in range(first, last):
                if row != IDLE:
                    j = columns[entry]
                    key = base + tags[j] - (weights[entry] << _SHIFT)
                else:
                    j, key = entry, idle_base + tags[entry]
                if key < limit and key < keys[j]:
                    if keys[j] == _FAR:
                        touched[touches], place[j] = j, size
                        touches += 1
                        size += 1
                    keys[j] = frontier[place[j]] = key
                    reached_from[j], reached_by[j] = (row, entry) if row != IDLE else (idle_row, IDLE)
                    if not key & _TAKEN:
                        limit = key
            if row == IDLE:
                idle_due = False
            nearest = _FAR
            for index in range(size):
                nearest = min(nearest, frontier[index])
            if idle_due and idle_base < nearest - (nearest & (_TAKEN | _COLUMN)):  # no price is below 0
                row = IDLE
                continue
            if not nearest & _TAKEN:
                break
            column = nearest & _COLUMN
            size -= 1
            frontier[place[column]] = frontier[size]
            place[frontier[size] & _COLUMN] = place[column]
            keys[column], scanned[count], scanned_at[count] = -_FAR, column, nearest >> _SHIFT
            count += 1
            row = row_of[column]
            base = nearest - tags[column] + (weights[entries[row]] << _SHIFT if entries[row] != IDLE else 0)
        for index in range(count):
            tags[scanned[index]] += ((nearest >> _SHIFT) - scanned_at[index]) << _SHIFT
        for index in range(touches):
            keys[touched[index]] = _FAR
        column = nearest & _COLUMN
        tags[column] |= _TAKEN
        row = -1
        while row != root:
            row = row_of[column] = reached_from[column]
            entries[row] = reached_by[column]
            column_of[row], column = column, column_of[row]
