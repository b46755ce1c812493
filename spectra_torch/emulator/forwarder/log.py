"""forwarder.jsonl: each setting of a switch, and each stretch in which a circuit or the packet network was busy."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from spectra_torch.emulator.forwarder.packets import Pair

# A longer run's log ends here, with a line that says so. The packets go on.
_MAX_BYTES = 200_000_000


@dataclass(slots=True)
class _Stretch:
    start_s: float
    end_s: float
    bytes: float


class Log:
    """Writes the log. Times are seconds since the forwarder began, and a switch of None is the packet network."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "w")  # noqa: SIM115  (it stays open until `close`)
        self._room = _MAX_BYTES
        self._open: dict[tuple[int | None, Pair], _Stretch] = {}

    def setting(self, switch: int, dark_s: float, up_s: float, circuits: Iterable[Pair], cause: str) -> None:
        self._write({"switch": switch, "dark_s": dark_s, "up_s": up_s, "circuits": sorted(circuits), "cause": cause})

    def carried(self, switch: int | None, pair: Pair, start_s: float, end_s: float, size: float) -> None:
        stretch = self._open.get((switch, pair))
        if stretch and stretch.end_s == start_s:
            stretch.end_s = end_s
            stretch.bytes += size
            return
        if stretch:
            self._write_stretch(switch, pair, stretch)
        self._open[switch, pair] = _Stretch(start_s, end_s, size)

    def close(self, delivered_bytes: Mapping[Pair, int]) -> None:
        for (switch, pair), stretch in self._open.items():
            self._write_stretch(switch, pair, stretch)
        self._write({"delivered": [[*pair, size] for pair, size in sorted(delivered_bytes.items())]})
        with suppress(OSError):
            self._file.close()

    def _write_stretch(self, switch: int | None, pair: Pair, stretch: _Stretch) -> None:
        times = {"start_s": stretch.start_s, "end_s": stretch.end_s}
        self._write({"switch": switch, "pair": pair, **times, "bytes": stretch.bytes})

    def _write(self, line: dict[str, Any]) -> None:
        if self._room <= 0:
            return
        try:
            self._room -= self._file.write(json.dumps(line) + "\n")
            if self._room <= 0:
                self._file.write('{"cut_short": true}\n')
        except OSError:  # a full disk must not stop the packets
            self._room = 0
