"""The error for input that a user can correct."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or all of them."""
    choices = list(choices)
    nearest = get_close_matches(word.lower(), choices, n=1)
    nearest = nearest or [choice for choice in choices if word and word.lower() in choice]
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices) or 'nothing'}"
