"""spectra report and spectra export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result
from spectra_torch.errors import InputError


def report(
    run: options.Run,
    out: Annotated[Path | None, Option(help="The page to write. By default report.html in the run.")] = None,
    config: options.ConfigFile = None,
    switches: options.Switches = None,
    bandwidth: options.Bandwidth = None,
    delay: options.Delay = None,
    ranks_per_rack: options.RanksPerRack = None,
    method: options.Method = None,
    window: options.Window = None,
) -> None:
    """Write one self-contained HTML page: would circuits work for this job?"""
    flags = options.flags(locals())
    from spectra_torch.files import atomic_writer
    from spectra_torch.report.html import render
    from spectra_torch.report.survey import Surveyor
    from spectra_torch.runs.folder import RunFolder, open_run

    surveyor, out = Surveyor(*open_run(run, config, flags)), out or run / "report.html"
    options.mention_attempts(run)
    with atomic_writer(out) as page, progress("Replaying", lambda: surveyor.work) as advance:
        survey = surveyor.run(lambda: advance(1))
        page.write(render(survey, RunFolder(run)))
    for text in survey.totals.warnings.values():
        notice(text)
    result(f"The report is {out}")


def export(
    source: Annotated[Path, Argument(metavar="PLAN.json|RUN")],
    out: Annotated[Path, Option(help="The JSON file to write.")],
    config: options.ConfigFile = None,
    switches: options.Switches = None,
    bandwidth: options.Bandwidth = None,
    delay: options.Delay = None,
    ranks_per_rack: options.RanksPerRack = None,
    method: options.Method = None,
    window: options.Window = None,
) -> None:
    """Write a plan, or a run as the mock plays it, as a Chrome trace for Perfetto."""
    flags = options.flags(locals())
    from spectra_torch.files import atomic_writer
    from spectra_torch.planning.plan import Plan
    from spectra_torch.planning.verify import plan_faults
    from spectra_torch.report import perfetto
    from spectra_torch.runs.folder import open_run

    options.refuse_overwriting(source, out)
    if source.is_dir():
        events = perfetto.run_events(*open_run(source, config, flags))
    else:
        plan = Plan.load(source)
        for fault in plan_faults(plan)[:1]:
            raise InputError(f"{source} is not a valid plan: {fault}")
        events = perfetto.plan_events(plan)
    with atomic_writer(out) as output:
        perfetto.write_trace(events, output)
    result(f"Open {out} in Perfetto")
