"""From ranks' transfers to bytes between racks."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spectra_torch.scheduling.demand import check_size
from spectra_torch.scheduling.model import Floats, Ints
from spectra_torch.traffic import wire
from spectra_torch.traffic.programs import Lane, misfit
from spectra_torch.traffic.records import Group, RankHeader, Transfer
from spectra_torch.traffic.sparse import Demand
from spectra_torch.traffic.topology import Placement

# A rank, and its part in one operation on one group.
Part = tuple[int, Group, Transfer]
# Above any real job's count, so that only a job that keeps making groups ever lays one out twice.
_MAX_CACHED_GROUPS = 100_000


@dataclass(frozen=True)
class _Layout:
    members: wire.Members
    racks: list[int]  # by position
    crosses_racks: bool
    model: str

    @cached_property
    def by_rack(self) -> tuple[Ints, Ints, Ints]:
        """The members' positions sorted by rack, the racks that they are in, and where each rack's members begin."""
        order = np.argsort(self.racks, kind="stable")
        racks, firsts = np.unique(np.array(self.racks)[order], return_index=True)
        return order, racks, firsts


class DemandBuilder:
    """`models_used` grows as transfers are laid out."""

    def __init__(self, placement: Placement, headers: Mapping[int, RankHeader], wire_model: str) -> None:
        self.n = len(placement.racks)
        check_size(self.n)
        self.placement = placement
        self.models_used: set[str] = set()
        self._wire_model = wire_model
        self._nccl_algo = headers[min(headers)].env.get("NCCL_ALGO", "")
        self._layouts: dict[Group, _Layout] = {}

    def matrix(self, parts: Iterable[Part]) -> Floats:
        """Bytes [sender rack, receiver rack], with a zero diagonal."""
        rows: dict[int, list[float]] = defaultdict(lambda: [0.0] * self.n)
        for sender, racks, sends in map(self._sends, parts):
            row = rows[sender]
            for member, size in sends:
                row[racks[member]] += size
        matrix = np.zeros((self.n, self.n))
        for sender, row in rows.items():
            matrix[sender] = row
        np.fill_diagonal(matrix, 0)
        return matrix

    def sparse(self, parts: Iterable[Part]) -> Demand:
        """The same as `matrix`, at a cost that does not grow with the number of racks."""
        sums: dict[int, float] = defaultdict(float)
        for sender, racks, sends in map(self._sends, parts):
            for member, size in sends:
                if racks[member] != sender:
                    sums[sender * self.n + racks[member]] += size
        pairs = sorted(sums)
        return Demand.on(self.n, np.array(pairs, np.int64), np.array([sums[pair] for pair in pairs], np.float64))

    def exchanged(self, rank: int, lane: Lane) -> tuple[Ints, Floats]:
        """For a lane of all-to-alls: the pairs [m] that it sends on, and each call's bytes on them [calls, m]."""
        layout = self._layout(rank, lane)
        if rank not in layout.members.position:
            raise misfit(rank, lane.op, lane.group)
        order, racks, firsts = layout.by_rack
        sender = self.placement.rack_of[rank]
        sizes = np.add.reduceat(lane.all_splits()[:, order], firsts, axis=1)
        elsewhere = racks != sender
        return sender * self.n + racks[elsewhere], sizes[:, elsewhere]

    def may_cross(self, rank: int, lane: Lane) -> bool:
        """False if the lane certainly sends nothing to another rack."""
        layout = self._layout(rank, lane)
        if lane.op == "recv" or not layout.crosses_racks:
            return False
        if lane.op == "send" and lane.peer is not None and lane.peer in layout.members.position:
            return self.placement.rack_of[lane.peer] != self.placement.rack_of[rank]
        return True

    def _layout(self, rank: int, lane: Lane) -> _Layout:
        try:
            return self._layouts.get(lane.group) or self._lay_out(lane.group)
        except LookupError:
            raise misfit(rank, lane.op, lane.group) from None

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
                raise misfit(rank, transfer.op, group)
            if transfer.op not in wire.EXACT_OPS:
                self.models_used.add(layout.model)
            me = layout.members.position[rank]
            return layout.racks[me], layout.racks, wire.sends(layout.model, transfer, me, layout.members)
        except LookupError:
            raise misfit(rank, transfer.op, group) from None
