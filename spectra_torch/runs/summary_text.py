"""A run's totals in words. It is here and not in report/, because rank 0 and the launcher print it too."""

from collections.abc import Sequence
from pathlib import Path

from spectra_torch.runs.totals import Totals
from spectra_torch.units import counted, format_bytes, format_seconds

Row = tuple[str, str]


def describe_window(window: str) -> str:
    if window == "collective":
        return "collectives play in order, phase by phase"
    return "a step plays as one sum (--window collective keeps its order)"


def describe_models(models: Sequence[str], estimated: bool) -> str:
    text = ", ".join(models) or "none needed, as all traffic goes straight from sender to receiver"
    return f"{text}; the traffic is ESTIMATED" if estimated else text


def _times(totals: Totals) -> list[Row]:
    mean = totals.mean
    bound_s = mean["lower_bound_s"]

    def time(key: str) -> str:
        return format_seconds(mean[key])

    def against_bound(key: str) -> str:
        return f"{time(key)} ({mean[key] / bound_s:.2f}x the lower bound)" if bound_s else time(key)

    rows = []
    if totals.planned_steps:  # blind plans say nothing of the fabric
        rows += [
            ("Planned time", f"{time('planned_s')} a step"),
            ("Achieved time", f"{against_bound('completion_s')}, on the mock fabric"),
        ]
    rows += [
        ("With hindsight", f"{against_bound('hindsight_s')}, had the traffic been known"),
        ("Lower bound", f"{time('lower_bound_s')}; no schedule on this fabric is faster"),
        ("Round-robin", f"{time('round_robin_s')}, with circuits that ignore who talks to whom"),
        ("Packet network", f"{time('packet_s')}, if ideal and of the same capacity"),
    ]
    if "in_order_s" in mean:
        rows += [
            ("As one sum", f"{time('as_one_sum_s')} with hindsight, if all bytes are ready at the start"),
            ("In order", f"{time('in_order_s')} with hindsight, if each collective waits for the last"),
        ]
    return rows


def _traffic(totals: Totals) -> str:
    mean = totals.mean
    text = f"{format_bytes(mean['bytes'])} a step"
    if mean["bytes"] and totals.planned_steps:
        text += f", {mean['bytes_on_plan'] / mean['bytes']:.1%} on planned circuits"
    return text


def _averaged_over(totals: Totals) -> str:
    if totals.planned_steps:
        return f"the {counted(totals.planned_steps, 'step')} after warm-up"
    return "all of the run, which is too short to plan ahead"


def describe(totals: Totals, folder: Path | None) -> str:
    job, mean = totals.job, totals.mean
    title = f"spectra: {counted(totals.steps, 'step')}"
    rows: list[Row] = []
    if job:
        title += f" on {counted(job.ranks, 'rank')} in {counted(len(job.racks), 'rack')}"
        rows.append(("Fabric", job.fabric))
    if job and mean:
        rows += [
            ("Between racks", _traffic(totals)),
            ("Wire model", describe_models(totals.wire_models, job.estimated)),
            ("Assumes", describe_window(job.window)),
            *_times(totals),
            ("Averaged over", _averaged_over(totals)),
        ]
    if totals.plans_on_time is not None:
        rows.append(("Plans on time", f"{totals.plans_on_time:,} of {totals.planned_steps:,} after warm-up"))
    if "waited_s" in mean:
        rows.append(("Ranks waited", f"{format_seconds(mean['waited_s'])} a step for their plans"))
    if totals.missed:
        rows.append(("Missed", "; ".join(f"{what}: {count:,}" for what, count in totals.missed.items())))
    if folder:
        rows.append(("Files", str(folder)))
    return "\n".join([title, *(f"  {name:<16}{text}" for name, text in rows)])
