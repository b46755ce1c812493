"""Prints measured figures beside their targets."""

import sys


class Targets:
    def __init__(self) -> None:
        self._missed = 0

    def _line(self, name: str, value: float, rule: str, met: bool) -> None:
        self._missed += not met
        print(f"{name:<62}{value:>10.4g}   {rule:<16}{'ok' if met else 'MISSED'}", flush=True)

    def at_most(self, name: str, value: float, limit: float) -> None:
        self._line(name, value, f"at most {limit:g}", value <= limit)

    def at_least(self, name: str, value: float, limit: float) -> None:
        self._line(name, value, f"at least {limit:g}", value >= limit)

    def note(self, name: str, value: float) -> None:
        print(f"{name:<62}{value:>10.4g}", flush=True)

    def exit(self) -> None:
        sys.exit(1 if self._missed else 0)
