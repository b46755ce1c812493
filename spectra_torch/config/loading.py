"""Makes a checked Config from a YAML file and flags, and writes one back without its secrets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from spectra_torch.config.backends import without_secrets
from spectra_torch.config.flags import FLAGS, Overrides
from spectra_torch.config.hostlists import racks_in_slurm_file
from spectra_torch.config.schema import Config
from spectra_torch.config.sections import read_yaml, validated


def _overlay(config: Config, content: Mapping[str, Any]) -> dict[str, Any]:
    merged = config.as_written()
    for section, keys in content.items():
        # Topology keys are alternatives, so a new one replaces the old.
        if isinstance(keys, Mapping) and section in merged and section != "topology":
            merged[section].update(keys)
        elif keys is not None or section not in merged:
            merged[section] = keys
    return merged


def load_config(
    source: Path | str | Mapping[str, Any] | None = None,
    flags: Mapping[str, object] | None = None,
    base: Config | None = None,
) -> Config:
    """Returns `base`, overridden by the file or mapping `source`, overridden by the `flags` that are set."""
    config = base or Config()
    if isinstance(source, Mapping):
        config = validated(Config, _overlay(config, source), "config")
    elif source is not None:
        config = validated(Config, _overlay(config, read_yaml(Path(source))), str(source))
    if config.topology.slurm_conf:
        # Resolved now, so that the run can be replayed where the file does not exist.
        beside = Path() if isinstance(source, Mapping) else Path(source or "").parent
        path = beside / Path(config.topology.slurm_conf).expanduser()
        racks = racks_in_slurm_file(path)
        config = validated(Config, _overlay(config, {"topology": {"racks": racks}}), str(path))
    for flag, value in (flags or {}).items():
        if value is not None:
            content = _overlay(config, {FLAGS[flag].section: {FLAGS[flag].key: value}})
            config = validated(Config, content, "--" + flag.replace("_", "-"), name_key=False)
    return config


def keys_set_by(overrides: Overrides, section: str) -> set[str]:
    in_file = (read_yaml(overrides.file).get(section) if overrides.file else None) or {}
    return {*in_file, *(FLAGS[flag].key for flag in overrides.flags if FLAGS[flag].section == section)}


def dump_config(config: Config) -> bytes:
    written = config.as_written()
    written["fabric"]["backend"] = without_secrets(written["fabric"]["backend"])
    return yaml.safe_dump(written, sort_keys=False, allow_unicode=True).encode()
