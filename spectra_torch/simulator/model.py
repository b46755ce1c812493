"""The model behind the mock: it plays a plan against a step's rounds, releasing each when the last is delivered."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

from spectra_torch.config.schema import Fabric
from spectra_torch.demand.matrix import Demand, added
from spectra_torch.plan.format import Permutation, Phase, Plan
from spectra_torch.simulator.one_round import RoundPlay, Setup, State
from spectra_torch.simulator.outcome import HeldLoad, Interval, Playback
from spectra_torch.simulator.routes import HeldNetwork


class FabricModel:
    """Call `play` for each step, in order. It takes its arguments and plans to be sound.

    `state` is all that one step leaves to the next, so putting an earlier one back undoes a step.
    """

    def __init__(
        self, switches: int, port_bandwidth_bps: float, delay_s: float, fallback_bps: float | None, method: str = "auto"
    ) -> None:
        self._switches = switches
        self._setup = Setup(port_bandwidth_bps / 8, delay_s, (fallback_bps or 0) / 8, tuple(range(switches)), method)
        self.take_all_down()
        # For one step. There is one copy of each permutation, so that keys can go by identity.
        self._permutations: dict[Permutation | None, Permutation | None] = {}
        self._plays: dict[Hashable, RoundPlay] = {}
        self._networks: dict[Hashable, HeldNetwork] = {}

    def take_all_down(self) -> None:
        self.state = State((None,) * self._switches, (0.0,) * self._switches)

    def set_failed(self, failed: Collection[int]) -> None:
        self._setup = self._setup._replace(working=tuple(s for s in range(self._switches) if s not in failed))
        held = tuple(None if switch in failed else held for switch, held in enumerate(self.state.held))
        self.state = self.state._replace(held=held)

    def play(
        self, plan: Plan, rounds: Sequence[Sequence[Demand]], *, holds: bool, timeline: bool, idle_s: float = math.inf
    ) -> Playback:
        """Carries one step.

        Args:
            plan: Its circuits.
            rounds: What came in each of the plan's phases.
            holds: A phase of one slot a switch stays up until the next begins, and a change that is under way as a
                round ends is carried through. So it is on a fabric that is told when phases start.
            timeline: Without it, the outcome's is empty.
            idle_s: How long the fabric has had to put up the first circuits.
        """
        n = len(plan.racks)
        self._permutations, self._plays, self._networks = {}, {}, {}
        self.state = self._shared(self.state.after(idle_s))
        clock_s = 0.0
        intervals: list[Interval] = []
        held_loads = []
        all_plays: Counter[RoundPlay] = Counter()
        for index, (phase, demands) in enumerate(zip(plan.phases, rounds)):
            stays_up = len(demands) > 1 or (holds and phase.has_one_setting)
            elapsed_s = 0.0
            plays: Counter[RoundPlay] = Counter()
            # The first circuits go up even if nothing comes.
            for position, demand in enumerate(demands if demands or index else [Demand.nothing(n)]):
                head_start_s = idle_s if index == position == 0 else None
                play = self._round(phase, demand, elapsed_s if stays_up else None, head_start_s, holds)
                if timeline:
                    offset_s = clock_s + elapsed_s
                    intervals += (
                        replace(each, phase=index, start_s=offset_s + each.start_s) for each in play.intervals
                    )
                self.state = play.state
                elapsed_s += play.clock_s
                plays[play] += 1
            if phase.routes is not None and demands:
                held_loads.append(_held_load(index, elapsed_s, self._network(phase, n), plays))
            all_plays.update(plays)
            clock_s += elapsed_s
        came, on_catch_up, on_packets = (Counter[Demand]() for _ in range(3))
        for play, count in all_plays.items():
            came[play.demand] += count
            on_catch_up[play.on_catch_up] += count
            on_packets[play.on_packets] += count
        by_catch_up, by_packets = added(n, on_catch_up).dense(), added(n, on_packets).dense()
        return Playback(
            completion_s=clock_s,
            reconfigurations=sum(play.changes * count for play, count in all_plays.items()),
            on_plan=(added(n, came).dense() - by_catch_up - by_packets).clip(0),
            on_catch_up=by_catch_up,
            on_fallback=by_packets,
            timeline=tuple(intervals),
            held_loads=tuple(held_loads),
        )

    def _shared(self, state: State) -> State:
        return state._replace(held=tuple(self._permutations.setdefault(each, each) for each in state.held))

    def _network(self, phase: Phase, n: int) -> HeldNetwork:
        key = id(phase.switches), id(phase.routes)
        if key not in self._networks:
            up = [slots[0].permutation for s, slots in enumerate(phase.switches) if slots and s in self._setup.working]
            self._networks[key] = HeldNetwork(n, up, phase.routes or (), self._setup.packet_bytes_per_s > 0)
        return self._networks[key]

    def _round(
        self, phase: Phase, demand: Demand, elapsed_s: float | None, head_start_s: float | None, holds: bool
    ) -> RoundPlay:
        """The same round in the same state is played once. `elapsed_s` is given for a phase that stays up."""
        if elapsed_s is not None and phase.has_one_setting:
            elapsed_s = min(elapsed_s, max((slot.start_s for slots in phase.switches for slot in slots), default=0.0))
        held, dark_for_s = self.state
        key = (id(phase.switches), id(phase.routes), demand, elapsed_s, head_start_s, dark_for_s, *map(id, held))
        if key not in self._plays:
            play = self._plays[key] = RoundPlay(self._setup, self.state, demand, head_start_s, holds)
            if phase.routes is None:
                play.on_slots(phase.switches, elapsed_s)
            else:
                play.on_routes(phase.switches, elapsed_s or 0.0, self._network(phase, demand.n))
            play.state = self._shared(play.state)
        return self._plays[key]


def model_of(fabric: Fabric, method: str = "auto") -> FabricModel:
    return FabricModel(
        fabric.switches,
        fabric.port_bandwidth_bps,
        fabric.reconfiguration_delay_s,
        fabric.fallback_bandwidth_bps,
        method,
    )


def _held_load(phase: int, duration_s: float, network: HeldNetwork, plays: Counter[RoundPlay]) -> HeldLoad:
    on_links: Counter[Demand] = Counter()
    for play, count in plays.items():
        on_links[play.on_links] += count
    return HeldLoad(
        phase=phase,
        duration_s=duration_s,
        circuits=network.circuits,
        on_links=added(network.circuits.n, on_links),
        bytes=sum(play.demand.total * count for play, count in plays.items()),
        relayed_bytes=sum(play.relayed_bytes * count for play, count in plays.items()),
    )
