"""Hooks that turn every c10d call into a record."""

from collections.abc import Callable
from typing import Any

import torch.distributed as dist

from spectra_torch.capture import torch_private
from spectra_torch.capture.recorder import Recorder
from spectra_torch.capture.sizing import NO_PAYLOAD, SIZERS
from spectra_torch.traffic.records import Group, pack_ranks


def describe_group(group: dist.ProcessGroup, device: str) -> tuple[Group, list[int]]:
    """The group as it serves tensors on `device`, and its global ranks."""
    ranks = torch_private.global_ranks(group)
    config = dist.get_backend_config(group)
    backends = dict(entry.split(":") for entry in config.split(",") if ":" in entry)
    return Group(group.group_name, pack_ranks(ranks), backends.get(device, config)), ranks


class CollectiveHooks:
    def __init__(self, recorder: Recorder, on_error: Callable[[str, Exception], None]) -> None:
        self._recorder = recorder
        # By name, because holding a process group would keep it alive after it is destroyed.
        self._groups: dict[tuple[str, bool], tuple[Group, list[int]]] = {}
        self._observers = torch_private.OpObservers(on_error)
        try:
            for name, group_at in torch_private.group_ops().items():
                if name not in NO_PAYLOAD:
                    self._observers.add(name, self._observer(name, group_at))
        except Exception:
            self.remove()
            raise

    def _observer(self, name: str, group_at: int) -> Callable[[tuple[Any, ...]], None]:
        size, groups, add = SIZERS.get(name), self._groups, self._recorder.add
        unbox = torch_private.group_unboxer()

        def observe(args: tuple[Any, ...]) -> None:
            if size is None:
                raise NotImplementedError("this op is new to spectra-torch")
            process_group, tensor = unbox(args[group_at]), args[0]
            while type(tensor) is list:
                tensor = (tensor or args[1])[0]  # only the root of a gather has outputs
            key = process_group.group_name, tensor.is_cpu
            known = groups.get(key)
            if known is None:
                known = groups[key] = describe_group(process_group, tensor.device.type)
            add(size(args, known[0], known[1]))

        return observe

    def forget_groups(self) -> None:
        """Names start again once the default group has been destroyed."""
        self._groups.clear()

    def remove(self) -> None:
        self._observers.remove()
