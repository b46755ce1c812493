"""Notices libraries that move data without c10d. Trainers import them all, so only their use counts.

Nothing here imports a library. Each is looked at once the script has loaded it.
"""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

from spectra_torch.capture import torch_private
from spectra_torch.capture.patches import Patches

# In use once one of these classes has an instance: the library, its module, and the classes.
_BY_INSTANCE = (
    ("deep_ep", "deep_ep", ("Buffer", "ElasticBuffer", "HybridEPBuffer", "HybridEpBuffer")),
    ("pplx_kernels", "pplx_kernels", ("AllToAll",)),
    ("pynccl", "vllm.distributed.device_communicators.pynccl", ("PyNcclCommunicator",)),
)
# In use while its module says so.
_BY_STATE: tuple[tuple[str, str, Callable[[Any], object]], ...] = (
    ("TransformerEngine's expert parallelism", "transformer_engine.pytorch.ep", lambda ep: ep.is_ep_bootstrapped()),
    ("TransformerEngine's userbuffers", "transformer_engine.pytorch.module.base", lambda base: base._ub_communicators),
    ("nvshmem", "nvshmem.core._internal_tracking", lambda own: own._is_initialized["status"].name == "INITIALIZED"),
    ("DeepCompile", "deepspeed", lambda _: torch_private.has_op("dc::reduce_grad")),  # it is built on first use
    ("torch.distributed.rpc", "torch.distributed.rpc.api", torch_private.rpc_is_running),
    ("symmetric memory", "torch.distributed._symmetric_memory", torch_private.symmetric_memory_was_used),
)


class Bypasses:
    """Watches for such libraries from construction until `remove()`."""

    def __init__(self) -> None:
        self._used: dict[str, None] = {}
        self._watched: set[type] = set()
        self._patches = Patches()
        if owner := torch_private.symmetric_memory_class():
            with suppress(AttributeError, TypeError):
                self._patches.wrap(owner, "rendezvous", partial(self._noting, "symmetric memory"))
        self.in_use()

    def in_use(self) -> tuple[str, ...]:
        """Returns the libraries that have been used so far. It looks for new ones, so call it once a step."""
        for library, name, classes in _BY_INSTANCE:
            if library not in self._used and (module := sys.modules.get(name)):
                self._watch(library, module, classes)
        for library, name, is_used in _BY_STATE:
            if library not in self._used and (module := sys.modules.get(name)):
                with suppress(Exception):  # another version of it, or one that is half imported
                    if is_used(module):
                        self._used[library] = None
        return tuple(self._used)

    def remove(self) -> None:
        self._patches.undo()

    def _noting(self, library: str, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._used[library] = None
        return original(*args, **kwargs)

    def _watch(self, library: str, module: ModuleType, names: tuple[str, ...]) -> None:
        found = (vars(module).get(name) for name in names)
        classes = {each for each in found if isinstance(each, type)} - self._watched
        if not classes:
            return
        self._watched |= classes
        for each in classes:
            if "__init__" in vars(each):
                with suppress(TypeError):  # a class written in C
                    self._patches.wrap(each, "__init__", partial(self._noting, library))
        # Instances may have been made already. This walks the whole heap, so it is done only once.
        family: set[type] = classes.union(*map(type.__subclasses__, classes))
        if any(type(referrer) in family for referrer in gc.get_referrers(*family)):
            self._used[library] = None
