"""A plan as a Gantt chart in text."""

from bisect import bisect_right
from collections import Counter
from typing import NamedTuple

from spectra_torch.plan.format import Plan
from spectra_torch.units import counted, format_seconds

_MOST_ROWS = 16


class _Marks(NamedTuple):
    slots: str  # two, for slots in turn
    dark: str
    short: str
    several: str


_UNICODE = _Marks("█▒", "·", "▏", "▓")
_ASCII = _Marks("#=", ".", "!", "*")


def _slots_of(plan: Plan, switch: int) -> list[tuple[float, float]]:
    """When each starts and ends."""
    spans, offset_s = [], 0.0
    for phase in plan.phases:
        spans += [(offset_s + slot.start_s, offset_s + slot.end_s) for slot in phase.switches[switch]]
        offset_s += phase.duration_s
    return spans


def _row(plan: Plan, spans: list[tuple[float, float]], width: int, marks: _Marks) -> str:
    """A column shows what the switch does in the middle of its time, unless a slot in it would then go unseen."""
    column_s = plan.duration_s / width
    cells, seen_in = [], {}
    for column in range(width):
        time_s = column_s * (column + 0.5)
        index = bisect_right(spans, (time_s, float("inf"))) - 1
        is_dark = index + 1 < len(spans) and spans[index + 1][0] - time_s <= plan.reconfiguration_delay_s
        if index >= 0 and time_s < spans[index][1]:
            seen_in[column] = index
            cells.append(marks.slots[index % 2])
        else:
            cells.append(marks.dark if is_dark else " ")
    columns_of = Counter(seen_in.values())
    short = [span for index, span in enumerate(spans) if span[1] - span[0] < column_s or index not in columns_of]
    for column, count in Counter(min(int(sum(span) / 2 / column_s), width - 1) for span in short).items():
        covered = seen_in.get(column)
        hides_another = covered is not None and columns_of[covered] == 1 and spans[covered] not in short
        cells[column] = marks.several if count > 1 or hides_another else marks.short
        if covered is not None:
            columns_of[covered] -= 1
    return "".join(cells)


def gantt(plan: Plan, columns: int, unicode: bool) -> str:
    """Time runs evenly from left to right, and every slot leaves a mark."""
    marks = _UNICODE if unicode else _ASCII
    width, switches = min(max(columns - 24, 20), 72), len(plan.phases[0].switches)
    lines, drawn = [], ""
    for switch in range(min(switches, _MOST_ROWS)):
        spans = _slots_of(plan, switch)
        row = _row(plan, spans, width, marks)
        drawn += row
        lines.append(f"switch {switch:<3}|{row}| {counted(len(spans), 'slot')}")
    if switches > _MOST_ROWS:
        lines.append(f"and {counted(switches - _MOST_ROWS, 'more switch')}")
    lines.append(f"{'':10}0{format_seconds(plan.duration_s):>{width + 1}}")
    legend = [f"{marks.slots} slots in turn", f"{marks.dark} dark"]
    if marks.short in drawn:
        legend.append(f"{marks.short} a slot under {format_seconds(plan.duration_s / width)}")
    if marks.several in drawn:
        legend.append(f"{marks.several} several slots")
    return "\n".join([*lines, " " * 10 + "   ".join(legend)])
