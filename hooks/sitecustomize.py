"""Attaches spectra-torch under any launcher: deepspeed, accelerate launch, srun or mp.spawn.

    export PYTHONPATH=/path/to/hooks SPECTRA_OUT=runs/a SPECTRA_CONFIG=fabric.yaml
    accelerate launch train.py

Only a process that calls init_process_group attaches, so launchers and data-loader workers are left alone.
Python loads one sitecustomize only: if you have your own, add these lines to it.
"""

import importlib.util

if importlib.util.find_spec("spectra_torch"):  # other interpreters see PYTHONPATH too
    import spectra_torch

    spectra_torch.attach_on_init()
