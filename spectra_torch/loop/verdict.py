"""The user's question: how much slower does the job get on these circuits than on an ideal packet network?"""

from dataclasses import dataclass
from enum import Enum

from spectra_torch.records.gaps import is_gap
from spectra_torch.runs.summary import Totals
from spectra_torch.units import format_seconds

# These are judgements and not measurements; docs/time.md states them. Time added, as a share of the step:
_SMALL_SHARE = 0.05
_BEARABLE_SHARE = 0.25
# Where the step's duration is not known, circuits over packets:
_SMALL_RATIO = 1.25
_BEARABLE_RATIO = 2.0
# A round-robin this close needs no forecast, no signal and no controller, which is worth the difference.
_ROUND_ROBIN_MARGIN = 1.25
_ROUNDING = 1 + 1e-9
SAME_WITHIN = 1e-3  # of a time in order: a smaller share would hardly show in the three digits that are printed


class Verdict(Enum):
    """Each in a few words for a table, and in full."""

    SUITS = "suits", "Circuits suit this traffic"
    AT_A_PRICE = "at a price", "Circuits work, at a price"
    DOES_NOT_PAY = "does not pay", "These circuits do not pay"
    WITHHELD = "withheld", "No verdict, because traffic or its order is known to be missing"
    NO_TRAFFIC = "no traffic", "No traffic crosses racks, so there is nothing for circuits to carry"

    def __init__(self, short: str, sentence: str) -> None:
        self.short = short
        self.sentence = sentence


def _percent(share: float) -> str:
    percent = 100 * share
    if 0 < percent < 0.1:
        return "under 0.1%"
    return f"{percent:.1f}%" if percent < 10 else f"{percent:,.0f}%"


def _on_packets_s(totals: Totals) -> float | None:
    """What an emulated step would take with the packet network in place of the fabric."""
    off_fabric_s = totals.off_fabric_s
    return None if off_fabric_s is None else off_fabric_s + totals.mean["packet_in_order_s"]


@dataclass(frozen=True, kw_only=True)
class Answer:
    """All times are in order, and are means over the same steps."""

    circuits_s: float
    packet_s: float
    round_robin_s: float
    step_s: float | None
    with_hindsight: bool
    traffic_is_missing: bool

    @staticmethod
    def of(totals: Totals) -> "Answer | None":
        """None if the order is not known, as in a live run with `window: iteration`."""
        mean = totals.mean
        if not totals.job or "packet_in_order_s" not in mean:
            return None
        was_played = totals.job.window == "collective" and totals.planned_steps > 0
        return Answer(
            circuits_s=mean["completion_s" if was_played else "in_order_s"],
            packet_s=mean["packet_in_order_s"],
            round_robin_s=mean["round_robin_in_order_s"],
            step_s=_on_packets_s(totals) if totals.job.emulated else mean.get("step_s"),
            with_hindsight=not was_played,
            traffic_is_missing=any(map(is_gap, totals.warnings)),
        )

    @property
    def added_s(self) -> float:
        return self.circuits_s - self.packet_s if self.circuits_s > self.packet_s * _ROUNDING else 0.0

    @property
    def verdict(self) -> Verdict:
        if self.traffic_is_missing:
            return Verdict.WITHHELD
        if not self.packet_s:
            return Verdict.NO_TRAFFIC
        if self.step_s:
            cost, small, bearable = self.added_s / self.step_s, _SMALL_SHARE, _BEARABLE_SHARE
        else:
            cost, small, bearable = self.circuits_s / self.packet_s, _SMALL_RATIO, _BEARABLE_RATIO
        if cost <= small * _ROUNDING:
            return Verdict.SUITS
        return Verdict.AT_A_PRICE if cost <= bearable * _ROUNDING else Verdict.DOES_NOT_PAY

    @property
    def round_robin_does_as_well(self) -> bool:
        return self.packet_s > 0 and self.round_robin_s <= _ROUND_ROBIN_MARGIN * self.circuits_s

    def added(self) -> str:
        """Like "31 ms (2.4%)"."""
        share = f" ({_percent(self.added_s / self.step_s)})" if self.step_s else ""
        return format_seconds(self.added_s) + share

    def comparison(self) -> str:
        hindsight = " with hindsight" if self.with_hindsight else ""
        return (
            f"{format_seconds(self.circuits_s)} a step on these circuits{hindsight}, "
            f"{format_seconds(self.packet_s)} on an ideal packet network"
        )

    def cost_sentence(self) -> str:
        whose = "The traffic that was seen adds" if self.traffic_is_missing else "That adds"
        if self.step_s:
            return f"{whose} at most {self.added()} to a step of {format_seconds(self.step_s)}"
        ratio = f" ({self.circuits_s / self.packet_s:,.2f} times the packet network's time)" if self.packet_s else ""
        return f"{whose} at most {self.added()} to a step{ratio}; the step's own duration is not known"

    def about_round_robin(self) -> str | None:
        if not self.round_robin_does_as_well:
            return None
        how = "better" if self.round_robin_s < self.circuits_s / _ROUND_ROBIN_MARGIN else "about as well"
        return f"A blind round-robin would do {how} ({format_seconds(self.round_robin_s)}), so planning buys little"
