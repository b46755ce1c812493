"""One step of the whole job, put together from its ranks' records."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from spectra_torch.traffic.demand import Part
from spectra_torch.traffic.records import RankStep, condense, index_calls, pack_ranks


def condensed(record: RankStep) -> RankStep:
    if len({(t.op, t.group, t.peer) for t in record.transfers}) == len(record.transfers):
        return record
    groups, transfers = index_calls(condense(record.calls()))
    return replace(record, groups=groups, transfers=transfers)


@dataclass(frozen=True)
class JobStep:
    records: Mapping[int, RankStep]  # by rank, in rank order
    world_size: int

    @property
    def number(self) -> int:
        return next(iter(self.records.values())).step

    @property
    def partial(self) -> bool:
        return all(record.partial for record in self.records.values())

    @property
    def missing_ranks(self) -> list[int]:
        """Ranks with no record. After the last boundary, a rank that sent nothing needs none."""
        if self.partial or len(self.records) == self.world_size:
            return []
        return [rank for rank in range(self.world_size) if rank not in self.records]

    @property
    def unsized(self) -> Counter[str]:
        return sum((Counter(r.unsized) for r in self.records.values() if r.unsized), Counter())

    def parts(self) -> Iterator[Part]:
        """Condensed as ranks do before they publish, so that live and offline sums agree to the bit."""
        for rank, record in self.records.items():
            record = condensed(record)
            for transfer in record.transfers:
                yield rank, record.groups[transfer.group], transfer

    def warnings(self) -> dict[str, str]:
        """What this step's matrix lacks, by kind."""
        found = {}
        ended = [rank for rank, record in self.records.items() if record.partial]
        if ended and not self.partial:
            found["step-counts"] = (
                f"step counts disagree: rank {pack_ranks(ended)} ended after {self.number} steps and others "
                "went on. If ranks step their optimizers differently, mark iterations with plugin.step()"
            )
        if missing := self.missing_ranks:
            found["missing-ranks"] = (
                f"step {self.number} has no record from rank {pack_ranks(missing)}, so its traffic is missing: "
                "the rank was late or lost, or the ranks' step counts disagree"
            )
        for op in self.unsized:
            found[f"unsized {op}"] = f"some {op} calls could not be sized, so their bytes are missing"
        return found
