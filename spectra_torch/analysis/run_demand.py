"""A run's matrices, step by step or round by round, of all its traffic or of chosen ops and groups."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

from spectra_torch.arrays import Floats
from spectra_torch.config.schema import Config
from spectra_torch.demand.builder import DemandBuilder
from spectra_torch.demand.matrix import added
from spectra_torch.demand.racks import one_rank_each, place
from spectra_torch.demand.rounds import Round, in_order
from spectra_torch.demand.steps import JobStep, StepSource
from spectra_torch.errors import InputError, suggest
from spectra_torch.loop.collapse import CollapseWatch
from spectra_torch.records.gaps import COLLAPSE
from spectra_torch.records.transfers import OPS, Group, unpack_ranks

_GROUPS_LISTED = 20  # in a message


def _is_named(group: Group, name: str) -> bool:
    is_list = re.fullmatch(r"\d+([-,:]\d+)+", name)
    return name == group.name or bool(is_list and sorted(unpack_ranks(name)) == sorted(group.members))


def _checked_ops(listed: Sequence[str]) -> list[str]:
    """Returns the ops in the values of --op, each of which may list several."""
    ops = [op.strip().lower().replace("-", "_") for value in listed for op in value.split(",")]
    for op in ops:
        if op not in OPS:
            raise InputError(f"--op: unknown op {op!r}: {suggest(op, OPS)}")
    return ops


class RunDemand:
    """A run's traffic between its racks or its ranks. `notices` grows as steps are read."""

    def __init__(self, traces: StepSource, config: Config, *, by_rank: bool = False) -> None:
        placement = one_rank_each(traces.headers) if by_rank else place(config.topology, traces.headers)
        self.traces, self.labels = traces, placement.racks
        self.builder = DemandBuilder(placement, traces.headers, config.capture.wire_model, config.cluster)
        self._notices = {notice: notice for notice in (*traces.notes, *placement.notices)}
        self._collapse = CollapseWatch()

    @property
    def notices(self) -> dict[str, str]:
        collapse = self._collapse.warning(has_ended=True)
        return self._notices | self.builder.notices | ({COLLAPSE: collapse} if collapse else {})

    @property
    def wire_models(self) -> list[str]:
        return sorted(self.builder.models_used)

    def matrices(
        self, steps: Iterable[JobStep], ops: Sequence[str], groups: Sequence[str]
    ) -> Iterator[tuple[JobStep, Floats]]:
        """Returns each step with its bytes [n, n], of only `ops` and `groups` (by name or ranks) if any are given."""
        ops = _checked_ops(ops)
        for name in groups:
            self._check_group(name)

        @cache
        def is_chosen(group: Group, op: str) -> bool:
            return (not ops or op in ops) and (not groups or any(_is_named(group, name) for name in groups))

        def matrix_of(step: JobStep) -> Floats:
            chosen = ((rank, group, call) for rank, group, call in step.parts() if is_chosen(group, call.op))
            matrix = self.builder.matrix(chosen)
            if not (ops or groups or step.partial):
                self._collapse.add(step, matrix.sum())
            return matrix

        return ((step, matrix_of(step)) for step in steps)

    def rounds(self, steps: Iterable[JobStep], ops: Sequence[str]) -> Iterator[tuple[JobStep, list[Round]]]:
        """Returns each step with its rounds, as the planner takes them. With `ops`, they hold only those ops' bytes."""
        ops = _checked_ops(ops)

        def of_chosen_ops(whole: Round) -> Round:
            chosen = Counter(demand for op, demand in whole.by_op if op in ops)
            return whole._replace(demand=added(self.builder.n, chosen))

        def rounds_of(step: JobStep) -> list[Round]:
            ordered = in_order(step, self.builder)
            if ops:
                return [each for each in map(of_chosen_ops, ordered.rounds) if each.demand]
            if not step.partial:
                self._collapse.add(step, ordered.total_bytes)
            return list(ordered.rounds)

        return ((step, rounds_of(step)) for step in steps)

    def _check_group(self, name: str) -> None:
        seen: set[Group] = set()
        for step in self.traces.steps():
            seen |= step.groups
            if any(_is_named(group, name) for group in seen):
                return
        known = sorted(f"{group.name!r} (ranks {group.ranks})" for group in seen)
        listed = ", ".join(known[:_GROUPS_LISTED]) or "none"
        more = f" and {len(known) - _GROUPS_LISTED:,} more" if len(known) > _GROUPS_LISTED else ""
        raise InputError(f"--group: no group is {name!r}; the run has {listed}{more}")

    def steps(self, wanted: Callable[[int], bool] | None = None) -> Iterator[JobStep]:
        for step in self.traces.steps(wanted):
            self._notices = step.warnings() | self._notices
            yield step

    def step(self, number: int | None) -> JobStep:
        """Returns that step, or the last whole one."""
        count = self.traces.count_steps()
        numbers = {count - 2, count - 1} if number is None else {number}
        found = list(self.steps(numbers.__contains__))
        if not found:
            have = {0: "it holds no step", 1: "its only step is 0"}.get(count, f"its steps are 0 to {count - 1}")
            raise InputError(f"the run has no step {number or 0}: {have}")
        return found[0] if found[-1].partial else found[-1]
