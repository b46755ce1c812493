"""What would help most: the same steps through the same loop, with one thing changed each time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from spectra_torch.analysis.replay import Replay
from spectra_torch.config.schema import Config
from spectra_torch.demand.steps import JobStep, StepSource
from spectra_torch.loop.loop import SharedWork
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.loop.verdict import SAME_WITHIN, Answer
from spectra_torch.runs.summary import Totals
from spectra_torch.scheduling.methods import MAX_SWITCHES
from spectra_torch.units import format_seconds

MOST_CHANGES = 4
_RELAY_HOPS = 3  # on the jobs of benchmarks/relaying.py, two often cannot join every pair
_FAST_DELAY_S = 1e-5  # silicon photonics, which is the next class of switch below MEMS
# Fitting held circuits takes seconds at this size, and grows faster than its square.
_MOST_RACKS_TO_RELAY = 256

# Each is replayed by a loop of its own.
Stretches = Iterable[tuple[range, Iterable[JobStep]]]


class _Change(NamedTuple):
    title: str
    how: str
    config: Config
    shared: SharedWork


class Remedy(NamedTuple):
    title: str
    how: str  # the flags that make the change in a replay, or words where no flag does
    answer: Answer
    effect: str
    helps: bool


@dataclass(frozen=True)
class Remedies:
    as_it_is: Answer  # on the same steps as the remedies
    ranked: list[Remedy]  # by the time that circuits add, which the verdict rests on
    untried: list[str]


def _changes(config: Config, shared: SharedWork) -> Iterator[_Change]:
    fabric = config.fabric
    if (switches := 2 * fabric.switches) <= MAX_SWITCHES:
        more = config.with_fabric(switches=switches)
        title = "Twice the switches" if fabric.fallback_bandwidth_bps else "Twice the switches and capacity"
        yield _Change(title, f"--switches {switches}", more, shared)
    if fabric.max_hops < _RELAY_HOPS and shared.builder.n <= _MOST_RACKS_TO_RELAY:
        title = "Relaying" if fabric.max_hops == 1 else "Relaying further"
        yield _Change(title, f"--max-hops {_RELAY_HOPS}", config.with_fabric(max_hops=_RELAY_HOPS), shared)
    if fabric.reconfiguration_delay_s:
        delay_s = float(f"{min(fabric.reconfiguration_delay_s / 10, _FAST_DELAY_S):.3g}")  # just as the flag says
        flag = "--delay " + format_seconds(delay_s).replace(" ", "").replace("µ", "u")
        yield _Change("A faster switch", flag, config.with_fabric(reconfiguration_delay_s=delay_s), shared)
    if shared.builder.left_the_ring:
        on_ring = SharedWork(shared.builder.with_ring(), shared.searches)
        # The flag would move gloo's groups too, and NCCL_ALGO does not.
        how = "Setting it in the job" if "gloo" in shared.builder.models_used else "--wire-model nccl-ring"
        yield _Change("NCCL_ALGO=Ring", how, config, on_ring)


def _answers(
    source: StepSource, stretches: Stretches, changes: list[_Change], on_step: Callable[[], None]
) -> list[Answer]:
    """Each step is read once, and put in order once for each builder."""
    optional = OptionalFigures(order=True, one_sum=False)
    totals = [Totals() for _ in changes]
    for stretch, steps in stretches if changes else ():
        replays = [
            Replay(source, change.config, optional, first_step=stretch.start, shared=change.shared)
            for change in changes
        ]
        for replay, own in zip(replays, totals):
            for event in replay.opening_events:
                own.add(event)
        for step in steps:
            for replay, own in zip(replays, totals):
                own.add(replay.take(step).figures)
                on_step()
    return [answer for answer in map(Answer.of, totals) if answer]


def _judge(change: _Change, answer: Answer, as_it_is: Answer) -> Remedy:
    noise_s = SAME_WITHIN * as_it_is.circuits_s
    if abs(gain_s := as_it_is.added_s - answer.added_s) > noise_s:
        effect = f"would add {format_seconds(abs(gain_s))} {'less' if gain_s > 0 else 'more'}"
    elif abs(gain_s := as_it_is.circuits_s - answer.circuits_s) > noise_s:
        effect = f"would {'save' if gain_s > 0 else 'cost'} {format_seconds(abs(gain_s))} on either network"
    else:
        effect = "would make no difference"
    return Remedy(change.title, change.how, answer, effect, helps=gain_s > noise_s)


def try_remedies(
    source: StepSource,
    config: Config,
    shared: SharedWork,
    stretches: Stretches,
    as_it_is: Answer | None,
    on_step: Callable[[], None],
) -> Remedies:
    """`shared` has seen the run's steps. `as_it_is` is the answer on just these `stretches`, if the caller has it."""
    changes = list(_changes(config, shared))
    if as_it_is:
        answers = _answers(source, stretches, changes, on_step)
    else:
        as_it_is, *answers = _answers(source, stretches, [_Change("", "", config, shared), *changes], on_step)
    remedies = [_judge(change, answer, as_it_is) for change, answer in zip(changes, answers, strict=True)]
    noise_s = SAME_WITHIN * as_it_is.circuits_s or 1.0  # a sample may hold no traffic
    remedies.sort(key=lambda remedy: (round(remedy.answer.added_s / noise_s), remedy.answer.circuits_s))
    untried = []
    if config.fabric.max_hops < _RELAY_HOPS and shared.builder.n > _MOST_RACKS_TO_RELAY:
        untried.append(f"Relaying is not tried past {_MOST_RACKS_TO_RELAY} racks: use replay --max-hops {_RELAY_HOPS}")
    return Remedies(as_it_is, remedies, untried)
