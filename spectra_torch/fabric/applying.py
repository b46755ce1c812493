"""Pushes one plan to the configured backend."""

import time
from collections.abc import Mapping
from contextlib import closing

from spectra_torch.config.schema import Fabric
from spectra_torch.fabric.drivers.polatis import PolatisBackend
from spectra_torch.fabric.registry import open_backend
from spectra_torch.plan.format import Plan


def apply_plan(plan: Plan, fabric: Fabric) -> Mapping[int, str]:
    """Returns the failed switches among those that the plan uses."""
    with closing(open_backend(fabric)) as backend:
        backend.stage(plan)
        backend.start(plan.step)
        if isinstance(backend, PolatisBackend):
            backend.wait_until_played()
            if any(phase.starts_with for phase in plan.phases):  # with no job to signal them, each follows the last
                for index in range(len(plan.phases)):
                    backend.begin_phase(plan.step, index)
                    backend.wait_until_played()
        elif fabric.backend.type not in ("mock", "http"):
            time.sleep(plan.duration_s)  # it may be clocking the slots from this process
        used = {switch for phase in plan.phases for switch, slots in enumerate(phase.switches) if slots}
        return {switch: reason for switch, reason in backend.health().items() if switch in used}
