"""What a rank needs to know, from the launcher, from attach() or from the environment."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config

# Names a folder through which `spectra run` and its ranks talk.
LAUNCHER_VARIABLE = "SPECTRA_LAUNCHER"
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Settings:
    config: Config
    out: Path | None  # None lets rank 0 choose
    capture_only: bool
    launcher: Path | None = None

    def hand_to_ranks(self, launcher: Path) -> None:
        content = [self.config.as_written(), self.out and str(self.out), self.capture_only]
        (launcher / "settings.json").write_text(json.dumps(content))
        os.environ[LAUNCHER_VARIABLE] = str(launcher)


def resolve(config: PathLike | Mapping[str, Any] | None, out: PathLike | None, capture_only: bool) -> Settings:
    """The launcher's settings if there is one, since its command line is the user's latest word."""
    if launcher := os.environ.get(LAUNCHER_VARIABLE):
        written, folder, only = json.loads(Path(launcher, "settings.json").read_text())
        return Settings(Config.model_validate(written), folder and Path(folder), only, Path(launcher))
    config, out = config or os.environ.get("SPECTRA_CONFIG") or None, out or os.environ.get("SPECTRA_OUT")
    capture_only |= os.environ.get("SPECTRA_CAPTURE_ONLY", "").lower() in ("1", "true", "yes")
    source = Path(config) if isinstance(config, str | os.PathLike) else config
    return Settings(load_config(source), Path(out).absolute() if out else None, capture_only)
