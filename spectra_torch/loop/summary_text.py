"""A run's totals in words. It is here and not in report/, because rank 0 and the launcher print it too."""

from collections.abc import Sequence
from pathlib import Path

from spectra_torch.loop.verdict import Answer, Verdict
from spectra_torch.runs.summary import Totals
from spectra_torch.units import counted, format_bytes, format_seconds

Row = tuple[str, str]

# A measured time under this share of the mock's is explained. Nearer than that, it could be the clocks' error.
_OVERLAP_BELOW = 0.95
ONE_SUM_CAVEAT = "holds only if all of a step's bytes are ready at its start"


def describe_origin(described: bool) -> str:
    """What to call traffic that was not captured exactly: from a job's description, or otherwise estimated."""
    return "DESCRIBED and not measured" if described else "ESTIMATED"


def describe_models(models: Sequence[str], estimated: bool, described: bool) -> str:
    text = ", ".join(models) or "none needed, as any traffic here goes straight from sender to receiver"
    return f"{text}; the traffic is {describe_origin(described)}" if estimated else text


def describe_one_sum(in_order_s: float | None) -> str:
    if in_order_s is None:
        return f"{ONE_SUM_CAVEAT}; `spectra replay` with --window collective gives the time in order"
    return f"{ONE_SUM_CAVEAT}; --window collective would give {format_seconds(in_order_s)} with hindsight"


def _answer(answer: Answer, source: str) -> list[Row]:
    if answer.verdict is Verdict.NO_TRAFFIC:
        return [("Verdict", answer.verdict.sentence)]
    rows = [
        ("In order", answer.comparison() + source),
        ("", answer.cost_sentence()),
        ("Verdict", answer.verdict.sentence),
    ]
    if remark := answer.about_round_robin():
        rows.append(("", remark))
    return rows


def _times(totals: Totals, window: str, answer: Answer | None) -> list[Row]:
    mean = totals.mean
    bound_s = mean["lower_bound_s"]

    def time(key: str) -> str:
        return format_seconds(mean[key])

    def against_bound(key: str) -> str:
        return f"{time(key)} ({mean[key] / bound_s:.2f}x the lower bound)" if bound_s else time(key)

    if window == "collective":
        rows = [("Times below", "are in order: each round of collectives waits for the one before")]
    else:
        rows = [("Times below", f"are as one sum, which {describe_one_sum(answer.circuits_s if answer else None)}")]
    if totals.planned_steps:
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
    if window == "collective" and "as_one_sum_s" in mean:
        rows.append(("As one sum", f"{time('as_one_sum_s')} with hindsight, which {ONE_SUM_CAVEAT}"))
    return rows


def describe_measured(totals: Totals) -> str:
    measured_s, predicted_s = totals.mean["measured_s"], totals.mean[totals.predicted_key]
    network = {"circuits": "circuits", "round-robin": "round-robin"}.get(totals.network or "", "packet network")
    text = f"{format_seconds(measured_s)} a step on the emulated {network}"
    if totals.is_too_short and totals.network == "circuits":
        return f"{text}, with blind plans: run more steps to compare it with the mock"
    ratio = f" ({measured_s / predicted_s:.2f}x)" if predicted_s else ""
    overlap = (
        "; rounds overlapped each other, or a late rank's compute" if measured_s < _OVERLAP_BELOW * predicted_s else ""
    )
    return f"{text}, where the mock predicts {format_seconds(predicted_s)}{ratio}{overlap}"


def _traffic(totals: Totals) -> str:
    mean = totals.mean
    text = f"{format_bytes(mean['bytes'])} a step"
    if mean["bytes"] and totals.planned_steps:
        text += f", {mean['bytes_on_plan'] / mean['bytes']:.1%} on planned circuits"
    for key, words in (("bytes_relayed", "relayed"), ("bytes_on_fallback", "on the packet network")):
        if mean["bytes"] and key in mean:
            text += f", {mean[key] / mean['bytes']:.1%} {words}"
    return text


def _averaged_over(totals: Totals) -> str:
    if totals.planned_steps == 1:
        return "the only step after warm-up"
    if totals.planned_steps:
        return f"the {counted(totals.planned_steps, 'step')} after warm-up"
    return f"{counted(totals.averaged_steps, 'step')}, with hindsight: the run is too short to plan ahead"


def describe(totals: Totals, folder: Path | None, from_last_step: Answer | None = None) -> str:
    """The summary as it is printed. `from_last_step` stands in for the answer of a live run that saw only sums."""
    answer = from_last_step or Answer.of(totals)
    job, mean = totals.job, totals.mean
    title = f"spectra: {counted(totals.steps, 'step')}"
    rows: list[Row] = []
    if "measured_s" in mean:
        rows += [
            ("Measured", describe_measured(totals)),
            ("Whole step", f"{format_seconds(mean['step_s'])} by the job's own clock"),
            ("Sent again", counted(totals.retransmissions, "TCP segment")),
        ]
    if answer:
        rows += _answer(answer, " (the last step)" if from_last_step else "")
    if job:
        title += f" on {counted(job.ranks, 'rank')} in {counted(len(job.racks), 'rack')}"
        rows.append(("Fabric", job.fabric))
    if job and mean:
        rows += [
            ("Between racks", _traffic(totals)),
            ("Wire model", describe_models(totals.wire_models, job.estimated, job.described)),
            *_times(totals, job.window, answer),
            ("Averaged over", _averaged_over(totals)),
        ]
    if totals.plans_on_time is not None:
        rows.append(("Plans on time", f"{totals.plans_on_time:,} of {totals.planned_steps:,} after warm-up"))
    if "signal_delay_s" in mean:
        rows.append(("Signal delay", f"{format_seconds(mean['signal_delay_s'])} from a launch until the backend knew"))
    if "waited_s" in mean:
        rows.append(("Ranks waited", f"{format_seconds(mean['waited_s'])} a step for their plans"))
    if totals.missed:
        rows.append(("Missed", "; ".join(f"{what}: {count:,}" for what, count in totals.missed.items())))
    if folder:
        rows.append(("Files", str(folder)))
    return "\n".join([title, *(f"  {name:<16}{text}" for name, text in rows)])
