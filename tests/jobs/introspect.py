"""Prints what a script can see of how it was started, then fails if asked to."""

import os
import sys

path = list(sys.path)
torch_was_loaded = "torch" in sys.modules
import torch.distributed as dist  # noqa: E402

dist.init_process_group("gloo")
solvers = sorted({"scipy", "numba", "matplotlib"} & set(sys.modules))
if dist.get_rank() == 0:
    main = sys.modules["__main__"]
    print(sys.argv, __name__, main.__file__, path, torch_was_loaded, solvers, os.environ.get("SITE_RAN"))
dist.barrier()
dist.destroy_process_group()
sys.exit(3 if "fail" in sys.argv else 0)
