"""Every Python process that a test starts loads this."""

import gc
import json
import os

gc.set_threshold(200_000)  # a quarter of the time to import torch is the collector's, to no gain

if "TEST_FORK_SERVER" in os.environ:
    import fork_server

    fork_server.hand_over(os.environ["TEST_FORK_SERVER"])

if "TEST_TIMEOUTS" in os.environ:
    from spectra_torch.runs.timeouts import TIMEOUTS

    for name, seconds in json.loads(os.environ["TEST_TIMEOUTS"]).items():
        setattr(TIMEOUTS, name, seconds)
