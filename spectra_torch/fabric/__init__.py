"""Backends, which take plans to a fabric. The names in `__all__` are public; the modules are private."""

from spectra_torch.fabric.backend import Backend, BackendError
from spectra_torch.fabric.mock import MockFabric, Outcome

__all__ = ["Backend", "BackendError", "MockFabric", "Outcome"]
