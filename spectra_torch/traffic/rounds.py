"""The order of a step's collectives, as every rank would agree on it.

The k-th call of an op on a group is the same collective on all its ranks; a send and its receive are a
collective of two. Each goes in the earliest round after everything that its ranks did before.
"""

from collections import Counter, defaultdict, deque

from spectra_torch.traffic.demand import Part
from spectra_torch.traffic.records import Collective
from spectra_torch.traffic.steps import JobStep


def _identify(step: JobStep) -> tuple[dict[int, deque[Collective]], dict[Collective, list[Part]]]:
    """Each rank's collectives in order, and each collective's parts."""
    programs: dict[int, deque[Collective]] = {}
    parts: dict[Collective, list[Part]] = defaultdict(list)
    for rank, record in step.records.items():
        programs[rank], seen = deque(), Counter[tuple[str, str, str]]()
        for transfer in record.transfers:
            group = record.groups[transfer.group]
            if transfer.op in ("send", "recv") and transfer.peer in (None, rank):
                continue  # from any source, or to itself: no other rank is tied to it
            ends = {"send": f"{rank},{transfer.peer}", "recv": f"{transfer.peer},{rank}"}.get(transfer.op)
            kind = ("send", group.name, ends) if ends else (transfer.op, group.name, group.ranks)
            programs[rank].append(Collective(*kind, seen[kind]))
            parts[programs[rank][-1]].append((rank, group, transfer))
            seen[kind] += 1
    return programs, parts


class _Ordering:
    def __init__(self, step: JobStep) -> None:
        self._programs, self.parts = _identify(step)
        self.round_of: dict[Collective, int] = {}
        self._clock = dict.fromkeys(self._programs, 0)
        self._waiting: dict[Collective, list[int]] = defaultdict(list)
        self._runnable = deque(self._programs)
        while self._runnable or self._waiting:
            if self._runnable:
                self._run(self._runnable.popleft())
            else:
                self._place(self._deadlock())

    def _run(self, rank: int) -> None:
        program = self._programs[rank]
        while program and program[0] in self.round_of:
            self._clock[rank] = max(self._clock[rank], self.round_of[program.popleft()])
        if program:
            self._waiting[program[0]].append(rank)
            if len(self._waiting[program[0]]) == len(self.parts[program[0]]):
                self._place([program[0]])

    def _place(self, collectives: list[Collective]) -> None:
        ranks = [rank for collective in collectives for rank in self._waiting.pop(collective)]
        self.round_of.update(dict.fromkeys(collectives, 1 + max(self._clock[rank] for rank in ranks)))
        self._runnable.extend(ranks)

    def _deadlock(self) -> list[Collective]:
        """Collectives that wait for each other in a cycle. They were asynchronous, so they share a round."""
        visited: dict[Collective, int] = {}
        current = next(iter(self._waiting))
        while current not in visited:
            visited[current] = len(visited)
            heads = (self._programs[rank][0] for rank, _, _ in self.parts[current])
            current = next(head for head in heads if head != current)
        return list(visited)[visited[current] :]


def rounds_of(step: JobStep) -> list[dict[Collective, list[Part]]]:
    """Each round's collectives, with that of the lowest rank first."""
    ordering = _Ordering(step)
    rounds: list[dict[Collective, list[Part]]] = [{} for _ in range(max(ordering.round_of.values(), default=0))]
    for collective, parts in ordering.parts.items():
        rounds[ordering.round_of[collective] - 1][collective] = parts
    return rounds
