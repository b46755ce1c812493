"""YAML as people write it, with errors that name the line."""

from pathlib import Path
from typing import Any

import yaml

from spectra_torch.errors import InputError
from spectra_torch.files import read_text

MAX_BYTES = 4_000_000  # a list of 100,000 hosts fits; YAML takes seconds to parse much more


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which YAML would let overwrite the first in silence."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if str(key.value) in lines:
                raise InputError(f"duplicate key {key.value!r}, on lines {lines[str(key.value)]} and {line}: keep one")
            lines[str(key.value)] = line
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, path: Path) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{path} is not a YAML config") from None


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, MAX_BYTES), path)
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path}: expected sections or keys, such as 'fabric:', at the top")
    return content or {}
