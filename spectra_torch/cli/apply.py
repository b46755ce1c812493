"""spectra apply"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import notice, progress, result
from spectra_torch.config.flags import Overrides


@options.with_config(options.FABRIC_FLAGS, file_required=True)
def apply(
    plan_file: Annotated[Path, Argument(metavar="PLAN.json")],
    dry_run: Annotated[bool, Option("--dry-run", help="Print the requests, and send none.")] = False,
    *,
    overrides: Overrides,
) -> None:
    """Verify a plan against the configured fabric, and push it to the backend. Exits 1 if either fails."""
    from spectra_torch.config.loading import load_config
    from spectra_torch.fabric.applying import apply_plan, backend_faults, requests_for
    from spectra_torch.fabric.backend import BackendError
    from spectra_torch.loop.summary_text import describe_origin
    from spectra_torch.plan.format import Plan
    from spectra_torch.plan.soundness import configured_faults

    plan = Plan.load(plan_file)
    fabric = load_config(overrides.file, overrides.flags).fabric
    if plan.estimated:
        notice(f"this plan is for traffic that was {describe_origin(plan.described)}")
    try:
        if faults := configured_faults(plan, fabric) or backend_faults(fabric, plan):
            raise BackendError(f"{faults[0]}. Nothing was sent")
        if dry_run:
            result("\n".join(requests_for(fabric, plan)))
            return
        with progress("Applying"):
            failed = apply_plan(plan, fabric)
        if failed:
            switch, reason = next(iter(failed.items()))
            raise BackendError(f"switch {switch} failed: {reason}")
    except BackendError as error:
        notice(f"the plan was not applied: {error}")
        raise Exit(1) from None
    result(f"The {fabric.backend.type} backend took the plan for step {plan.step}.")
