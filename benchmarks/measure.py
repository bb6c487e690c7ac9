"""Timing calls and processes."""

import json
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")

# A child inherits its parent's peak memory, so a small process stands in between.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL).returncode
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak / 1e6, file=sys.stderr)
sys.exit(status)
"""


def timed(call: Callable[[], Result], repeats: int, warm_up: bool = True) -> tuple[float, Result]:
    """The median seconds after one call to warm up, and the result."""
    times = []
    if warm_up:
        call()
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def allocated(call: Callable[[], object]) -> float:
    """The peak megabytes that a call allocates."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@dataclass(frozen=True)
class Process:
    seconds: float
    megabytes: float
    output: str

    @property
    def data(self) -> Any:
        return json.loads(self.output)


def run_command(
    *arguments: object, environment: dict[str, str] | None = None, repeats: int = 3, status: int = 0
) -> Process:
    """The median of whole ``leadtime`` processes, with its peak memory. Each must end with the ``status``."""
    return run_python("-m", "leadtime", *arguments, environment=environment, repeats=repeats, status=status)


def run_python(
    *arguments: object, environment: dict[str, str] | None = None, repeats: int = 3, status: int = 0
) -> Process:
    command = [sys.executable, "-c", _WATCHER, sys.executable, *map(str, arguments)]
    runs = []
    for _ in range(repeats):
        done = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
        if done.returncode != status:
            raise subprocess.CalledProcessError(done.returncode, command)
        seconds, megabytes = map(float, done.stderr.split())
        runs.append(Process(seconds, megabytes, done.stdout))
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]
