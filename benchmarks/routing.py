"""Real expert routing, from the SmartMoE artifact (thu-pacman/SmartMoE-AE). It is not part of this project."""

import os
from pathlib import Path

import numpy as np

from spectra_torch.scheduling.model import Floats


def routing_layers() -> Floats | None:
    """Tokens [sample, layer, sender, receiver], for the dispatch alone; None if the data is absent."""
    root = Path(os.environ.get("SPECTRA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    path = root / "moe_routing" / "smartmoe_dispatch_tokens.npz"
    if not path.exists():
        print(f"skipping the real routing data: set SPECTRA_TEST_DATA to a folder with moe_routing/{path.name}")
        return None
    return np.load(path)["tokens"] * (1 - np.eye(16))


def summed(layers: Floats) -> Floats:
    """[sample, sender, receiver]: all layers, dispatch and combine."""
    dispatch = layers.sum(axis=1)
    return dispatch + dispatch.transpose(0, 2, 1)
