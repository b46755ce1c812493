"""Checks a plan file: in itself, on a fabric, and against demand."""

from pathlib import Path

from spectra_torch.config.flags import Overrides
from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config, Fabric
from spectra_torch.importers.tables.matrix import Reading
from spectra_torch.offline.known_demand import known_demand
from spectra_torch.planning.plan import Plan
from spectra_torch.planning.verify import fabric_faults, plan_faults


def _fabric_for(plan: Plan, overrides: Overrides) -> Fabric:
    """The fabric that the plan was made for, as far as the user describes no other."""
    own = {
        "switches": len(plan.phases[0].switches),
        "port_bandwidth_bps": plan.port_bandwidth_bps,
        "reconfiguration_delay_s": plan.reconfiguration_delay_s,
    }
    return load_config(overrides.file, overrides.flags, Config().with_fabric(**own)).fabric


def verify_plan(plan: Plan, source: Path | None, step: int | None, reading: Reading, overrides: Overrides) -> list[str]:
    """The plan's faults. `source` is a matrix file or a run that it must cover, by default in the plan's own step."""
    if faults := plan_faults(plan):
        return faults
    fabric = _fabric_for(plan, overrides)
    faults = fabric_faults(plan, fabric.switches, fabric.port_bandwidth_bps, fabric.reconfiguration_delay_s)
    if source is None:
        return faults
    known = known_demand(source, plan.step if step is None else step, reading, overrides)
    summed = known.rounds.summed().dense()
    if sorted(known.racks) != sorted(plan.racks):
        return faults + plan_faults(plan, summed)
    order = [known.racks.index(rack) for rack in plan.racks]
    return faults + plan_faults(plan, summed[order][:, order])
