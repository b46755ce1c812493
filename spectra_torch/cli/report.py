"""spectra report and spectra export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError


@options.with_config(options.ALL_FLAGS)
def report(
    run: options.Run,
    out: Annotated[Path | None, Option(help="The page to write. By default report.html in the run.")] = None,
    *,
    overrides: Overrides,
) -> None:
    """Write one self-contained HTML page: would circuits work for this job?"""
    from spectra_torch.files import atomic_writer
    from spectra_torch.report.html import render
    from spectra_torch.report.survey import Surveyor
    from spectra_torch.runs.folder import RunFolder

    traces, config = options.open_run(run, overrides)
    surveyor = Surveyor(traces, config)
    out = out or run / "report.html"
    options.mention_run(run, overrides)
    with atomic_writer(out) as page, progress("Replaying", lambda: surveyor.work) as advance:
        survey = surveyor.run(lambda: advance(1))
        page.write(render(survey, RunFolder(run)))
    options.mention_methods([config])
    for text in survey.totals.notices:
        notice(text)
    result(f"The report is {out}")


@options.with_config(options.ALL_FLAGS)
def export(
    source: Annotated[Path, Argument(metavar="PLAN.json|RUN")],
    out: Annotated[Path, Option(help="The JSON file to write.")],
    *,
    overrides: Overrides,
) -> None:
    """Write a plan, or a run as the mock plays it, as a Chrome trace for Perfetto."""
    from spectra_torch.files import atomic_writer
    from spectra_torch.plan.format import Plan
    from spectra_torch.plan.soundness import plan_faults
    from spectra_torch.report import perfetto

    options.refuse_overwriting(source, out)
    if source.is_dir():
        traces, config = options.open_run(source, overrides)
        options.mention_run(source, overrides)
        with atomic_writer(out) as output, progress("Replaying", traces.count_steps) as advance:
            perfetto.write_trace(perfetto.run_events(traces, config, notice, lambda: advance(1)), output)
    else:
        with progress("Exporting"):
            plan = Plan.load(source)
            if faults := plan_faults(plan):
                raise InputError(f"{source} is not a valid plan: {faults[0]}. `spectra verify` lists its faults")
            with atomic_writer(out) as output:
                perfetto.write_trace(perfetto.plan_events(plan), output)
    result(f"Open {out} in Perfetto")
