"""Makes a run folder from other files."""

import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from spectra_torch.config_file import load_config
from spectra_torch.control.run_folder import new_run
from spectra_torch.importers.arrays import open_series
from spectra_torch.importers.series import LABEL_VARIABLE, write_series


def import_run(
    sources: Sequence[Path], out: Path, scale: float, config_file: Path | None, flags: Mapping[str, object]
) -> int:
    config = load_config(config_file, flags, load_config({"topology": {"rack_env": LABEL_VARIABLE}}))
    with new_run(out) as folder, sources[0].open("rb") as stream, open_series(stream, sources[0]) as series:
        folder.save_config(config)
        steps = ([matrix * scale for matrix in phases] for phases in series.steps())
        return write_series(folder.trace, [f"r{row}" for row in range(series.shape[-1])], steps, secrets.token_hex(4))
