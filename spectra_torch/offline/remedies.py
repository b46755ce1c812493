"""What would help most: the same steps through the same loop, with one thing changed each time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from spectra_torch.config.schema import Config
from spectra_torch.loop.loop import Common
from spectra_torch.loop.scorer import Extras
from spectra_torch.offline.replay import Replay
from spectra_torch.runs.answer import Answer
from spectra_torch.runs.totals import Totals
from spectra_torch.scheduling.methods import MAX_SWITCHES
from spectra_torch.traffic.steps import StepSource
from spectra_torch.units import format_seconds

MOST_CHANGES = 4
_RELAY_HOPS = 3  # on the jobs of benchmarks/relaying.py, two often cannot join every pair
_FAST_DELAY_S = 1e-5  # silicon photonics, which is the next class of switch below MEMS
# Fitting held circuits takes seconds at this size, and grows faster than its square.
_MOST_RACKS_TO_RELAY = 256


class _Change(NamedTuple):
    title: str
    how: str
    config: Config
    common: Common


class Remedy(NamedTuple):
    title: str
    how: str  # the flag or the variable that makes the change
    answer: Answer


@dataclass(frozen=True)
class Remedies:
    steps: range
    as_it_is: Answer  # on those steps
    ranked: list[Remedy]  # the shortest time in order first
    untried: list[str]


def _changes(config: Config, common: Common) -> Iterator[_Change]:
    fabric = config.fabric
    if (switches := 2 * fabric.switches) <= MAX_SWITCHES:
        more = config.with_fabric(switches=switches)
        yield _Change("Twice the switches and capacity", f"--switches {switches}", more, common)
    if fabric.max_hops < _RELAY_HOPS and common.builder.n <= _MOST_RACKS_TO_RELAY:
        title = "Relaying" if fabric.max_hops == 1 else "Relaying further"
        yield _Change(title, f"--max-hops {_RELAY_HOPS}", config.with_fabric(max_hops=_RELAY_HOPS), common)
    if fabric.reconfiguration_delay_s:
        delay_s = float(f"{min(fabric.reconfiguration_delay_s / 10, _FAST_DELAY_S):.3g}")  # just as the flag says
        flag = "--delay " + format_seconds(delay_s).replace(" ", "").replace("µ", "u")
        yield _Change("A faster switch", flag, config.with_fabric(reconfiguration_delay_s=delay_s), common)
    if common.builder.left_the_ring:
        yield _Change(
            "NCCL's ring alone", "NCCL_ALGO=Ring", config, Common(common.builder.with_ring(), common.searches)
        )


def _answers(source: StepSource, steps: range, changes: list[_Change], on_step: Callable[[], None]) -> list[Answer]:
    """Each step is read once, and put in order once for each builder."""
    extras = Extras(order=True, one_sum=False)
    replays = [
        Replay(source, change.config, extras, first_step=steps.start, common=change.common) for change in changes
    ]
    totals = [Totals(replay.opening_events) for replay in replays]
    for step in source.steps(steps.__contains__) if changes else ():
        for replay, own in zip(replays, totals):
            own.add(replay.take(step).figures)
            on_step()
    return [answer for answer in map(Answer.of, totals) if answer]


def try_remedies(
    source: StepSource,
    config: Config,
    common: Common,
    steps: range,
    as_it_is: Answer | None,
    on_step: Callable[[], None],
) -> Remedies:
    """`common` has seen the run's steps. `as_it_is` is the answer on just these `steps`, if the caller has it."""
    changes = list(_changes(config, common))
    if as_it_is:
        answers = _answers(source, steps, changes, on_step)
    else:
        as_it_is, *answers = _answers(source, steps, [_Change("", "", config, common), *changes], on_step)
    remedies = [Remedy(change.title, change.how, answer) for change, answer in zip(changes, answers, strict=True)]
    remedies.sort(key=lambda remedy: remedy.answer.circuits_s)
    untried = []
    if config.fabric.max_hops < _RELAY_HOPS and common.builder.n > _MOST_RACKS_TO_RELAY:
        untried.append(f"Relaying is not tried past {_MOST_RACKS_TO_RELAY} racks: use replay --max-hops {_RELAY_HOPS}")
    return Remedies(steps, as_it_is, remedies, untried)
