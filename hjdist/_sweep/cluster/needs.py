"""What each task of a campaign needs of the machine that runs it: CPUs, memory and packages."""

import shlex
from importlib import metadata
from typing import Any, NamedTuple

from hjdist._base.errors import HjdistError, counted
from hjdist._sweep.campaign.campaign import Campaign

GIGABYTE = 2**30
SHORTAGE_REMEDY = "Lower it with --set, or use a larger machine. If you gave --workers, that is the number of CPUs."
_INSTALL_SECONDS = 3600  # Ray's own limit is 10 minutes, in which PyTorch may not arrive


class Needs(NamedTuple):
    cpus: int = 1
    memory_gb: float | None = None
    requirements: tuple[str, ...] = ()  # as pip takes them

    @property
    def memory(self) -> int:
        """In bytes, or 0 where none was asked for."""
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
        return {"pip": list(self.requirements), "config": {"setup_timeout_seconds": _INSTALL_SECONDS}}

    def check_installed(self) -> None:
        if unmet := self.unmet():
            raise HjdistError(
                f"this Python does not meet the campaign's 'requirements': {', '.join(unmet.values())}. "
                f"Install them first: pip install {shlex.join(unmet)}"
            )


def install_failure(log: str) -> str:
    """A message from Ray's log of a runtime environment that it could not make."""
    lines = [line.strip() for line in log.strip().splitlines()]
    cause = next((line for line in reversed(lines) if line.startswith("ERROR: ")), lines[-1]).removeprefix("ERROR: ")
    return f"Ray could not install the campaign's 'requirements' ({cause[:300]}). Correct them, and run it again"


def needs_of(campaign: Campaign) -> Needs:
    return Needs(campaign.cpus_per_task, campaign.memory_per_task_gb, campaign.requirements)
