"""Everything that a program can rely on, as plain data. Run at a release, it prints that release's fixture."""

import dataclasses
import inspect
import json
import tempfile
import typing
from contextlib import redirect_stdout
from pathlib import Path

import pydantic
import typer.main

import spectra_torch
import spectra_torch.fabric
from spectra_torch.cli.main import app
from spectra_torch.config.schema import Config
from spectra_torch.jobs.description import Description

RUN = Path(__file__).parents[1] / "fixtures" / "format-1"
DESCRIBED = RUN.with_name("job-format-1")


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


def sections_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in sections_in(part)]


def words_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for part in typing.get_args(annotation) for word in words_in(part)]


def keys_of(section, path=""):
    """Each key as users write it, with its default. One of several kinds of section is named by its `type`."""
    found = {}
    for name, field in section.model_fields.items():
        key, inner = path + (field.alias or name), sections_in(field.annotation)
        if field.is_required():
            found[key] = "required"
        else:
            found[key] = "section" if isinstance(field.default, pydantic.BaseModel) else repr(field.default)
        for kind in inner:
            tag = "".join(words_in(kind.model_fields["type"].annotation)) or "plugin" if len(inner) > 1 else ""
            found |= keys_of(kind, f"{key}[{tag}]." if tag else f"{key}.")
    return found


def config_keys():
    return keys_of(Config)


def description_keys():
    return keys_of(Description)


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in (f"{path}.{key}", *key_paths(item, f"{path}.{key}"))}
    return set()


def printed(*words):
    """What a command prints, run in this process."""
    with tempfile.TemporaryFile("w+") as output, redirect_stdout(output):
        app(list(map(str, words)), standalone_mode=False)
        output.seek(0)
        return output.read()


def output_keys():
    relaying = ["--max-hops", 2, "--fallback", "1Gbps", "--delay", "15ms", "--switches", 1]
    found = set()
    for run, flags in [(RUN, []), (RUN, relaying), (DESCRIBED, [])]:
        found |= key_paths(json.loads(printed("demand", run, "--json")), "demand")
        for command in ("replay", "sweep"):
            found |= key_paths(json.loads(printed(command, run, "--json", *flags)), command)
        with tempfile.TemporaryDirectory() as folder:
            printed("plan", run, "--window", "collective", "--out", Path(folder, "plan.json"), *flags)
            found |= key_paths(json.loads(Path(folder, "plan.json").read_text()), "plan")
    return sorted(found)


def sweep_columns():
    return printed("sweep", RUN, "--csv").split()[0].split(",")


def one_entry_a_line(parts):
    def entries(part):
        if isinstance(part, list):
            return json.dumps(part)
        return "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part)) + "\n }"

    return "{\n" + ",\n".join(f" {json.dumps(name)}: {entries(parts[name])}" for name in sorted(parts)) + "\n}"


if __name__ == "__main__":
    parts = (python_names, flags, config_keys, description_keys, output_keys, sweep_columns)
    print(one_entry_a_line({part.__name__: part() for part in parts}))
