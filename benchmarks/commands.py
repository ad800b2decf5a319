"""Running the package's commands in processes of their own."""

import subprocess
import sys
import time

# A child's peak counts its parent's size at the fork, so a small process stands between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def command(*args: object) -> list[str]:
    return [sys.executable, "-m", "tpc_lightning", *map(str, args)]


def seconds_and_peak_bytes(words: list[str]) -> tuple[float, int]:
    started = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _PEAK, *words]))
    return time.perf_counter() - started, peak * (1 if sys.platform == "darwin" else 1024)
