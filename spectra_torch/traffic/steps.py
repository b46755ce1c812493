"""One step of the whole job, put together from its ranks' records."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from statistics import median_low

from msgspec.structs import replace

from spectra_torch.traffic import gaps
from spectra_torch.traffic.demand import Part
from spectra_torch.traffic.programs import Lane, Program, ProgramMaker, is_summed, possible_senders
from spectra_torch.traffic.records import RankStep, Transfer, pack_ranks

# A longer record surely has calls to sum, so it is not even checked.
_FEW_CALLS = 64


class JobStep:
    """Make it, and `add` the ranks' records in rank order. Each is packed as it comes, to bound the memory."""

    def __init__(self, world_size: int) -> None:
        self.world_size = world_size
        self.records: dict[int, RankStep] = {}  # without their transfers
        self._programs: dict[int, Program] = {}
        self._sums: dict[int, RankStep] = {}  # records with nothing left to sum, which are packed only if need be
        self._maker = ProgramMaker()
        self._has_any_source = False

    def add(self, rank: int, record: RankStep) -> None:
        self.records[rank] = replace(record, transfers=())
        if len(record.transfers) <= _FEW_CALLS and is_summed(record):
            self._sums[rank] = record
            lanes: Sequence[Transfer | Lane] = record.transfers
        else:
            self._programs[rank] = self._maker.make(rank, record)
            lanes = self._programs[rank].lanes
        self._has_any_source |= any(lane.peer is None for lane in lanes if lane.op == "recv")

    @cached_property
    def programs(self) -> dict[int, Program]:
        return {rank: self._programs.get(rank) or self._maker.make(rank, self._sums[rank]) for rank in self.records}

    @property
    def number(self) -> int:
        return next(iter(self.records.values())).step

    @property
    def partial(self) -> bool:
        return all(record.partial for record in self.records.values())

    @property
    def is_empty(self) -> bool:
        return not self.unsized and not self._programs and not any(record.transfers for record in self._sums.values())

    @property
    def duration_s(self) -> float | None:
        """How long the training step itself took, as the middle rank saw it. None if no rank knows."""
        known = [record.duration_s for record in self.records.values() if record.duration_s]
        return median_low(known) if known else None

    @property
    def missing_ranks(self) -> list[int]:
        """Ranks with no record. After the last boundary, a rank that sent nothing needs none."""
        if self.partial or len(self.records) == self.world_size:
            return []
        return [rank for rank in range(self.world_size) if rank not in self.records]

    @property
    def unsized(self) -> Counter[str]:
        return sum((Counter(record.unsized) for record in self.records.values() if record.unsized), Counter())

    def parts(self) -> Iterator[Part]:
        """Summed as ranks may do before they publish, so that live and offline sums agree to the bit."""
        for rank, record in self.records.items():
            if rank in self._sums:
                for transfer in self._sums[rank].transfers:
                    yield rank, record.groups[transfer.group], transfer
            else:
                for lane in self._programs[rank].lanes:
                    for transfer in lane.summed():
                        yield rank, lane.group, transfer

    def warnings(self) -> dict[str, str]:
        """What this step lacks, by kind."""
        found = {}
        ended = [rank for rank, record in self.records.items() if record.partial]
        if ended and not self.partial:
            found[gaps.STEP_COUNTS] = (
                f"step counts disagree: rank {pack_ranks(ended)} ended after {self.number} steps and others "
                "went on. If ranks step their optimizers differently, mark iterations with plugin.step()"
            )
        if missing := self.missing_ranks:
            found[gaps.MISSING_RANKS] = (
                f"step {self.number} has no record from rank {pack_ranks(missing)}, so its traffic is missing: "
                "the rank was late or lost, or the ranks' step counts disagree"
            )
        sources = possible_senders(self.programs) if self._has_any_source else {}
        if unsure := [rank for (rank, _), senders in sources.items() if len(senders) > 1]:
            found[gaps.ANY_SOURCE] = (
                f"rank {unsure[0]} receives from any source and has several senders, so what it does next may be "
                "timed too early: name the source in recv()"
            )
        for op in self.unsized:
            found[gaps.unsized(op)] = f"some {op} calls could not be sized, so their bytes are missing"
        for record in self.records.values():
            if record.order_lost and not record.partial:
                found[gaps.ORDER_LOST] = gaps.ORDER_LOST_TEXT
            for library in record.bypassed_by:
                found[gaps.bypass(library)] = gaps.bypass_text(library)
        return found
