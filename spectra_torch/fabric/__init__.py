"""Backends, which take plans to a fabric. The names in `__all__` are public; the modules are private."""

from spectra_torch.fabric.backend import Backend, BackendError, BackendSettings
from spectra_torch.fabric.conformance import BackendConformance
from spectra_torch.fabric.mock import MockFabric, Outcome

__all__ = ["Backend", "BackendConformance", "BackendError", "BackendSettings", "MockFabric", "Outcome"]
