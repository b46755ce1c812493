"""The methods' names and their limit, apart from their code so that a config can be read without Numba."""

from typing import Literal, get_args

Method = Literal["auto", "spectra", "spectra-no-equalize", "eclipse", "baseline", "round-robin"]
METHODS: tuple[Method, ...] = get_args(Method)
MAX_SWITCHES = 1024  # a round figure, which refuses input that would run for very long
