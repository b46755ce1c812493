"""Maximum-weight matching by shortest augmenting paths, with column prices kept from call to call.

Weights are integers, so ties are exact and results are the same on every machine. A pair that is no
entry has weight 0. A distance is packed with its column into one key, so that the nearest column is a
plain minimum, which the compiler vectorises. Among equals a free column comes first.
"""

import numpy as np

from spectra_torch.arrays import Ints
from spectra_torch.scheduling.jit import kernel
from spectra_torch.scheduling.slots import IDLE

# The weight that stands for 1. Weights may reach 2**14 of these, which leaves room for a key.
UNIT = 1 << 32
# A key is, from its high bits to its low: a distance, one bit for "taken", and 12 bits for the column.
_COLUMN = (1 << 12) - 1
_TAKEN = 1 << 12
_SHIFT = 13
_FAR = 1 << 62  # beyond any real key
# The tag of a scanned column: so far beyond _FAR that no path brings its key back below that.
_CLOSED = _FAR + (_FAR >> 1)
# When at least one pair in this many is an entry, whole rows are scanned in place of lists: more pairs to look at,
# but in vectorised loops. The value errs towards lists: on random weights with n = 100 and 256, rows took half to
# three quarters of the time of lists from one in 7 to one in 14, and were still a little quicker at one in 28.
_SQUARE_WHEN_ONE_IN = 14


@kernel
def match(starts: Ints, columns: Ints, weights: Ints, prices: Ints, entries: Ints) -> None:
    """Fills `entries` [n] with each row's entry in a best matching, or IDLE. Any `prices` [n] will do.

    `starts` [n + 1] and `columns` [entries] are a Graph's. `weights` [entries] must not be negative.
    `prices` is updated in place: the closer the weights are to the last call's, the quicker this is.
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
    """Does `match` by way of an n x n table of weights. Of several entries for one pair, the heaviest counts."""
    n = len(tags)
    square = np.zeros(n * n, np.int64)
    for row in range(n):
        for entry in range(starts[row], starts[row + 1]):
            square[row * n + columns[entry]] = max(square[row * n + columns[entry]], weights[entry])
    _match_dense(square, tags, entries)
    for row in range(n):
        pair = entries[row]
        entries[row] = IDLE
        for entry in range(starts[row], starts[row + 1]):
            if row * n + columns[entry] == pair and weights[entry] == square[pair]:
                entries[row] = entry


@kernel
def _match_dense(weights: Ints, tags: Ints, entries: Ints) -> None:
    """Does `match` for `weights` [n * n], row by row. `tags` [n] and `entries` [n] are written in place."""
    n = len(tags)
    row_of = np.empty(n, np.int64)  # each taken column's row
    column_of = np.empty(n, np.int64)  # each matched row's column
    reached_from = np.empty(n, np.int64)  # the row before each column on its shortest path
    keys = np.empty(n, np.int64)
    open_tags = np.empty(n, np.int64)  # `tags`, but _CLOSED for a scanned column
    scanned = np.empty(n, np.int64)  # the taken columns that the search has passed through
    scanned_at = np.empty(n, np.int64)  # and their distances
    for root in range(n):
        # Search from this row for the nearest free column.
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
            keys[column] = _FAR
            open_tags[column] = _CLOSED
            nearest = _FAR
            for j in range(n):
                key = base + open_tags[j] - (line[j] << _SHIFT)
                reached_from[j] = row if key < keys[j] else reached_from[j]
                keys[j] = min(key, keys[j])
                nearest = min(nearest, keys[j])
        # Raise the prices of the scanned columns, then move each row on the path to its next column.
        for index in range(count):
            tags[scanned[index]] += ((nearest >> _SHIFT) - scanned_at[index]) << _SHIFT
        column = nearest & _COLUMN
        tags[column] |= _TAKEN
        row = -1
        while row != root:
            row = reached_from[column]
            row_of[column] = row
            column_of[row], column = column, column_of[row]
    for row in range(n):
        entries[row] = row * n + column_of[row]


@kernel
def _match_sparse(starts: Ints, columns: Ints, weights: Ints, tags: Ints, entries: Ints) -> None:
    """Does `_match_dense` for lists of entries, with `weights` [entries].

    Pairs of weight 0 are looked at only when one of them could be nearer than any entry.
    """
    n = len(tags)
    row_of = np.empty(n, np.int64)
    column_of = np.empty(n, np.int64)
    reached_from = np.empty(n, np.int64)
    reached_by = np.empty(n, np.int64)  # the last entry on each column's path, or IDLE for a pair of weight 0
    keys = np.empty(n, np.int64)
    touched = np.empty(n, np.int64)  # the columns whose keys must be reset for the next root
    frontier = np.empty(n, np.int64)  # the keys of the columns that are reached and not yet scanned
    scanned = np.empty(n, np.int64)
    scanned_at = np.empty(n, np.int64)
    place = np.empty(n, np.int64)  # of each open column's key in `frontier`
    for j in range(n):
        keys[j] = _FAR
    for root in range(n):
        count = size = touches = 0
        row, base = root, 0
        limit = _FAR  # the nearest free column's key: no key beyond it matters
        # The best row from which to take a pair of weight 0, and whether those pairs are still to be tried.
        idle_base, idle_row, idle_due = _FAR, root, False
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
                    if row != IDLE:
                        reached_from[j], reached_by[j] = row, entry
                    else:
                        reached_from[j], reached_by[j] = idle_row, IDLE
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
            keys[column] = -_FAR  # so that no path improves it
            scanned[count], scanned_at[count] = column, nearest >> _SHIFT
            count += 1
            row = row_of[column]
            base = nearest - tags[column]
            if entries[row] != IDLE:
                base += weights[entries[row]] << _SHIFT
        for index in range(count):
            tags[scanned[index]] += ((nearest >> _SHIFT) - scanned_at[index]) << _SHIFT
        for index in range(touches):
            keys[touched[index]] = _FAR
        column = nearest & _COLUMN
        tags[column] |= _TAKEN
        row = -1
        while row != root:
            row = reached_from[column]
            row_of[column] = row
            entries[row] = reached_by[column]
            column_of[row], column = column, column_of[row]
