"""Every process that a test starts loads this. A quarter of the time to import torch is the collector's, to no gain."""

import gc

gc.set_threshold(200_000)
