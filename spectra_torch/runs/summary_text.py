"""A run's totals in words."""

from pathlib import Path
from typing import Any

from spectra_torch.units import counted, format_bytes, format_seconds


def _times(mean: dict[str, float], planned: bool) -> list[tuple[str, str]]:
    bound = mean["lower_bound_s"]

    def against_bound(key: str) -> str:
        return format_seconds(mean[key]) + (f" ({mean[key] / bound:.2f}x the lower bound)" if bound else "")

    rows = [
        ("Planned time", f"{format_seconds(mean['planned_s'])} a step"),
        ("Achieved time", f"{against_bound('completion_s')}, on the mock fabric"),
        ("With hindsight", f"{against_bound('hindsight_s')}, had the traffic been known"),
        ("Lower bound", f"{format_seconds(bound)}; no schedule on this fabric is faster"),
        ("Round-robin", f"{format_seconds(mean['round_robin_s'])}, with circuits that ignore who talks to whom"),
        ("Packet network", f"{format_seconds(mean['packet_s'])}, if ideal and of the same capacity"),
    ]
    rows = rows if planned else rows[2:]  # blind plans say nothing of the fabric
    if "in_order_s" in mean:
        rows += [
            (
                "As one sum",
                f"{format_seconds(mean['as_one_sum_s'])} with hindsight, if all bytes are ready at the start",
            ),
            ("In order", f"{format_seconds(mean['in_order_s'])} with hindsight, if each collective waits for the last"),
        ]
    return rows


def describe_window(window: str) -> str:
    if window == "collective":
        return "collectives play in order, phase by phase"
    return "a step plays as one sum (--window collective keeps its order)"


def describe(summary: dict[str, Any], folder: Path | None) -> str:
    totals, mean = summary["totals"], summary["totals"]["mean"]
    title = f"spectra: {counted(totals['steps'], 'step')}"
    rows, planned = [], totals["planned_steps"]
    if "racks" in summary:
        title += f" on {counted(summary['ranks'], 'rank')} in {counted(len(summary['racks']), 'rack')}"
        rows.append(("Fabric", summary["fabric"]))
    if mean:
        share = (
            f", {mean['bytes_on_plan'] / mean['bytes']:.1%} on planned circuits" if mean["bytes"] and planned else ""
        )
        rows.append(("Between racks", f"{format_bytes(mean['bytes'])} a step{share}"))
        rows.append(("Wire model", describe_models(summary.get("wire_models", []), summary.get("estimated", False))))
        rows += [("Assumes", describe_window(summary["window"])), *_times(mean, bool(planned))]
        over = (
            f"the {counted(planned, 'step')} after warm-up"
            if planned
            else "all of the run, which is too short to plan ahead"
        )
        rows.append(("Averaged over", over))
    if "plans_on_time" in totals:
        rows.append(("Plans on time", f"{totals['plans_on_time']:,} of {totals['planned_steps']:,} after warm-up"))
    if "waited_s" in mean:
        rows.append(("Ranks waited", f"{format_seconds(mean['waited_s'])} a step for their plans"))
    if summary["missed"]:
        rows.append(("Missed", "; ".join(f"{what}: {count:,}" for what, count in summary["missed"].items())))
    if folder:
        rows.append(("Files", str(folder)))
    return "\n".join([title, *(f"  {name:<16}{text}" for name, text in rows)])


def describe_models(models: list[str], estimated: bool) -> str:
    text = ", ".join(models) or "none needed, as all traffic goes straight from sender to receiver"
    return text + ("; the traffic is ESTIMATED" if estimated else "")
