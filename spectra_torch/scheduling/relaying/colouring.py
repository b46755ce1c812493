"""Deals circuits out to switches. By König's theorem that always works if no port has more than there are switches."""

import numpy as np

from spectra_torch.arrays import Ints
from spectra_torch.scheduling.slots import IDLE


def as_permutations(senders: Ints, receivers: Ints, counts: Ints, n: int, switches: int) -> Ints:
    """Returns permutations [switches, n] that hold `counts[e]` circuits from `senders[e]` to `receivers[e]`."""
    receiver_of = [[IDLE] * switches for _ in range(n)]  # [sender][switch]
    sender_of = [[IDLE] * switches for _ in range(n)]  # [receiver][switch]
    for sender, receiver in zip(np.repeat(senders, counts).tolist(), np.repeat(receivers, counts).tolist()):
        switch = receiver_of[sender].index(IDLE)
        if sender_of[receiver][switch] != IDLE:
            _swap_chain(receiver, switch, sender_of[receiver].index(IDLE), receiver_of, sender_of)
        receiver_of[sender][switch] = receiver
        sender_of[receiver][switch] = sender
    return np.array(receiver_of, np.int64).T


def _swap_chain(receiver: int, busy: int, free: int, receiver_of: list[list[int]], sender_of: list[list[int]]) -> None:
    """Frees the receiver's port on switch `busy`, by trading the chain of circuits that starts there with `free`."""
    while receiver != IDLE:
        senders = sender_of[receiver]
        sender = senders[busy]
        senders[busy], senders[free] = senders[free], senders[busy]
        if sender == IDLE:
            return
        receivers = receiver_of[sender]
        receiver = receivers[free]
        receivers[busy], receivers[free] = receivers[free], receivers[busy]
