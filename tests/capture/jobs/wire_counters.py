"""The kernel's own count of the bytes that each pair of ranks has exchanged."""

import os
import socket
import struct
from contextlib import suppress

import torch.distributed as dist

BYTES_RECEIVED_AT = 128  # tcpi_bytes_received, in Linux's struct tcp_info
TCP_INFO_BYTES = 256  # any size that reaches past that field


def received_by_connection():
    found = {}
    for name in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{name}").startswith("socket:"):
                with socket.socket(fileno=os.dup(int(name))) as own:
                    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_INFO_BYTES)
                    ports = own.getsockname()[1], own.getpeername()[1]
                found[ports] = struct.unpack_from("Q", info, BYTES_RECEIVED_AT)[0]
    return found


def bytes_between(before, after):
    """[sender][receiver], from every rank's two readings."""
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, {ports: count - before.get(ports, 0) for ports, count in after.items()})
    owner = {ports: rank for rank, connections in enumerate(everyone) for ports in connections}
    matrix = [[0] * len(everyone) for _ in everyone]
    for receiver, connections in enumerate(everyone):
        for (own, other), count in connections.items():
            if (other, own) in owner:
                matrix[owner[other, own]][receiver] += count
    return matrix
