"""The bytes of one collective, from whichever of its members' sightings shows them."""

from collections.abc import Mapping

from msgspec.structs import replace

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.exchange import exchanged_bytes
from spectra_torch.importers.traces.sightings import ROOTED, Sighting, with_article
from spectra_torch.records.transfers import Call, Group, Op
from spectra_torch.units import counted


def _elements(call: Sighting, members: int) -> int | None:
    """The elements that the `bytes` of the call's Transfer counts, or None if this sighting does not show them."""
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


def payload_bytes(call: Sighting, members: int) -> int | None:
    """The `bytes` of the call's Transfer in a group of `members` ranks, or None if this sighting does not show it."""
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


def _typed(seen: Mapping[int, Sighting], findings: Findings) -> Mapping[int, Sighting]:
    """The sightings, with the element type from a member that recorded it wherever one did."""
    sure = [call for call in seen.values() if call.element_bytes is not None and not call.type_borrowed]
    if len(sure) == len(seen):
        return seen
    # A call of mixed types counts in bytes, which says nothing about the elements of another sighting.
    element_bytes = next((call.element_bytes for call in sure if len(set(call.tensor_element_bytes or ())) < 2), None)
    if not sure:
        first = next(iter(seen.values()))
        element_bytes = next(filter(None, (call.element_bytes for call in seen.values())), None)
        _note_borrowed_type(first.op, findings)
    return {
        rank: replace(call, element_bytes=element_bytes) if call.element_bytes is None or call.type_borrowed else call
        for rank, call in seen.items()
    }


def _exchange(group: Group, seen: Mapping[int, Sighting], where: str, findings: Findings) -> dict[int, Call]:
    ranks = group.members
    sized = {ranks.index(rank): call for rank, call in seen.items() if payload_bytes(call, len(ranks)) is not None}
    if not sized:
        raise _no_size(where, findings)
    calls: dict[int, Call] = {}
    for rank, row in zip(ranks, exchanged_bytes(sized, ranks, where, findings).round().astype(int).tolist()):
        calls[rank] = ("all_to_all", group, sum(row), None, tuple(row) if len(set(row)) > 1 else None)
    return calls


def _pieces(group: Group, seen: Mapping[int, Sighting], where: str, findings: Findings) -> tuple[int, ...] | None:
    """Each member's bytes in the list form of an all-gather or reduce-scatter, or None if they are not all shown."""
    ranks = group.members
    shown: dict[int, set[int]] = {}  # what the sightings say of each rank's piece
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


def _root(op: Op, group: Group, seen: Mapping[int, Sighting], findings: Findings) -> int:
    known = {call.peer for call in seen.values() if call.peer is not None}
    if len(known) == 1:
        return group.members[known.pop()]
    findings.guess(
        "roots", f"the ranks disagree on the root of a {op}" if known else f"the root of a {op} is not recorded"
    )
    return group.members[0]


def collective_calls(
    op: Op, group: Group, seen: Mapping[int, Sighting], where: str, findings: Findings
) -> dict[int, Call]:
    """Each member's call in one collective, by rank, from the sightings of those that have a trace.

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


def message_bytes(send: Sighting | None, receive: Sighting | None, where: str, findings: Findings) -> int:
    """The bytes of one send. Its receive, which may really be another send's, serves only for what the send lacks."""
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
