"""From sightings on some ranks to the transfers of all of them, inventing nothing."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.traces.collective import collective_calls, message_bytes, payload_bytes
from spectra_torch.importers.traces.groups import GroupFinder
from spectra_torch.importers.traces.identity import identify
from spectra_torch.importers.traces.sightings import POINT_TO_POINT, RankFile, Sighting, with_article
from spectra_torch.importers.traces.steps import Step, line_up
from spectra_torch.records.gaps import NOTE_OF_MISSING
from spectra_torch.records.transfers import Call, Group, Op, pack_ranks
from spectra_torch.units import counted

# A step's transfers are all held at once, so this trades the largest job against memory. A round figure, not tuned.
_MAX_TRANSFERS_PER_STEP = 20_000_000
# Each process calibrates its own clock, so the traces of one host differ a little. A round figure, not tuned.
_CLOCK_SLACK_US = 200.0
_UNKNOWN_SIZE = -1


class _Lane(Struct, frozen=True, gc=False, cache_hash=True):
    """Calls that all their ranks make in the same order. A send and its receive are one."""

    op: Op
    group: Group
    ends: tuple[int, ...]  # the sender and receiver of a send, and empty for any other op


_Key = tuple[_Lane, int]  # one collective, named alike on all its ranks: its lane, and its place there in the step


class _Seen(NamedTuple):
    """What the ranks that have a trace show of one collective, by rank."""

    calls: dict[int, Sighting]
    starts: dict[int, float]


@dataclass
class _Channel:
    """How often each size in bytes was sent and received in one lane, in the steps that both ends traced."""

    sent: Counter[int] = field(default_factory=Counter)
    received: Counter[int] = field(default_factory=Counter)


def _advise(files: Sequence[RankFile], findings: Findings) -> None:
    if any(file.lacks_cpu_events for file in files):
        findings.advise("profile CPU activity too")
    if any(file.lacks_shapes for file in files):
        findings.advise("profile with record_shapes=True")


def _lacking_record(unrecorded: Counter[str]) -> str:
    """Like "6 NCCL kernels and 1 sparse all-reduce have no record"."""
    listed = " and ".join(counted(count, noun) for noun, count in unrecorded.items())
    return f"{listed} {'has' if unrecorded.total() == 1 else 'have'} no record"


def _ends_too_early(lane: _Lane, seen: _Seen, step: Step) -> tuple[int, int] | None:
    """A rank that finished the collective before another, whose data it needs, began it, and then that other rank.

    Only ranks on one host are compared, as only they share a clock. None if there are no such two.
    """
    if lane.op == "all_to_all" and any(call.splits_in != () for call in seen.calls.values()):
        return None  # an uneven exchange need not join every pair
    first = next(iter(seen.calls.values()))
    if not (first.size_in or first.size_out):
        return None
    root = None if first.peer is None else lane.group.members[first.peer]
    last_to_begin: dict[str, tuple[float, int]] = {}  # by host
    for rank, start in seen.starts.items():
        file = step[rank].file
        if file.host and (lane.op not in ("broadcast", "scatter") or rank == root):
            began = (file.base_us + start, rank)
            last_to_begin[file.host] = max(began, last_to_begin.get(file.host, began))
    for rank, start in seen.starts.items():
        file = step[rank].file
        if file.host in last_to_begin and start in file.finished:
            began_us, late = last_to_begin[file.host]
            waits = lane.op not in ("reduce", "gather") or rank == root
            if waits and file.base_us + file.finished[start] + _CLOCK_SLACK_US < began_us:
                return rank, late
    return None


class Job:
    """The calls of all of a job's ranks, rebuilt from the files of some of them.

    Making one settles `world_size` and `hosts`. Then iterate `steps` to its end, which completes the findings, and
    then call `check_has_traffic`. Each raises InputError for files that lack too much or contradict each other.
    """

    def __init__(self, files: Sequence[RankFile], findings: Findings) -> None:
        self._findings = findings
        _advise(files, findings)
        self._unrecorded = sum((file.unrecorded for file in files), Counter[str]())
        if not any(file.calls for file in files):
            raise self._no_traffic(f"the traces hold no collective. {findings.advice}")
        if self._unrecorded:
            advice = "declare such traffic with plugin.record() under `spectra run`"
            lack = _lacking_record(self._unrecorded)
            findings.note("unrecorded", f"{NOTE_OF_MISSING} {lack} of size or group; {advice}")
        self.world_size = identify(files, findings)
        self.hosts = {file.rank or 0: file.host for file in files}
        if len(self.hosts) < self.world_size:
            findings.advise("import a trace of every rank")
        try:
            self._steps = line_up(files, findings)
        except InputError as error:
            raise findings.in_context(error) from None
        self._finder = GroupFinder(files, self.world_size, findings)
        self._lanes: dict[int, dict[Sighting, _Lane | None]] = defaultdict(dict)  # by the file's id, then the call
        self._presumed: set[_Lane] = set()
        self._any_source: set[Group] = set()
        self._channels: dict[_Lane, _Channel] = defaultdict(_Channel)
        self._has_traffic = False

    def steps(self) -> Iterator[dict[int, list[Call]]]:
        """Yields each step's calls, by rank. A rank that takes part in none is left out."""
        for number, step in enumerate(self._steps):
            yield self._calls_of(number, step)
        for lane, channel in self._channels.items():
            self._check_channel(lane, channel)

    def check_has_traffic(self) -> None:
        """Raises InputError if no step moved a byte between two ranks."""
        if not self._has_traffic:
            remedy = (
                "Trace a job of two ranks or more" if self.world_size < 2 else "Trace steps in which they send data"
            )
            raise self._no_traffic(
                f"the job has {counted(self.world_size, 'rank')}, and no collective moves a byte from one to another. "
                f"{remedy}"
            )

    def _no_traffic(self, explanation: str) -> InputError:
        """The refusal of traces without traffic. If they show calls without sizes, those explain it instead."""
        if self._unrecorded:
            sizes = "its size" if self._unrecorded.total() == 1 else "their sizes"
            explanation = f"{_lacking_record(self._unrecorded)} of {sizes}. {self._findings.advice}"
        return InputError(f"there is no traffic to import: {explanation}")

    def duration_s(self, number: int, rank: int) -> float | None:
        """How long the step took on that rank, if its trace tells."""
        traced = self._steps[number].get(rank)
        return traced.file.durations_s.get(traced.number) if traced and traced.number is not None else None

    def _calls_of(self, number: int, step: Step) -> dict[int, list[Call]]:
        programs: dict[int, list[_Key]] = defaultdict(list)
        collectives: dict[_Key, _Seen] = {}
        for rank, traced in step.items():
            lanes = self._lanes[id(traced.file)]
            counts: dict[_Lane, int] = defaultdict(int)
            for start, call in traced.calls:
                if call not in lanes:
                    lanes[call] = self._lane_of(rank, traced.file, call)
                if (lane := lanes[call]) is not None:
                    key = (lane, counts[lane])
                    counts[lane] += 1
                    programs[rank].append(key)
                    if (seen := collectives.get(key)) is None:
                        seen = collectives[key] = _Seen({}, {})
                    seen.calls[rank] = call
                    seen.starts[rank] = start
        per_lane = Counter(lane for lane, _ in collectives)
        transfers = sum(len(lane.ends or lane.group.members) * count for lane, count in per_lane.items())
        if transfers > _MAX_TRANSFERS_PER_STEP:
            raise InputError(
                f"step {number} is past the limit of {_MAX_TRANSFERS_PER_STEP:,} transfers: "
                "call profiler.step() after each step, or trace a smaller job"
            )
        parts: dict[_Key, dict[int, Call]] = {}
        solved: dict[tuple[object, ...], dict[int, Call]] = {}  # a step repeats its collectives, layer by layer
        for key, seen in collectives.items():
            lane = key[0]
            if lane.ends:
                parts[key] = self._message(lane, seen.calls, number, step)
            else:
                alike = (lane, *seen.calls.items())
                if alike not in solved:
                    solved[alike] = self._collective(lane, seen.calls, number, step)
                parts[key] = solved[alike]
                if lane.group.backend == "gloo" and len(seen.calls) > 1:
                    self._check_times(lane, seen, number, step)
            if len(parts[key]) > len(seen.calls):
                for rank in parts[key].keys() - seen.calls.keys():
                    programs[rank].append(key)
        if absent := [rank for rank in range(self.world_size) if rank not in step]:
            self._note_absent(absent, list(per_lane))
        return {rank: [parts[key][rank] for key in keys if parts[key]] for rank, keys in programs.items()}

    def _note_absent(self, absent: list[int], lanes: Sequence[_Lane]) -> None:
        text = f"there is no trace of rank {pack_ranks(absent)}, whose part is inferred from what the others saw"
        if any(len(lane.ends or lane.group.members) < self.world_size for lane in lanes):
            remedy = "import every rank's trace"
            text = f"{NOTE_OF_MISSING} {text}. Any collective among those ranks alone is absent: {remedy}"
        self._findings.note("absent", text)
        if any(not set(absent).isdisjoint(group.members) for group in self._any_source):
            self._findings.note(
                "any source",
                f"{NOTE_OF_MISSING} some receives take any sender, so what ranks without a trace sent them is absent",
            )

    def _lane_of(self, rank: int, file: RankFile, call: Sighting) -> _Lane | None:
        """The call's lane, or None for a call that adds no traffic."""
        ranks, is_presumed = self._finder.group_of(file, call)
        if len(ranks) == 1:
            return None
        if call.peer is not None and not 0 <= call.peer < len(ranks):
            if is_presumed:
                self._doubt_groups(f"{with_article(call.op)} names a rank outside the only group that fits")
            raise InputError(
                f"{file.path}: {with_article(call.op)} names member {call.peer} of a group of {len(ranks)}. "
                f"{self._findings.advice}"
            )
        group = Group(call.group_name or "unnamed", pack_ranks(ranks), call.backend or file.backend or "nccl")
        if call.op not in POINT_TO_POINT:
            lane = _Lane(call.op, group, ())
        else:
            if call.peer is not None:
                other = ranks[call.peer]
            elif len(ranks) == 2:
                other = ranks[1 - ranks.index(rank)]
            elif call.op == "send":
                raise InputError(f"{file.path}: a send does not record its receiver. {self._findings.advice}")
            else:
                self._any_source.add(group)
                return None  # its sender's trace has the bytes
            if other == rank:
                if is_presumed and group.backend == "gloo":  # which cannot do that, so the peer is of another group
                    self._doubt_groups(f"rank {rank} would be its own peer in {with_article(call.op)}")
                return None
            lane = _Lane("send", group, (rank, other) if call.op == "send" else (other, rank))
        if is_presumed:
            self._presumed.add(lane)
        return lane

    def _doubt_groups(self, evidence: str) -> None:
        """Makes the groups a guess, since the ranks' traces contradict them."""
        self._findings.guess(
            "groups",
            f"{evidence}, so either it ran on a process group that was made after the trace began, "
            "or the files are from different jobs or steps",
        )

    def _check_times(self, lane: _Lane, seen: _Seen, number: int, step: Step) -> None:
        if ranks := _ends_too_early(lane, seen, step):
            early, late = ranks
            self._doubt_groups(f"rank {early} finished step {number}'s {lane.op} before rank {late} began it")

    def _collective(self, lane: _Lane, seen: Mapping[int, Sighting], number: int, step: Step) -> dict[int, Call]:
        where = f"step {number}'s {lane.op}"
        if lacking := [rank for rank in lane.group.members if rank in step and rank not in seen]:
            if lane in self._presumed:
                self._doubt_groups(f"rank {lacking[0]} takes no part in {where}")
            self._findings.note(
                "unmatched", f"rank {lacking[0]}'s trace lacks its side of {with_article(lane.op)} in step {number}"
            )
        calls = collective_calls(lane.op, lane.group, seen, where, self._findings)
        self._has_traffic = self._has_traffic or any(size > 0 for _, _, size, _, _ in calls.values())
        return calls

    def _message(self, lane: _Lane, seen: Mapping[int, Sighting], number: int, step: Step) -> dict[int, Call]:
        """The two calls of one send, by rank, or none for a receive whose send is not in this step.

        A receive can be posted in another step or order than its send, and on gloo with a larger buffer. So the
        sender's trace decides wherever there is one, and `_check_channel` compares the two over the whole job.
        """
        sender, receiver = lane.ends
        send, receive = seen.get(sender), seen.get(receiver)
        if sender in step and receiver in step and receive is not None:
            if (posted := payload_bytes(receive, 2)) is not None and not receive.type_borrowed:
                self._channels[lane].received[posted] += 1
            else:
                self._channels[lane].received[_UNKNOWN_SIZE] += 1
        if send is None and sender in step:
            return {}
        if send is None:
            self._findings.note(
                "receives", f"rank {sender} has no trace, so its sends take the size and step of the posted receives"
            )
        size = message_bytes(send, receive, f"step {number}'s send from rank {sender}", self._findings)
        if sender in step and receiver in step:
            self._channels[lane].sent[size] += 1
        self._has_traffic = self._has_traffic or size > 0
        return {sender: ("send", lane.group, size, receiver, None), receiver: ("recv", lane.group, size, sender, None)}

    def _check_channel(self, lane: _Lane, channel: _Channel) -> None:
        sender, receiver = lane.ends
        sent, received = channel.sent, channel.received
        between = f"from rank {sender} to rank {receiver}"
        sizes_known = _UNKNOWN_SIZE not in received
        if sent and received and sizes_known:
            fits_a_buffer = lane.group.backend == "gloo" and min(sent) <= max(received)
            if not fits_a_buffer and sent.keys().isdisjoint(received):
                raise InputError(
                    f"the sends {between} do not add up: one is {counted(max(sent), 'byte')} on rank {sender}, and "
                    f"{max(received):,} on rank {receiver}. Are the files from the same steps?"
                )
        if sent.total() == received.total() and (sent == received or not sizes_known):
            return
        if not received and lane.group in self._any_source:
            return
        if lane in self._presumed and not (sent and received) and len(lane.group.members) > 2:
            self._doubt_groups(f"only one end shows the sends {between}")
        missing = "" if sent else f"{NOTE_OF_MISSING} "
        self._findings.note(
            f"{missing}channel",
            f"{missing}the {counted(sent.total(), 'send')} and {counted(received.total(), 'receive')} {between} do not "
            "pair up within the traced steps. Only what the sender's trace shows is counted",
        )
