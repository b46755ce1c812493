"""spectra plan and spectra verify"""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, result
from spectra_torch.config.flags import Overrides
from spectra_torch.units import counted, format_bytes, format_seconds

if TYPE_CHECKING:
    from spectra_torch.fabric.outcome import Playback
    from spectra_torch.planning.plan import Plan

_FAULTS_SHOWN = 10


def _describe_carrying(made: "Plan", playback: "Playback") -> str:
    on_packets = playback.on_fallback.sum()
    total = playback.on_plan.sum() + playback.on_catch_up.sum() + on_packets
    shares = [f"{max(total - on_packets - playback.relayed_bytes, 0) / total:.1%} on direct circuits"]
    if held := sum(phase.routes is not None for phase in made.phases):
        shares.append(f"{playback.relayed_bytes / total:.1%} relayed in {counted(held, 'held phase')}")
    if made.fallback_bandwidth_bps:
        shares.append(f"{on_packets / total:.1%} on the packet network")
    return ", ".join(shares)


@options.with_config(options.ALL_FLAGS)
def plan(
    source: Annotated[Path, Argument(metavar="MATRIX_FILE|RUN", help="Bytes, with a row for each sender.")],
    step: Annotated[int | None, Option(min=0, help="Of a run. By default its last whole step.")] = None,
    out: Annotated[Path | None, Option(help="Write the plan to this JSON file.")] = None,
    scale: options.Scale = 1.0,
    decimal: options.Decimal = None,
    *,
    overrides: Overrides,
) -> None:
    """Make one plan for demand that is known."""
    from spectra_torch.offline.known_demand import known_demand
    from spectra_torch.report.terminal import gantt
    from spectra_torch.runs.summary_text import ONE_SUM_CAVEAT, describe_models, describe_one_sum

    options.refuse_overwriting(source, out)
    known = known_demand(source, step, options.reading(scale, decimal), overrides)
    window = known.config.planner.window
    made, late_s = known.plan(window)
    if source.is_dir():
        options.mention_run(source, overrides)
    for text in known.notices:
        notice(text)
    if out:
        made.save(out)
    bound, racks = made.lower_bound_s, counted(len(known.racks), "rack")
    certificate = f", within {max(made.duration_s / bound - 1, 0):.1%} of optimal" if bound else ""
    if known.layout:
        result(f"Read as     {known.layout}")
    result(f"Demand      {format_bytes(known.rounds.total_bytes)} between {racks}")
    result(f"Wire model  {describe_models(made.wire_models, made.estimated, made.described)}")
    result(f"Fabric      {known.config.fabric.describe()}")
    result(f"Plan        {format_seconds(made.duration_s)} by {made.method}{certificate}")
    result(f"Lower bound {format_seconds(bound or 0)}")
    if window == "collective":
        result(f"In order    {counted(len(known.rounds.rounds), 'round')} in {counted(len(made.phases), 'phase')}")
    elif made.duration_s:
        has_order = len(known.rounds.rounds) > 1
        text = describe_one_sum(known.plan("collective").time_s) if has_order else ONE_SUM_CAVEAT
        result(f"As one sum  The plan {text}")
    if not known.config.fabric.is_direct and known.rounds.rounds:
        result(f"Carried     {_describe_carrying(made, known.play(made))}")
    if late_s:
        result(f"Each step   waits {format_seconds(late_s)} more, for the change back to its first circuits")
    if made.duration_s:
        result(f"\n{gantt(made, shutil.get_terminal_size().columns, 'utf' in sys.stdout.encoding.lower())}")
    if out:
        notice(f"wrote {out}")


@options.with_config(options.FABRIC_FLAGS + options.TRAFFIC_FLAGS)
def verify(
    plan_file: Annotated[Path, Argument(metavar="PLAN.json")],
    demand: Annotated[Path | None, Option(help="A matrix file or a run that the plan must cover.")] = None,
    step: Annotated[int | None, Option(min=0, help="Of that run. By default the plan's own.")] = None,
    scale: options.Scale = 1.0,
    decimal: options.Decimal = None,
    *,
    overrides: Overrides,
) -> None:
    """Check a plan: matchings, dark time, routes and cover. Exits 1 if it fails.

    With --config or fabric flags, the plan must also fit that fabric.
    """
    from spectra_torch.offline.verifying import verify_plan
    from spectra_torch.planning.plan import Plan
    from spectra_torch.runs.summary_text import ONE_SUM_CAVEAT, describe_origin

    loaded = Plan.load(plan_file)
    if loaded.estimated:
        notice(f"this plan is for traffic that was {describe_origin(loaded.described)}")
    faults, bound_s, as_one_sum = verify_plan(loaded, demand, step, options.reading(scale, decimal), overrides)
    for fault in faults[:_FAULTS_SHOWN]:
        result(f"FAIL {fault}")
    if len(faults) > _FAULTS_SHOWN:
        result(f"... and {len(faults) - _FAULTS_SHOWN:,} more")
    if faults:
        raise Exit(1)
    cover = "the demand is covered" if demand else "cover is checked only with --demand"
    if as_one_sum:
        cover += f" as one sum, which {ONE_SUM_CAVEAT}"
    routes = ", and every route has its circuits" if any(phase.routes for phase in loaded.phases) else ""
    result(f"OK: every slot is a matching and waits out the dark time{routes}; {cover}")
    if bound_s is not None:
        result(f"Plan        {format_seconds(loaded.duration_s)}")
        result(f"Lower bound {format_seconds(bound_s)}")
