"""spectra import"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spectra_torch.cli import options
from spectra_torch.cli.output import result
from spectra_torch.units import counted


def import_files(
    sources: Annotated[list[Path], Argument(metavar="FILE_OR_FOLDER...")],
    out: Annotated[Path, Option(help="The new run folder.")],
    scale: options.Scale = 1.0,
    config: options.ConfigFile = None,
    switches: options.Switches = None,
    bandwidth: options.Bandwidth = None,
    delay: options.Delay = None,
    ranks_per_rack: options.RanksPerRack = None,
    method: options.Method = None,
    window: options.Window = None,
) -> None:
    """Make a run from profiler traces, execution traces or matrices."""
    flags = options.flags(locals())
    from spectra_torch.control.importing import import_run

    result(f"{counted(import_run(sources, out, scale, config, flags), 'step')} in {out}")
