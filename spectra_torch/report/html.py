"""The report: one page that needs nothing outside itself."""

import json
from importlib.resources import files

import jinja2

from spectra_torch.report.survey import Survey
from spectra_torch.runs.folder import RunFolder
from spectra_torch.runs.journal import fields_of, read_events
from spectra_torch.runs.summary_text import describe_models, describe_window
from spectra_torch.runs.totals import Totals
from spectra_torch.units import counted, format_bytes, format_seconds

_SCRIPTS = ("format.js", "svg.js", "heatmap.js", "gantt.js", "lines.js", "main.js")
_COMPARED = {
    "completion_s": ("Achieved", "plans made ahead, played against the real traffic"),
    "hindsight_s": ("With hindsight", "the same method, had the traffic been known"),
    "paper_s": ("The paper's algorithm", "Spectra as published, also with hindsight"),
    "round_robin_s": ("Round-robin", "circuits that ignore who talks to whom"),
    "lower_bound_s": ("Lower bound", "no schedule on this fabric is faster"),
    "packet_s": ("Ideal packet network", "the same capacity, and never dark"),
}


def _verdict(mean: dict[str, float], planned: bool, window: str) -> str:
    if not mean["bytes"]:
        return "No traffic crosses racks, so there is nothing for circuits to carry."
    time = mean["completion_s" if planned else "hindsight_s"]
    ratio = time / mean["packet_s"]
    order_matters = window == "iteration" and mean["in_order_s"] > 1.5 * mean["as_one_sum_s"]
    caveat = f" That treats a step as one sum: in order, it takes {format_seconds(mean['in_order_s'])}."
    opinion = (
        "Circuits suit this traffic"
        if ratio < 1.25
        else "Circuits work, at a price"
        if ratio < 2
        else "These circuits do not pay"
    )
    return (
        f"{opinion}: they carry a step in {format_seconds(time)}{'' if planned else ' with hindsight'}, "
        f"{ratio:,.2f} times what an ideal packet network needs.{caveat * order_matters}"
    )


def _sampling(survey: Survey) -> str:
    shown = f"The step control offers {len(survey.details):,} of them, evenly spread."
    if len(survey.stretches) == 1:
        everything = f"All {counted(len(survey.steps), 'step')} were replayed."
        return f"{everything} {shown}" if len(survey.details) < len(survey.steps) else everything
    return (
        f"This long run was sampled: {len(survey.stretches)} evenly spaced stretches were replayed, "
        f"{survey.replayed:,} steps of {survey.step_count:,}. {shown} The replay command covers every step."
    )


def render(survey: Survey, folder: RunFolder) -> bytes:
    assets = files(__package__) / "page"
    totals, job = survey.totals, survey.totals.job
    assert job
    live = Totals(read_events(folder.journal) if folder.journal.exists() else ())
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(seconds=format_seconds, bytes=format_bytes, counted=counted)
    mean = totals.mean
    steps = [fields_of(step) for step in survey.steps]
    data = {"steps": steps, "details": survey.details, "againstDelay": survey.against_delay, **survey.axes}
    page = environment.from_string((assets / "report.html").read_text("utf-8")).render(
        name=folder.path.resolve().name,
        job=job,
        totals=totals,
        mean=mean,
        live=live,
        verdict=_verdict(mean, bool(totals.planned_steps), job.window),
        compared=_COMPARED,
        longest=min(max(mean[key] for key in _COMPARED), 4 * mean["completion_s"]) or 1,
        warnings=list(dict.fromkeys([*totals.warnings.values(), *live.warnings.values()])),
        wire_models=describe_models(totals.wire_models, job.estimated),
        assumption=describe_window(job.window),
        sampling=_sampling(survey),
        step_count=survey.step_count,
        scored=survey.against_delay["scored"],
        style=(assets / "report.css").read_text("utf-8"),
        script="\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS),
        # With no "<" in it, no name can end the element that holds it.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    return page.encode(errors="replace")
