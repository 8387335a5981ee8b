"""How much of this machine is ours. Ray sees the whole node, not a scheduler's allocation."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

OBJECT_STORE_BYTES = 200 * 2**20
_BASE_BYTES = 2**30  # the driver, and Ray's own processes
_WORKER_BYTES = 300 * 2**20


def usable_cpus() -> int:
    """The workers that fit this process's affinity, its container, and its allocation's CPUs and memory."""
    from ray._private.utils import get_num_cpus

    limits = [get_num_cpus(override_docker_cpu_warning=True), _allocated_cpus()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    if memory := allocated_memory():
        limits.append(max((memory - _BASE_BYTES) // _WORKER_BYTES, 1))
    return int(min(filter(None, limits), default=1))


def allocated_memory() -> int | None:
    """Bytes, where Slurm has set a limit."""
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _allocated_cpus()
    return megabytes * 2**20 or None


def allocation_environment() -> dict[str, str]:
    """On a shared node, Ray must not kill our workers for the memory that other jobs use."""
    return {"RAY_memory_monitor_refresh_ms": "0"} if _allocated_cpus() else {}


def end_processes(processes: Sequence[psutil.Process]) -> None:
    deadline = time.monotonic() + 5
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)


def _allocated_cpus() -> int:
    return _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE") or _number("NCPUS")


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
