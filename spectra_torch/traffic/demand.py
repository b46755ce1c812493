"""From ranks' transfers to a matrix of bytes between racks."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from spectra_torch.errors import InputError
from spectra_torch.scheduling.demand import MAX_PORTS
from spectra_torch.scheduling.model import Floats
from spectra_torch.traffic import wire
from spectra_torch.traffic.records import Group, RankHeader, Transfer
from spectra_torch.traffic.topology import Placement

# A rank, and its part in one operation on one group.
Part = tuple[int, Group, Transfer]
_MAX_CACHED_GROUPS = 100_000


@dataclass(frozen=True)
class _Layout:
    members: wire.Members
    racks: list[int]  # by position
    crosses_racks: bool
    model: str


class DemandBuilder:
    def __init__(self, placement: Placement, headers: Mapping[int, RankHeader], wire_model: str) -> None:
        if len(placement.racks) > MAX_PORTS:
            raise InputError(f"a matrix of {len(placement.racks):,} rows is past the limit of {MAX_PORTS:,}")
        self.placement, self._wire_model = placement, wire_model
        self._nccl_algo = headers[min(headers)].env.get("NCCL_ALGO", "")
        self.models_used: set[str] = set()
        self._layouts: dict[Group, _Layout] = {}

    def _lay_out(self, group: Group) -> _Layout:
        if len(self._layouts) >= _MAX_CACHED_GROUPS:
            self._layouts.clear()
        racks = [self.placement.rack_of[rank] for rank in group.members]
        members = wire.Members(group.members, self.placement.host_of)
        model = wire.choose_model(group.backend, self._nccl_algo) if self._wire_model == "auto" else self._wire_model
        layout = self._layouts[group] = _Layout(members, racks, len(set(racks)) > 1, model)
        return layout

    def _sends(self, part: Part) -> tuple[int, list[int], wire.Sends]:
        """The sender's rack, each member's rack, and what is sent to which member."""
        rank, group, transfer = part
        try:
            layout = self._layouts.get(group) or self._lay_out(group)
            if not layout.crosses_racks:
                return layout.racks[0], layout.racks, ()
            if transfer.splits and len(transfer.splits) != len(layout.racks):
                raise IndexError
            if transfer.op not in wire.EXACT_OPS:
                self.models_used.add(layout.model)
            me = layout.members.position[rank]
            return layout.racks[me], layout.racks, wire.sends(layout.model, transfer, me, layout.members)
        except LookupError:
            raise InputError(f"rank {rank}'s {transfer.op} does not fit its group {group.ranks}") from None

    def crosses(self, parts: Iterable[Part]) -> bool:
        """Whether any byte of `parts` goes from one rack to another."""
        sent = map(self._sends, parts)
        return any(size and racks[member] != sender for sender, racks, sends in sent for member, size in sends)

    def matrix(self, parts: Iterable[Part]) -> Floats:
        """Bytes [sender rack, receiver rack], with a zero diagonal."""
        n = len(self.placement.racks)
        rows: dict[int, list[float]] = defaultdict(lambda: [0.0] * n)
        for sender, racks, sends in map(self._sends, parts):
            row = rows[sender]
            for member, size in sends:
                row[racks[member]] += size
        matrix = np.zeros((n, n))
        for sender, row in rows.items():
            matrix[sender] = row
        np.fill_diagonal(matrix, 0)
        return matrix
