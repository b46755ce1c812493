"""From ranks' transfers to a matrix of bytes between racks."""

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

    def matrix(self, parts: Iterable[Part]) -> Floats:
        """Bytes [sender rack, receiver rack], with a zero diagonal."""
        n = len(self.placement.racks)
        rows: dict[int, list[float]] = {}
        for rank, group, transfer in parts:
            try:
                layout = self._layouts.get(group) or self._lay_out(group)
                if not layout.crosses_racks:
                    continue
                me, racks = layout.members.position[rank], layout.racks
                row = rows.get(racks[me]) or rows.setdefault(racks[me], [0.0] * n)
                for position, size in wire.sends(layout.model, transfer, me, layout.members):
                    row[racks[position]] += size
            except LookupError:
                raise InputError(f"rank {rank}'s {transfer.op} does not fit its group {group.ranks}") from None
            if transfer.op not in wire.EXACT_OPS:
                self.models_used.add(layout.model)
        matrix = np.zeros((n, n))
        for sender, row in rows.items():
            matrix[sender] = row
        np.fill_diagonal(matrix, 0)
        return matrix
