"""The matrix of one all-to-all, from whatever its members' traces show of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.sightings import Sighting, Splits
from spectra_torch.scheduling.demand import check_size
from spectra_torch.units import counted

# Sizes are whole bytes held as floats, so a gap of up to half a byte is rounding and a larger one is a mismatch.
_TOLERANCE_BYTES = 0.5
# Keeps a sender without shares from dividing by zero. Not tuned: any figure far below one byte would do.
_MIN_SHARE = 1e-9


def _row_size(calls: Sequence[Sighting]) -> float | None:
    """Elements in a row of dimension 0, which all members share."""
    for call in calls:
        if call.row_size:
            return call.row_size
        for splits, total in ((call.splits_in, call.size_in), (call.splits_out, call.size_out)):
            if splits and None not in splits and total and (rows := sum(filter(None, splits))):
                return total / rows
    return None


def _line(call: Sighting, splits: Splits | None, total: int | None, count: int, row_size: float | None) -> Floats:
    """Bytes to or from each member, of shape [count], with NaN where the trace does not say.

    `splits` counts rows of `row_size` elements, and `total` counts elements.
    """
    line = np.full(count, np.nan)
    if splits == () and call.single_tensor and total is not None:
        line[:] = total / count
    elif splits and (row_size or total == 0):
        cut = splits.index(None) if None in splits else len(splits)
        head = splits[:cut]
        tail = splits[cut + 1 :]
        if len(head) + len(tail) > count or (cut == len(splits) and len(head) != count):
            raise InputError(
                f"an all_to_all has {counted(len(splits), 'split')} for a group of {count}. "
                "Make the job's process groups before the trace begins"
            )
        line[: len(head)] = head
        line[count - len(tail) :] = tail
        line *= row_size or 0
    return line * (call.element_bytes or 0)


def _fill_from_totals(matrix: Floats, totals: Floats) -> bool:
    """Fills in the NaNs of `matrix` [n, n] that follow from its rows' `totals` [n], and says whether any did.

    A row's total gives its last unknown entry, or all of them if nothing is left.
    """
    unknown = np.isnan(matrix)
    left = totals - np.nansum(matrix, axis=1)
    one_unknown = np.count_nonzero(unknown, axis=1) == 1
    solvable = (one_unknown & (left >= 0)) | (left == 0)
    solved = unknown & solvable[:, None]
    matrix[solved] = np.broadcast_to(left[:, None], matrix.shape)[solved]
    return bool(solved.any())


def exchanged_bytes(seen: Mapping[int, Sighting], ranks: Sequence[int], where: str, findings: Findings) -> Floats:
    """The bytes of one all-to-all, of shape [sender, receiver], by position in the group `ranks`.

    `seen` holds the sightings of the members that have a trace, by position too. Raises InputError if they
    contradict each other, naming the call as `where`. What has to be guessed is recorded in `findings`.
    """
    count = len(ranks)
    check_size(count)
    sent = np.full((count, count), np.nan)
    received = np.full((count, count), np.nan)
    sent_total = np.full(count, np.nan)
    received_total = np.full(count, np.nan)
    row_size = _row_size(list(seen.values()))
    for position, call in seen.items():
        sent[position] = _line(call, call.splits_in, call.size_in, count, row_size)
        received[:, position] = _line(call, call.splits_out, call.size_out, count, row_size)
        for totals, size in ((sent_total, call.size_in), (received_total, call.size_out)):
            totals[position] = np.nan if size is None else size * (call.element_bytes or 0)
    if (sent < 0).any() or (received < 0).any():
        raise InputError(f"{where} has a negative split. Import the files as they were written")
    mismatches = np.argwhere(np.abs(sent - received) > _TOLERANCE_BYTES)
    if len(mismatches):
        sender, receiver = mismatches[0]
        amount = counted(round(sent[sender, receiver]), "byte")
        raise InputError(
            f"{where} does not add up: rank {ranks[sender]} sent {amount} to rank "
            f"{ranks[receiver]}, which received {received[sender, receiver]:,.0f}. Are the files from the same steps?"
        )
    if all(call.single_tensor and call.splits_in == call.splits_out == () for call in seen.values()):
        return np.full((count, count), np.nanmax(sent))  # an even exchange is the same on every member
    matrix = np.where(np.isnan(sent), received, sent)
    while True:
        filled_rows = _fill_from_totals(matrix, sent_total)
        filled_columns = _fill_from_totals(matrix.T, received_total)
        if not filled_rows and not filled_columns:
            break
    between = ~np.eye(count, dtype=bool)
    if (np.isnan(sent) & ~np.isnan(matrix) & between).any():
        findings.note("splits", "some senders' splits are absent or cut, and follow from what was received")
    if np.isnan(matrix[between]).any():
        _guess_the_rest(matrix, sent_total, received_total, seen, findings)
    return np.nan_to_num(matrix)


def _guess_the_rest(
    matrix: Floats, sent_total: Floats, received_total: Floats, seen: Mapping[int, Sighting], findings: Findings
) -> None:
    """Fills in the NaNs of `matrix` [sender, receiver] by sharing out what is left of each sender's total bytes."""
    unknown = np.isnan(matrix)
    count = len(matrix)
    if unknown[list(seen)].any():
        cut = any(None in (call.splits_in or ()) for call in seen.values())
        lack = "the profiler cut the lists of all-to-all splits short" if cut else "all-to-all splits are not recorded"
        findings.guess("splits", f"{lack}, so only totals are known")
    if len(seen) < count:
        verb = "has" if len(seen) == 1 else "have"
        findings.guess(
            "peers", f"only {len(seen)} of an all-to-all's {count} ranks {verb} a trace, and the rest are missing"
        )
    to_send = np.where(np.isnan(sent_total), np.nanmean(sent_total), sent_total) - np.nansum(matrix, axis=1)
    to_receive = received_total - np.nansum(matrix, axis=0)
    weights = np.ones(count) if np.isnan(to_receive).any() else np.maximum(to_receive, 0)
    shares = np.where(unknown, weights, 0.0)
    bytes_per_share = np.maximum(to_send, 0) / shares.sum(axis=1).clip(_MIN_SHARE)
    guessed = shares * bytes_per_share[:, None]
    matrix[unknown] = guessed[unknown].round()
