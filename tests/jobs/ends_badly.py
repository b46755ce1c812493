"""Paced training that meets the end named in its argument."""

import os
import signal
import socket
import sys
import time
from contextlib import suppress

import torch.distributed as dist
from leaving import leave_group
from paced import train


def kill_rank_0(step):
    if step == 6 and dist.get_rank() == 0:
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGKILL)


def fail_the_first_attempt(step):
    if step == 3 and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
        time.sleep(0.3)
        sys.exit(1)


def cut_our_connection(step):
    """Ours is the last that this process made to the store."""
    if step == 3 and dist.get_rank() == 3:
        for number in sorted(map(int, os.listdir("/proc/self/fd")), reverse=True):
            with suppress(OSError), socket.socket(fileno=os.dup(number)) as own:
                if own.family != socket.AF_UNIX and own.getpeername()[1] == int(os.environ["MASTER_PORT"]):
                    return own.shutdown(socket.SHUT_RDWR)
    return None


def join_group():
    """On a prefix of its own, because torchrun's store still holds the addresses of an earlier attempt."""
    store, rank, ranks = next(dist.rendezvous("env://"))
    prefix = f"{os.environ['TORCHELASTIC_RESTART_COUNT']}/{ranks}"
    dist.init_process_group("gloo", store=dist.PrefixStore(prefix, store), rank=rank, world_size=ranks)


join_group()
if sys.argv[1] == "grow":
    train(5 if dist.get_world_size() == 3 else 2000, 0.1)
else:
    before_step = {"kill": kill_rank_0, "restart": fail_the_first_attempt, "cut": cut_our_connection}.get(sys.argv[1])
    train(int(sys.argv[2]), 0.1, before_step or (lambda step: None))
leave_group()
