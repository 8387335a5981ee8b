"""How much of this machine is ours. Ray sees the whole node, not a scheduler's allocation."""

import os
from contextlib import suppress
from pathlib import Path

OBJECT_STORE_BYTES = 200 * 2**20
_BASE_BYTES = 2**30  # the driver, and Ray's own processes
_WORKER_BYTES = 300 * 2**20
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def usable_cpus() -> int:
    """The workers that fit this process's affinity, its container, and its allocation's CPUs and memory."""
    limits = [os.cpu_count(), _container_cpus(), _allocated_cpus()]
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


def _container_cpus() -> int:
    """The whole CPUs of the control group's quota, at least one, or 0 where it has none."""
    # Version 2 has the quota and its period in one file, and version 1 in two. No quota reads "max" or -1.
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in (_CONTROL_GROUP / file).read_text().split())
            if quota > 0:
                return max(quota // period, 1)
    return 0


def _allocated_cpus() -> int:
    return _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE") or _number("NCPUS")


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
