"""What a rank needs to know, from the launcher, from attach() or from the environment."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spectra_torch.config.loading import load_config
from spectra_torch.config.schema import Config
from spectra_torch.rank.terminal import tell
from spectra_torch.runs.mailbox import Mailbox
from spectra_torch.runs.messages import Settings

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class RankSettings:
    config: Config
    out: Path | None  # None lets rank 0 choose
    capture_only: bool
    launcher: Mailbox | None = None

    @property
    def waits_for_plans(self) -> bool:
        return self.config.planner.lead == 1 and not self.capture_only


def resolve(config: PathLike | Mapping[str, Any] | None, out: PathLike | None, capture_only: bool) -> RankSettings:
    """The launcher's settings if there is one, since its command line is the user's latest word."""
    mailbox = Mailbox.of_launcher()
    given = mailbox.get(Settings) if mailbox else None
    if given:
        folder = Path(given.out) if given.out else None
        return RankSettings(Config.model_validate(given.config), folder, given.capture_only, mailbox)
    if mailbox:
        tell(f"spectra: the launcher's settings in {mailbox.path} are gone, so this process uses its own")
    config = config or os.environ.get("SPECTRA_CONFIG") or None
    out = out or os.environ.get("SPECTRA_OUT")
    capture_only = capture_only or os.environ.get("SPECTRA_CAPTURE_ONLY", "").lower() in ("1", "true", "yes")
    source = Path(config) if isinstance(config, str | os.PathLike) else config
    return RankSettings(load_config(source), Path(out).absolute() if out else None, capture_only)
