"""With or without us, torch can abort or hang if a gloo thread is still releasing a tensor as the job ends."""

import time

import torch.distributed as dist


def settle():
    time.sleep(0.3)


def leave_group():
    settle()
    dist.destroy_process_group()
