"""Reads a description with the files that it names."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spectra_torch.arrays import Floats
from spectra_torch.config.sections import read_yaml, validated
from spectra_torch.errors import InputError
from spectra_torch.files import read_text
from spectra_torch.importers.tables.cells import MatrixOptions
from spectra_torch.importers.tables.matrix import open_matrices
from spectra_torch.jobs.description import JOB_FORMAT, Description, Job
from spectra_torch.jobs.model import read_model

_MAX_MODEL_BYTES = 4_000_000  # real ones take a few kB
_MAX_RECORDED_CELLS = 50_000_000  # 400 MB


def read_recorded(path: Path, ranks: int) -> Floats:
    """Tokens [step, layer, sender, receiver], in any unit, for so many expert ranks."""
    steps: list[Floats] = []
    with open_matrices(path, MatrixOptions()) as matrices:
        recorded = len(matrices.labels)
        if recorded % ranks and ranks % recorded:
            raise InputError(
                f"it routes among {recorded} ranks, which neither divides expert {ranks} nor is a multiple of it: "
                "change parallelism.expert, or use routing.skew"
            )
        for layers in matrices.steps:
            if matrices.step_count * len(layers) * max(ranks, recorded) ** 2 > _MAX_RECORDED_CELLS:
                raise InputError(f"it is past the limit of {_MAX_RECORDED_CELLS:,} cells: keep fewer steps")
            if recorded > 1 and not np.trace(layers, axis1=1, axis2=2).any():
                raise InputError("its diagonal is zero: routing must also count the tokens that stay on their rank")
            steps.append(_resized(np.array(layers), ranks))
            if not steps[-1].sum(axis=-1).all():
                raise InputError(
                    f"in step {len(steps) - 1} a rank routes no token, so its shares are unknown: leave out that step"
                )
        if len({step.shape for step in steps}) > 1:
            raise InputError("its steps have different numbers of layers: give every step the same")
    return np.array(steps)


def _resized(layers: Floats, ranks: int) -> Floats:
    """Neighbours are summed, or each is split evenly."""
    count, recorded, _ = layers.shape
    if ranks > recorded:
        return layers.repeat(ranks // recorded, axis=1).repeat(ranks // recorded, axis=2)
    return layers.reshape(count, ranks, recorded // ranks, ranks, recorded // ranks).sum(axis=(2, 4))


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
