"""Everything that a program can rely on, as plain data. Run at a release, it prints that release's fixture."""

import dataclasses
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pydantic
import typer.main

import spectra_torch
import spectra_torch.fabric
from spectra_torch.cli.main import app
from spectra_torch.config import backends, schema

RUN = Path(__file__).parents[1] / "fixtures" / "format-1"


def parameters(function):
    """Each as [name, kind, default]. A default that is no plain value is only said to exist."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def python_names():
    """The parameters of each public function, class and method; None for what is not called."""
    found = {}
    for package in (spectra_torch, spectra_torch.fabric):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_record = dataclasses.is_dataclass(value) or hasattr(value, "__struct_fields__")
            made_by_users = inspect.isfunction(value) or is_record or name == "MockFabric"
            found[path] = parameters(value) if made_by_users else None
            if inspect.isclass(value):
                for member in {*dir(value), *getattr(value, "__dataclass_fields__", ())}.difference(dir(Exception)):
                    if not member.startswith("_") or member in ("__enter__", "__exit__"):
                        attribute = getattr(value, member, None)
                        found[f"{path}.{member}"] = parameters(attribute) if inspect.isfunction(attribute) else None
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        f"{name} {word}": {"required": option.required, "takes_value": not getattr(option, "is_flag", False)}
        for name, command in commands.items()
        for position, option in enumerate(command.params)
        for word in (option.opts if option.opts[0].startswith("-") else [f"<argument {position}>"])
    }


def config_keys():
    """Each key's default."""
    titles = {field.annotation: name.title() for name, field in schema.Config.model_fields.items()}
    found = {}
    for module in (schema, backends):
        for section in vars(module).values():
            if inspect.isclass(section) and issubclass(section, pydantic.BaseModel):
                for name, field in section.model_fields.items():
                    is_section = isinstance(field.default, pydantic.BaseModel)
                    title = titles.get(section, section.__name__)
                    found[f"{title}.{field.alias or name}"] = None if is_section else repr(field.default)
    return found


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in (f"{path}.{key}", *key_paths(item, f"{path}.{key}"))}
    return set()


def output_keys():
    def spectra(*words):
        command = [sys.executable, "-m", "spectra_torch", *map(str, words)]
        return subprocess.run(command, capture_output=True, check=True, timeout=240).stdout

    found = set()
    for command in ("demand", "replay", "sweep"):
        found |= key_paths(json.loads(spectra(command, RUN, "--json")), command)
    with tempfile.TemporaryDirectory() as folder:
        spectra("plan", RUN, "--window", "collective", "--out", Path(folder, "plan.json"))
        found |= key_paths(json.loads(Path(folder, "plan.json").read_text()), "plan")
    return sorted(found)


def sweep_columns():
    command = [sys.executable, "-m", "spectra_torch", "sweep", str(RUN), "--csv"]
    return subprocess.run(command, capture_output=True, check=True, text=True, timeout=240).stdout.split()[0].split(",")


if __name__ == "__main__":
    parts = (python_names, flags, config_keys, output_keys, sweep_columns)
    print(json.dumps({part.__name__: part() for part in parts}, sort_keys=True))
