"""Real expert routing, from the SmartMoE artifact (thu-pacman/SmartMoE-AE). It is not part of this project."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spectra_torch.analysis.replay import Replay
from spectra_torch.arrays import Floats
from spectra_torch.config.loading import load_config
from spectra_torch.demand.traces import Traces
from spectra_torch.importers.writer import SeriesWriter
from spectra_torch.loop.scorer import OptionalFigures
from spectra_torch.runs.events import fields_of

BYTES_A_TOKEN = 8192.0


def data_path(relative: str) -> Path | None:
    path = Path(os.environ.get("SPECTRA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")) / relative
    if not path.exists():
        print(f"skipping what needs {relative}: set SPECTRA_TEST_DATA to a folder that has it")
        return None
    return path


def routing_layers() -> Floats | None:
    """Tokens [sample, layer, sender, receiver], for the dispatch alone; None if the data is absent."""
    path = data_path("moe_routing/smartmoe_dispatch_tokens.npz")
    return None if path is None else np.load(path)["tokens"] * (1 - np.eye(16))


def routing_rounds() -> Floats | None:
    """Bytes [sample, round, sender, receiver], with a round for each layer's dispatch and one for its combine."""
    layers = routing_layers()
    if layers is None:
        return None
    return np.stack([layers, layers.swapaxes(2, 3)], axis=2).reshape(len(layers), -1, 16, 16) * BYTES_A_TOKEN


def replay_series(series: Floats, flags: Mapping[str, object]) -> dict[str, Floats]:
    """Each figure that is a number, for the steps that had a forecast. `series` is bytes [step, round, n, n]."""
    with tempfile.TemporaryDirectory() as folder:
        writer = SeriesWriter(Path(folder))
        for rounds in series:
            writer.add(rounds)
        writer.finish([f"r{rack}" for rack in range(series.shape[-1])], "")
        replay = Replay(Traces(Path(folder)), load_config(None, flags), OptionalFigures())
        steps = [fields_of(result.figures) for result in replay.results() if result.forecast]
    return {key: np.array([step[key] for step in steps]) for key in steps[0] if not isinstance(steps[0][key], dict)}


def summed(layers: Floats) -> Floats:
    """[sample, sender, receiver]: all layers, dispatch and combine."""
    dispatch = layers.sum(axis=1)
    return dispatch + dispatch.transpose(0, 2, 1)
