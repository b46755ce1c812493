"""Loads the function or class that a config names as `module:name`."""

import os
import sys
from contextlib import redirect_stdout
from importlib import import_module

from spectra_torch.errors import InputError


def load_named(name: str, config_key: str, advice: str) -> object:
    """Returns what `module:name` names. The module may be in the working directory, or anywhere that Python looks.

    Raises InputError, which begins with `config_key` and ends with `advice`.
    """
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        with redirect_stdout(sys.stderr):  # stdout may be carrying our JSON
            return getattr(import_module(module), attribute)
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        where = "The module must be in this folder or on PYTHONPATH"
        raise InputError(f"{config_key}: cannot load {name!r} ({cause}). {where}. {advice}") from None
