"""spectra run. Its words are split by hand, since all that is not ours must reach torchrun untouched."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from spectra_torch.cli import options
from spectra_torch.config.flags import Overrides
from spectra_torch.errors import InputError

if TYPE_CHECKING:
    from spectra_torch.config.schema import Config

_WITH_VALUE = ("config", "out", *options.ALL_FLAGS)


@options.with_config(options.ALL_FLAGS)
def run(
    out: Annotated[Path | None, Option(help="The run folder. By default a new one under runs/.")] = None,
    capture_only: Annotated[bool, Option("--capture-only", help="Write traces, and plan nothing.")] = False,
    *,
    overrides: Overrides,
) -> None:
    """Run a training script as torchrun does, and plan its fabric ahead of each step.

    Every option of `torchrun --help` works too. Example: spectra run --standalone --nproc-per-node 4 train.py
    """


def split_arguments(
    words: Sequence[str], takes_value: Callable[[str], bool], also_ours: Sequence[str] = ()
) -> tuple[dict[str, str], list[str]]:
    """Our options, and the rest. Whatever follows the script is the script's."""
    ours: dict[str, str] = {}
    theirs: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if word == "--" or not word.startswith("-"):
            return ours, [*theirs, word, *remaining]
        option, equals, value = word.partition("=")
        name = option.removeprefix("--").replace("-", "_")
        if name == "capture_only" and not equals:
            ours[name] = "yes"
        elif name in (*_WITH_VALUE, *also_ours):
            ours[name] = value if equals else next(remaining, "")
            if not ours[name] or ours[name].startswith("--"):
                raise InputError(f"{option} needs a value")
        else:
            theirs.append(word)
            if not equals and takes_value(option):
                theirs.append(next(remaining, ""))
    return ours, theirs


def config_of(ours: Mapping[str, str], base: "Config | None" = None) -> "Config":
    from spectra_torch.config.loading import load_config

    return load_config(ours.get("config"), {name: ours[name] for name in options.ALL_FLAGS if name in ours}, base)


def launch_from(words: Sequence[str]) -> None:
    from spectra_torch.launch.torchrun import launch, parse_torchrun, torchrun_takes_value

    ours, theirs = split_arguments(words, torchrun_takes_value)
    config = config_of(ours)
    out = Path(ours["out"]).absolute() if "out" in ours else None
    launch(config, out, "capture_only" in ours, parse_torchrun(theirs, "spectra run"))
