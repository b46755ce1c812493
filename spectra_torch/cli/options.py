"""Options that mean the same in every command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from spectra_torch.cli.output import notice
from spectra_torch.errors import InputError


def _fabric(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel="Fabric and planner (these win over --config)")


Run = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
ConfigFile = Annotated[Path | None, Option("--config", help="A YAML config. Every key has a default.")]
Switches = Annotated[str | None, _fabric("How many parallel switches.", "N")]
Bandwidth = Annotated[str | None, _fabric("Of one rack's port on one switch, like 400Gbps.", "RATE")]
Delay = Annotated[str | None, _fabric("How long a switch is dark while it changes, like 10us.", "TIME")]
RanksPerRack = Annotated[str | None, _fabric("Consecutive ranks, or matrix rows, that share a rack.", "N")]
Method = Annotated[str | None, _fabric("auto, spectra, spectra-no-equalize, eclipse, baseline or round-robin.", "NAME")]
Window = Annotated[str | None, _fabric("iteration, or collective to keep the order within a step.", "NAME")]
Scale = Annotated[float, Option(help="Multiplies a matrix, for example by the bytes per token.")]
Decimal = Annotated[str | None, Option(metavar="point|comma", help="Says how to read a number like 1,234.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

FLAG_NAMES = ("switches", "bandwidth", "delay", "ranks_per_rack", "method", "window")


def flags(arguments: dict[str, Any]) -> dict[str, object]:
    """The config flags among a command's `locals()`."""
    return {name: arguments[name] for name in FLAG_NAMES if name in arguments}


def mention_attempts(run: Path) -> None:
    from spectra_torch.runs.folder import RunFolder

    if later := RunFolder(run).later_attempts():
        notice(f"this is the job's first attempt; its last is the run {later[-1]}")


def reading(scale: float, decimal: str | None) -> Any:
    from spectra_torch.importers.tables.matrix import Reading

    if decimal not in (None, "point", "comma"):
        raise InputError(f"--decimal must be point or comma, not {decimal!r}")
    return Reading(scale, decimal)  # type: ignore[arg-type]


def refuse_overwriting(source: Path, out: Path | None) -> None:
    if out and out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"--out {out} is the input: choose another name")
