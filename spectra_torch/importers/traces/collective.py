"""Works out the bytes of one collective, from whichever of its members' traces shows them."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from spectra_torch.arrays import Floats
from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.rank_file import ROOTED, Splits, TracedCall, with_article
from spectra_torch.records.transfers import Call, Group, Op
from spectra_torch.scheduling.limits import check_size
from spectra_torch.units import counted

# Sizes are whole bytes held as floats, so a gap of up to half a byte is rounding and a larger one is a mismatch.
_TOLERANCE_BYTES = 0.5
# Keeps a sender without shares from dividing by zero. Any figure far below one byte would do.
_MIN_SHARE = 1e-9


def _elements(call: TracedCall, members: int) -> int | None:
    """Returns the elements that the `bytes` of the call's Transfer counts, or None if it does not show them."""
    if call.pieces:
        return sum(call.pieces)
    whole = call.size_in  # elements of all members together
    part = None  # elements of one member
    if call.op == "all_gather":
        whole = call.size_out
        part = call.size_in
    elif call.op == "reduce_scatter":
        part = call.size_out
    elif call.op == "scatter" and call.size_out:
        whole = None
        part = call.size_out
    elif call.op == "recv":
        whole = call.size_in or call.size_out or call.size_in
    # Some versions of torch record one rank's part on both sides of the list forms.
    return part * members if part is not None and whole in (None, part) else whole


def payload_bytes(call: TracedCall, members: int) -> int | None:
    """Returns the `bytes` of the call's Transfer in a group of `members` ranks, or None if it does not show it."""
    elements = _elements(call, members)
    return None if elements is None or call.element_bytes is None else elements * call.element_bytes


def _no_size(where: str, findings: Findings) -> InputError:
    return InputError(f"{where} has no recorded size or element type. {findings.advice}")


def _note_borrowed_type(op: Op, findings: Findings) -> None:
    findings.estimate(
        "types",
        f"the element type of some tensors of {with_article(op)} is not recorded, so they are taken to be of the type "
        "that was recorded beside them. An execution trace or `spectra run --capture-only` has every type",
    )


def _typed(seen: Mapping[int, TracedCall], findings: Findings) -> Mapping[int, TracedCall]:
    """Returns the calls, with the element type from a member that recorded it wherever one did."""
    sure = [call for call in seen.values() if call.element_bytes is not None and not call.type_borrowed]
    if len(sure) == len(seen):
        return seen
    # A call of mixed types counts in bytes, which says nothing about the elements of another call.
    element_bytes = next((call.element_bytes for call in sure if len(set(call.tensor_element_bytes or ())) < 2), None)
    if not sure:
        first = next(iter(seen.values()))
        element_bytes = next(filter(None, (call.element_bytes for call in seen.values())), None)
        _note_borrowed_type(first.op, findings)
    return {
        rank: replace(call, element_bytes=element_bytes) if call.element_bytes is None or call.type_borrowed else call
        for rank, call in seen.items()
    }


def _exchange(group: Group, seen: Mapping[int, TracedCall], where: str, findings: Findings) -> dict[int, Call]:
    ranks = group.members
    sized = {ranks.index(rank): call for rank, call in seen.items() if payload_bytes(call, len(ranks)) is not None}
    if not sized:
        raise _no_size(where, findings)
    calls: dict[int, Call] = {}
    for rank, row in zip(ranks, _exchanged_bytes(sized, ranks, where, findings).round().astype(int).tolist()):
        calls[rank] = ("all_to_all", group, sum(row), None, tuple(row) if len(set(row)) > 1 else None)
    return calls


def _pieces(group: Group, seen: Mapping[int, TracedCall], where: str, findings: Findings) -> tuple[int, ...] | None:
    """Returns each member's bytes in the list form of an all-gather or reduce-scatter, if all are shown."""
    ranks = group.members
    shown: dict[int, set[int]] = {}  # what the traces say of each rank's piece
    for rank, call in seen.items():
        # gloo's all-gather takes only even pieces.
        if call.single_tensor or (call.op, call.backend) == ("all_gather", "gloo") or call.element_bytes is None:
            return None
        own = call.size_in if call.op == "all_gather" else call.size_out
        if own is not None:
            shown.setdefault(rank, set()).add(own * call.element_bytes)
    for pieces, element_bytes in {(call.pieces, call.element_bytes or 0) for call in seen.values() if call.pieces}:
        if len(pieces) != len(ranks):
            raise InputError(
                f"{where} has {counted(len(pieces), 'piece')} for a group of {len(ranks)}. {findings.advice}"
            )
        for rank, piece in zip(ranks, pieces):
            shown.setdefault(rank, set()).add(piece * element_bytes)
    for rank, sizes in shown.items():
        if len(sizes) > 1:
            raise InputError(
                f"{where} does not add up: rank {rank}'s piece is both {min(sizes):,} and {max(sizes):,} bytes. "
                "Are the files from the same steps?"
            )
    if len(shown) == len(ranks):
        return tuple(min(shown[rank]) for rank in ranks)
    if len({min(sizes) for sizes in shown.values()}) > 1:
        raise InputError(f"{where} is uneven, and the pieces of ranks without a trace are unknown. {findings.advice}")
    if any(call.single_tensor is False for call in seen.values()):
        findings.note("pieces", f"{where} takes a list, whose pieces are taken to be even on ranks without a trace")
    return None


