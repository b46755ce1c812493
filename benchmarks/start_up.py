"""How soon `spectra --help` answers, beside a bare interpreter."""

import subprocess
import sys
import timeit
from statistics import median

from benchmarks.targets import Targets


def seconds(*words: str) -> float:
    return median(
        timeit.repeat(
            lambda: subprocess.run([sys.executable, *words], capture_output=True, check=True), number=1, repeat=9
        )
    )


if __name__ == "__main__":
    targets = Targets()
    targets.note("a bare interpreter, s", seconds("-c", "pass"))
    for words in (["--help"], ["run", "--help"]):
        targets.at_most(f"spectra {' '.join(words)}, s", seconds("-m", "spectra_torch", *words), 0.5)
    targets.exit()
