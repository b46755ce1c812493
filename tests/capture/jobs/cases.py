"""Runs every case of a module as one step, and notes the step and the wire's bytes of each."""

import gc
import importlib
import json
import re
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from leaving import leave_group
from wire_counters import bytes_between, received_by_connection

import spectra_torch

dist.init_process_group("gloo")
out = Path(sys.argv[2])
plugin = spectra_torch.attach(out=out, capture_only=True)
module = importlib.import_module(sys.argv[1])
notes = {}
for index, (name, case) in enumerate(module.CASES.items()):
    torch.manual_seed(0)
    plugin.step()
    before = received_by_connection()
    dist.barrier()
    try:
        returned = case()
    except (RuntimeError, AttributeError) as error:
        # Old gloo lacks some ops, and old FSDP2 does not run on a CPU.
        if torch.__version__ >= "2.13" or not re.search("does not support|record_event|not implemented", str(error)):
            raise
        returned = f"torch {torch.__version__} cannot run this: {error}"
    dist.barrier()
    after = received_by_connection()
    plugin.step()
    notes[name] = {"step": 2 * index + 1, "wire": bytes_between(before, after), "returned": returned}
if dist.get_rank() == 0:
    (out / "cases.json").write_text(json.dumps(notes, default=lambda tensor: None))
gc.collect()
plugin.close()
leave_group()
