"""The CPUs and memory that a sweep may use on this machine, and what each of its tasks needs of a machine.

Ray sees the whole node, and not a scheduler's allocation.
"""

import os
import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._campaign.campaign import Campaign
from hjdist._util.errors import HjdistError, counted, quoted
from hjdist._util.redaction import HIDDEN, redacted

OBJECT_STORE_BYTES = 200 * 2**20
DRIVER_BYTES = 2**30  # the driver, and Ray's own processes
WORKER_BYTES = 450 * 2**20  # one that compiles the built-in solver reaches 380 MiB
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def usable_cpus() -> int:
    """The workers that fit this process's affinity, its container, and its allocation's CPUs and memory."""
    from loky import cpu_count

    limits = [cpu_count(), _allocated_cpus()]
    if memory := allocated_memory():
        limits.append(max((memory - DRIVER_BYTES) // WORKER_BYTES, 1))
    return int(min(filter(None, limits), default=1))


def usable_memory() -> int:
    """The bytes of this machine, of its container or of its allocation, whichever is least."""
    import psutil

    limits = [psutil.virtual_memory().total, allocated_memory()]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((_CONTROL_GROUP / file).read_text()))
    return min(filter(None, limits))


def allocated_memory() -> int | None:
    """The bytes that Slurm has granted, where it has set a limit."""
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _allocated_cpus()
    return megabytes * 2**20 or None


def allocation_environment() -> dict[str, str]:
    """The variables that keep Ray, on a shared node, from killing our workers for the memory of other jobs."""
    return {"RAY_memory_monitor_refresh_ms": "0"} if _allocated_cpus() else {}


def slurm_cpus_per_task() -> int:
    """What the job asked for, or 0. More than it has can only be inherited, from a job in which it was submitted."""
    asked = _number("SLURM_CPUS_PER_TASK")
    return asked if asked <= (_number("SLURM_CPUS_ON_NODE") or asked) else 0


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
    """Count this host's slots among those of a job. The schedulers' totals include those on other hosts."""
    here = socket.gethostname().partition(".")[0]
    return sum(int(count) for host, count in slots if host.partition(".")[0] == here and count.isdecimal())


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


GIGABYTE = 2**30
SHORTAGE_REMEDY = "Lower it with --set, or use a larger machine. If you gave --workers, that is the number of CPUs."
_INSTALL_SECONDS = 3600  # Ray's own limit is 10 minutes, in which PyTorch may not arrive


class Needs(NamedTuple):
    cpus: int = 1
    memory_gb: float | None = None
    requirements: tuple[str, ...] = ()  # as pip takes them

    @property
    def memory(self) -> int:
        """The memory in bytes, or 0 where none was asked for."""
        return int((self.memory_gb or 0) * GIGABYTE)

    @property
    def packages(self) -> list[str]:
        """The names in the requirements."""
        if not self.requirements:
            return []
        from packaging.requirements import Requirement

        return [Requirement(text).name for text in self.requirements]

    def slots(self, cpus: float, memory: float) -> int:
        """The tasks that fit on a machine with these CPUs and bytes."""
        by_memory = memory // self.memory if self.memory else cpus
        return int(min(cpus // self.cpus, by_memory))

    def shortage(self, cpus: float, memory: float) -> str:
        """Why no task fits on such a machine."""
        if cpus < self.cpus:
            return f"'cpus_per_task' is {self.cpus}, but the sweep has only {counted(int(cpus), 'CPU')} on a machine"
        available = f"{memory / GIGABYTE:.1f} GB"
        return f"'memory_per_task_gb' is {self.memory_gb:g}, but the sweep has only {available} on a machine"

    def unmet(self) -> dict[str, str]:
        """The requirements that this Python does not meet, each with what it has in their place."""
        if not self.requirements:
            return {}
        from packaging.requirements import Requirement

        unmet = {}
        for text in self.requirements:
            requirement = Requirement(text)
            if requirement.marker and not requirement.marker.evaluate():
                continue
            try:
                version = metadata.version(requirement.name)
            except metadata.PackageNotFoundError:
                unmet[text] = f"{requirement.name} is not installed"
                continue
            if not requirement.specifier.contains(version, prereleases=True):
                unmet[text] = f"{requirement.name} is at {version}"
        return unmet

    def pip_environment(self) -> dict[str, Any]:
        """The part of a Ray runtime environment that installs the requirements."""
        if not self.requirements:
            return {}
        if hidden := [text for text in self.requirements if HIDDEN in text]:
            raise HjdistError(
                f"Ray has to install '{hidden[0]}', whose secret hjdist does not store. Run the campaign file again "
                "with this --out, or give the whole URL with --set requirements=..."
            )
        return {"pip": list(self.requirements), "config": {"setup_timeout_seconds": _INSTALL_SECONDS}}

    def check_installed(self) -> None:
        if unmet := self.unmet():
            raise HjdistError(
                f"this Python does not meet the campaign's 'requirements': {', '.join(unmet.values())}. "
                f"Install them first: pip install {' '.join(quoted(redacted(text, strictly=True)) for text in unmet)}"
            )


def install_failure(log: str) -> str:
    """A message from Ray's log of a runtime environment that it could not make."""
    lines = [line.strip() for line in redacted(log, strictly=True).strip().splitlines()]
    cause = next((line for line in reversed(lines) if line.startswith("ERROR: ")), lines[-1]).removeprefix("ERROR: ")
    return f"Ray could not install the campaign's 'requirements' ({cause[:300]}). Correct them, and run it again"


def needs_of(*campaigns: Campaign) -> Needs:
    """What a task needs. The figures of a paper share one pool, so each gets the most that any asks for."""
    cpus = max(campaign.cpus_per_task for campaign in campaigns)
    memory = max(campaign.memory_per_task_gb or 0 for campaign in campaigns)
    requirements = dict.fromkeys(text for campaign in campaigns for text in campaign.requirements)
    return Needs(cpus, memory or None, tuple(requirements))
