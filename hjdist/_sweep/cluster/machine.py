"""How much of this machine is ours. Ray sees the whole node, not a scheduler's allocation."""

import os
import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

OBJECT_STORE_BYTES = 200 * 2**20
DRIVER_BYTES = 2**30  # the driver, and Ray's own processes
WORKER_BYTES = 450 * 2**20  # one that compiles the built-in solver reaches 380 MiB
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def usable_cpus() -> int:
    """The workers that fit this process's affinity, its container, and its allocation's CPUs and memory."""
    limits = [os.cpu_count(), _container_cpus(), _allocated_cpus()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    if memory := allocated_memory():
        limits.append(max((memory - DRIVER_BYTES) // WORKER_BYTES, 1))
    return int(min(filter(None, limits), default=1))


def usable_memory() -> int:
    """The bytes of this machine, of its container or of its allocation, whichever is least."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), allocated_memory()]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((_CONTROL_GROUP / file).read_text()))
    return min(filter(None, limits))


def allocated_memory() -> int | None:
    """Bytes, where Slurm has set a limit."""
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _allocated_cpus()
    return megabytes * 2**20 or None


def allocation_environment() -> dict[str, str]:
    """On a shared node, Ray must not kill our workers for the memory that other jobs use."""
    return {"RAY_memory_monitor_refresh_ms": "0"} if _allocated_cpus() else {}


def slurm_cpus_per_task() -> int:
    """What the job asked for, or 0. More than it has can only be inherited, from a job in which it was submitted."""
    asked = _number("SLURM_CPUS_PER_TASK")
    return asked if asked <= (_number("SLURM_CPUS_ON_NODE") or asked) else 0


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
    """What a scheduler has granted on this host, or 0."""
    return _slurm_cpus() or _lsf_cpus() or _sge_cpus() or _number("NCPUS") or _number("PBS_NUM_PPN")


def _slurm_cpus() -> int:
    # The tasks that one `srun` starts share the node's CPUs. Their counts read like 4(x2),3.
    sharing = max(map(int, re.findall(r"(?<![x\d])\d+", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))), default=1)
    on_node = _number("SLURM_CPUS_ON_NODE")
    return slurm_cpus_per_task() or (on_node and max(on_node // sharing, 1))


def _lsf_cpus() -> int:
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    return _on_this_host(zip(words[::2], words[1::2], strict=False)) or _number("LSB_DJOB_NUMPROC")


def _sge_cpus() -> int:
    lines = []
    with suppress(KeyError, OSError):
        lines = [line.split() for line in Path(os.environ["PE_HOSTFILE"]).read_text().splitlines()]
    return _on_this_host((words[0], words[1]) for words in lines if len(words) > 1) or _number("NSLOTS")


def _on_this_host(slots: Iterable[tuple[str, str]]) -> int:
    """Of a job's hosts and their slots. The schedulers' totals count those on other hosts too."""
    here = socket.gethostname().partition(".")[0]
    return sum(int(count) for host, count in slots if host.partition(".")[0] == here and count.isdecimal())


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
