"""Reads a description with the files that it names, and keeps it all in a run."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from spectra_torch.config.loading import validated
from spectra_torch.config.yaml_files import read_yaml
from spectra_torch.errors import InputError
from spectra_torch.files import read_text, write_atomically
from spectra_torch.importers.jobs.architectures import read_model
from spectra_torch.importers.jobs.description import JOB_FORMAT, Description
from spectra_torch.importers.jobs.job import Job
from spectra_torch.importers.jobs.routing import read_recorded

_MAX_MODEL_BYTES = 4_000_000  # real ones take a few kB
_ROUTING_FILE = "routing.npy"


def _model_keys(model: object, beside: Path) -> Mapping[str, Any]:
    if isinstance(model, Mapping):
        return model
    if not isinstance(model, str):
        raise InputError("expected the path of a config.json, or its keys")
    path = beside / Path(model).expanduser()
    path = path / "config.json" if path.is_dir() else path
    if not path.exists():
        raise InputError(f"{path} does not exist. Nothing is downloaded: save the model's config.json, and name that")
    try:
        keys = json.loads(read_text(path, _MAX_MODEL_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}") from None
    if not isinstance(keys, dict):
        raise InputError(f"{path} is not a config.json: expected a JSON object of keys")
    return keys


def load_job(path: Path) -> Job:
    """Raises InputError, which names the file and the key."""
    content = read_yaml(path)
    if content.get("format", JOB_FORMAT) != JOB_FORMAT:
        raise InputError(
            f"{path} has job format {content['format']}, and this release reads {JOB_FORMAT}: upgrade spectra-torch"
        )
    if "fabric" in content and "model" not in content:
        raise InputError(f"{path} is a config and not a job: give it as --config")
    given = validated(Description, content, str(path))
    try:
        model, keys = read_model(_model_keys(given.model, path.parent))
    except InputError as error:
        raise InputError(f"{path}: model: {error}") from None
    try:
        given = given.model_copy(update={"model": keys})
        job = Job(given, model)
        if given.routing.file:
            routing = read_recorded(path.parent / Path(given.routing.file).expanduser(), given.parallelism.expert)
            job = Job(given, model, routing)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return job


def save_job(job: Job, path: Path) -> None:
    """Writes the description in full to `path`, and any recorded routing beside it, so it needs no other file."""
    written = job.spelled_out().model_dump(mode="json", exclude_none=True)
    written["routing"].pop("file", None)
    if job.recorded_routing is not None:
        written["routing"] = {"file": _ROUTING_FILE}
        array = io.BytesIO()
        np.save(array, job.recorded_routing)
        write_atomically(path.with_name(_ROUTING_FILE), array.getvalue())
    write_atomically(path, yaml.safe_dump(written, sort_keys=False, default_flow_style=None).encode())
