"""spectra emulate. Like `run`, it passes all that is not ours to torchrun."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from spectra_torch.cli import options
from spectra_torch.cli.run import config_of, split_arguments
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError, suggest

_NETWORKS = ("circuits", "round-robin", "packet")
# A fabric that two cores can hold for 8 ranks. docs/emulator.md says how it scales to a real one.
_DEFAULTS = {"bandwidth": "50Mbps", "delay": "10ms", "window": "collective"}


@options.with_config(options.ALL_FLAGS)
def emulate(
    network: Annotated[str, Option(metavar="|".join(_NETWORKS), help="What joins the racks.")] = "circuits",
    out: Annotated[Path | None, Option(help="The run folder. By default a new one under runs/.")] = None,
    *,
    overrides: Overrides,
) -> None:
    """Train a gloo script over an emulated fabric that carries its real packets, on this Linux machine.

    The defaults are --bandwidth 50Mbps --delay 10ms --window collective, and a rack for each rank.
    Example: spectra emulate --switches 2 --nproc-per-node 6 train.py
    """


def launch_from(words: Sequence[str]) -> None:
    from spectra_torch.emulator.hosts import leave_the_machines_network

    leave_the_machines_network()  # first, since importing torch starts threads

    from spectra_torch.config.loading import load_config
    from spectra_torch.emulator.launcher import emulate
    from spectra_torch.launch.torchrun import torchrun_takes_value

    ours, theirs = split_arguments(words, torchrun_takes_value, ["network"])
    network: Any = ours.get("network", "circuits").lower()
    if network not in _NETWORKS:
        raise InputError(f"--network: unknown network {network!r}: {suggest(network, _NETWORKS)}")
    if "capture_only" in ours:
        raise InputError("emulate needs the plans, so it has no --capture-only: use `spectra run` for that")
    out = Path(ours["out"]).absolute() if "out" in ours else None
    emulate(config_of(ours, load_config(None, _DEFAULTS)), out, network, theirs)
