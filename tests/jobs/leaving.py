"""With or without us, torch can abort or hang if a gloo thread is still releasing a tensor as the job ends."""

import time

import torch.distributed as dist

# Time for that thread to finish, which every job pays once. A round figure.
SETTLE_S = 0.3


def settle():
    time.sleep(SETTLE_S)


def leave_group():
    settle()
    dist.destroy_process_group()
