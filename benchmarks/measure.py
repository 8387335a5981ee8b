"""Timing calls and commands."""

import math
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil


class Row(NamedTuple):
    what: str
    target: str
    measured: str
    met: bool | None = None


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int  # of the command's own process, which for a sweep is the driver


def machine() -> str:
    name = platform.processor()
    with suppress(OSError, StopIteration):
        name = next(line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line).split(
            ": "
        )[1]
    memory = psutil.virtual_memory().total / 2**30
    return f"{name}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 0.9995e-3 else (1e3, "ms") if seconds < 0.9995 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def best_seconds(
    *calls: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each call's shortest time. They take turns, so that a slow spell of the machine hits them alike."""
    best = [math.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = clock()
            call()
            best[index] = min(best[index], clock() - start)
    return best


def command(*words: object) -> None:
    subprocess.run(_hjdist(words), check=True, stdout=subprocess.DEVNULL)


def watched_command(*words: object) -> Usage:
    start, peak = time.perf_counter(), 0
    with psutil.Popen(_hjdist(words), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"hjdist {words} failed")
    return Usage(time.perf_counter() - start, peak)


def _hjdist(words: tuple[object, ...]) -> list[str]:
    return [str(Path(sys.executable).with_name("hjdist")), *map(str, words)]
