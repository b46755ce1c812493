"""Record a PyTorch job's traffic and schedule it over parallel optical circuit switches.

The public interface is `__all__` here and in `spectra_torch.fabric`. Every other name is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spectra_torch.errors import InputError
    from spectra_torch.plan.format import Plan
    from spectra_torch.planner.forecast import Predictor
    from spectra_torch.rank.autoattach import attach_on_init
    from spectra_torch.rank.plugin import Plugin, attach
    from spectra_torch.scheduling.api import lower_bound, paper_bound, schedule
    from spectra_torch.scheduling.slots import Schedule, Slot
    from spectra_torch.scheduling.verify import schedule_faults
    from spectra_torch.scheduling.workloads import paper_workload

__all__ = [
    "InputError",
    "Plan",
    "Plugin",
    "Predictor",
    "Schedule",
    "Slot",
    "attach",
    "attach_on_init",
    "lower_bound",
    "paper_bound",
    "paper_workload",
    "schedule",
    "schedule_faults",
]

# Loaded on first use: ranks must not import the solvers, nor offline commands torch.
_HOMES = {
    "InputError": "errors",
    "Plan": "plan.format",
    "Plugin": "rank.plugin",
    "Predictor": "planner.forecast",
    "Schedule": "scheduling.slots",
    "Slot": "scheduling.slots",
    "attach": "rank.plugin",
    "attach_on_init": "rank.autoattach",
    "lower_bound": "scheduling.api",
    "paper_bound": "scheduling.api",
    "paper_workload": "scheduling.workloads",
    "schedule": "scheduling.api",
    "schedule_faults": "scheduling.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
