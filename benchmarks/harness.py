"""What every benchmark uses: a timer, a memory gauge and the line that it reports."""

import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Measurement:
    """One figure (usually a ratio), its goal if it has one, and the readings behind it."""

    name: str
    value: float
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        goal = ""
        if self.at_least is not None:
            goal = f" (goal >= {self.at_least:,g}: {'met' if self.value >= self.at_least else 'MISSED'})"
        elif self.at_most is not None:
            goal = f" (goal <= {self.at_most:,g}: {'met' if self.value <= self.at_most else 'MISSED'})"
        figure = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{self.name}: {figure} {self.unit}{goal}" + (f"\n    {self.detail}" if self.detail else "")


def timed(job: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the median CPU time of several runs, child processes included, and the job's result."""
    import resource

    def clock() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    times, result = [], None
    for _ in range(repeats):
        start = clock()
        result = job()
        times.append(clock() - start)
        if times[-1] > 0.05:  # or the next run would pay for fresh memory while this one's lay about
            gc.collect()
    return statistics.median(times), result


def in_turn(*jobs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Return each job's median time. They take turns, so that a change in the machine's load falls on all."""
    rounds = [[timed(job, 1)[0] for job in jobs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(code: str) -> float:
    """Return the peak resident memory of a fresh interpreter that runs `code` (on Linux)."""
    report = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    output = subprocess.run([sys.executable, "-c", code + report], check=True, capture_output=True, text=True)
    return int(output.stdout.split()[-1]) / 1024
