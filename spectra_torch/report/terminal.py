"""A plan as a Gantt chart in text."""

from bisect import bisect_right

from spectra_torch.planning.plan import Plan
from spectra_torch.units import counted, format_seconds

_MOST_ROWS = 16


def gantt(plan: Plan, columns: int, unicode: bool) -> str:
    """Each column shows what its switch does at the middle of that column's time."""
    fills, dark = ("█▒", "·") if unicode else ("#=", ".")
    width, switches = min(max(columns - 24, 20), 72), len(plan.phases[0].switches)
    lines = []
    for switch in range(min(switches, _MOST_ROWS)):
        spans, offset = [], 0.0
        for phase in plan.phases:
            spans += [(offset + slot.start_s, offset + slot.end_s) for slot in phase.switches[switch]]
            offset += phase.duration_s
        cells = ""
        for time in (plan.duration_s * (column + 0.5) / width for column in range(width)):
            index = bisect_right(spans, (time, float("inf"))) - 1
            going_dark = index + 1 < len(spans) and spans[index + 1][0] - time <= plan.reconfiguration_delay_s
            cells += fills[index % 2] if index >= 0 and time < spans[index][1] else dark if going_dark else " "
        lines.append(f"switch {switch:<3}|{cells}| {counted(len(spans), 'slot')}")
    if switches > _MOST_ROWS:
        lines.append(f"and {counted(switches - _MOST_ROWS, 'more switch')}")
    lines.append(f"{'':10}0{format_seconds(plan.duration_s):>{width + 1}}")
    return "\n".join([*lines, f"{'':10}{fills} slots in turn   {dark} dark"])
