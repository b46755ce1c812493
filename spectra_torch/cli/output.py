"""Results go to stdout; notices and progress go to stderr."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """Returns `text` with its control characters escaped, since a name from a file must not drive the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def result(text: str) -> None:
    print(plain(text))


def notice(*texts: str) -> None:
    for text in texts:
        print(f"spectra: {plain(text)}", file=sys.stderr)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in rows)


@contextmanager
def progress(
    label: str, total: Callable[[], float] | None = None, *, prints_meanwhile: bool = False
) -> Iterator[Callable[[float], None]]:
    """Shows a bar on a terminal, and nothing elsewhere. Yields the function that advances it.

    With no `total`, the bar shows only that work goes on, and for how long. It is left out if it would garble what the
    caller `prints_meanwhile`, which then shows the progress itself.
    """
    if not sys.stderr.isatty() or (prints_meanwhile and sys.stdout.isatty()):
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    *columns, _ = Progress.get_default_columns()  # the last guesses the time left, which uneven work makes wrong
    console = Console(stderr=True)
    with Progress(*columns, TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        if total:
            bar.update(task, total=total())
        yield lambda amount: bar.advance(task, amount)
