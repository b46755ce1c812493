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


def _enter_own_rack() -> None:
    try:
        from spectra_torch.emulator.namespaces import enter_own_rack

        enter_own_rack()
    except Exception as error:
        # Python would print this and go on, and the rank's packets would then bypass the emulated fabric.
        print(f"spectra: this rank cannot enter its test host: {error!r}", file=sys.stderr, flush=True)
        os._exit(1)


if "SPECTRA_RACKS" in os.environ and "LOCAL_RANK" in os.environ:  # under `spectra emulate`
    _enter_own_rack()

try:
    _run_the_one_that_this_hides()
finally:
    # Another interpreter, started by the script, need not have the package.
    if importlib.util.find_spec("spectra_torch"):
        import spectra_torch

        spectra_torch.attach_on_init()
