"""`spectra run` puts this folder on PYTHONPATH, so that the script itself is started exactly as torchrun would."""

import importlib.machinery
import importlib.util
import os
import sys


def _run_the_one_that_this_hides() -> None:
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != here]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize")
    if spec and spec.loader:
        module = sys.modules["sitecustomize"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


try:
    _run_the_one_that_this_hides()
finally:
    # Another interpreter, started by the script, need not have the package.
    if importlib.util.find_spec("spectra_torch"):
        import spectra_torch

        spectra_torch.attach_on_init()
