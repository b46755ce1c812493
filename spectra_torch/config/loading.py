"""From YAML files and flags to a checked Config, and back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml

from spectra_torch.config.backends import without_secrets
from spectra_torch.config.flags import FLAGS, Overrides
from spectra_torch.config.schema import Config
from spectra_torch.config.slurm import racks_in_slurm_file
from spectra_torch.config.yaml_files import read_yaml
from spectra_torch.errors import InputError

_Kind = TypeVar("_Kind", bound=pydantic.BaseModel)


def validated(kind: type[_Kind], content: Mapping[str, Any], source: str, name_key: bool = True) -> _Kind:
    """Raises InputError, which names the first key that is wrong."""
    try:
        return kind.model_validate(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        path = list(map(str, first["loc"]))
        if path[:2] == ["fabric", "backend"]:
            del path[2:3]  # pydantic's tag for the kind of backend
        key = ".".join(path) if name_key else ""
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "model_type":
            cause = "expected a section of keys and values"
        elif first["type"] == "missing":
            cause = "this key is required"
        elif first["type"] in ("literal_error", "int_parsing"):
            cause += f", not {first['input']!r}"
        raise InputError(": ".join(filter(None, [source, key, cause]))) from None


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
    """`base`, overridden by the file or mapping `source`, overridden by the `flags` that are set."""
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