def _root(op: Op, group: Group, seen: Mapping[int, TracedCall], findings: Findings) -> int:
    known = {call.peer for call in seen.values() if call.peer is not None}
    if len(known) == 1:
        return group.members[known.pop()]
    findings.guess(
        "roots", f"the ranks disagree on the root of a {op}" if known else f"the root of a {op} is not recorded"
    )
    return group.members[0]


def collective_calls(
    op: Op, group: Group, seen: Mapping[int, TracedCall], where: str, findings: Findings
) -> dict[int, Call]:
    """Returns each member's call in one collective, by rank, from those that have a trace.

    Raises InputError, naming the call as `where`, if none shows its size or they contradict each other.
    """
    ranks = group.members
    seen = _typed(seen, findings)
    if op == "all_to_all":
        return _exchange(group, seen, where, findings)
    if op in ("all_gather", "reduce_scatter"):
        pieces = _pieces(group, seen, where, findings)
        if pieces and len(set(pieces)) > 1:
            return dict.fromkeys(ranks, (op, group, sum(pieces), None, pieces))
    sizes = {size: rank for rank, call in seen.items() if (size := payload_bytes(call, len(ranks))) is not None}
    if not sizes:
        raise _no_size(where, findings)
    if len(sizes) > 1:
        low, high = min(sizes), max(sizes)
        raise InputError(
            f"{where} does not add up: it is {counted(low, 'byte')} on rank {sizes[low]} "
            f"and {high:,} on rank {sizes[high]}. Are the files from the same steps?"
        )
    root = _root(op, group, seen, findings) if op in ROOTED else None
    return dict.fromkeys(ranks, (op, group, next(iter(sizes)), root, None))


def message_bytes(send: TracedCall | None, receive: TracedCall | None, where: str, findings: Findings) -> int:
    """Returns the bytes of one send. Its receive, which may be another send's, serves only for what it lacks."""
    shown = [call for call in (send, receive) if call is not None and _elements(call, 2) is not None]
    if not shown:
        raise _no_size(where, findings)
    elements = _elements(shown[0], 2) or 0
    typed = [call for call in shown if call.element_bytes is not None and _elements(call, 2) == elements]
    if not typed:
        raise _no_size(where, findings)
    best = min(typed, key=lambda call: call.type_borrowed)
    if best.type_borrowed:
        _note_borrowed_type("send", findings)
    return elements * (best.element_bytes or 0)


def _row_size(calls: Sequence[TracedCall]) -> float | None:
    """Returns the elements in a row of dimension 0, which all members share."""
    for call in calls:
        if call.row_size:
            return call.row_size
        for splits, total in ((call.splits_in, call.size_in), (call.splits_out, call.size_out)):
            if splits and None not in splits and total and (rows := sum(filter(None, splits))):
                return total / rows
    return None


def _line(call: TracedCall, splits: Splits | None, total: int | None, count: int, row_size: float | None) -> Floats:
    """Returns the bytes to or from each member, of shape [count], with NaN where the trace does not say.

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
    """Fills in the NaNs of `matrix` [n, n] that follow from its rows' `totals` [n], and returns whether any did.

    A row's total gives its last unknown entry, or all of them if nothing is left.
    """
    unknown = np.isnan(matrix)
    left = totals - np.nansum(matrix, axis=1)
    one_unknown = np.count_nonzero(unknown, axis=1) == 1
    solvable = (one_unknown & (left >= 0)) | (left == 0)
    solved = unknown & solvable[:, None]
    matrix[solved] = np.broadcast_to(left[:, None], matrix.shape)[solved]
    return bool(solved.any())


def _exchanged_bytes(seen: Mapping[int, TracedCall], ranks: Sequence[int], where: str, findings: Findings) -> Floats:
    """Returns the bytes of one all-to-all, of shape [sender, receiver], by position in the group `ranks`.

    `seen` holds the calls of the members that have a trace, by position too. Raises InputError if they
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
    matrix: Floats, sent_total: Floats, received_total: Floats, seen: Mapping[int, TracedCall], findings: Findings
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
