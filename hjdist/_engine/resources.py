"""Choosing what runs the tasks: plain processes on this machine, or Ray."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass

from hjdist._engine.child import started_ahead
from hjdist._engine.crash_isolation import ISOLATED
from hjdist._engine.environment import thread_limits
from hjdist._engine.executor import Executor
from hjdist._engine.fresh_process import Batch, Outcome, run_batches
from hjdist._engine.local_executor import LocalExecutor
from hjdist._engine.machine import Needs, usable_cpus, usable_memory
from hjdist._engine.progress import show_compiling
from hjdist._engine.ray.session import check_not_on_windows, cluster_on_this_machine, ray_is_running, ray_session
from hjdist._util.errors import HjdistError
from hjdist._util.printing import plain_console

ENGINES = ("local", "ray")


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    address: str | None = None
    engine: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise HjdistError(f"workers must be at least 1, not {self.workers}.")
        if self.engine not in (None, *ENGINES):
            raise HjdistError(f"engine must be 'local' or 'ray', not {self.engine!r}.")
        if self.engine == "local" and self.address not in (None, "local"):
            raise HjdistError(
                f"the local engine runs on this machine alone, so it cannot use the address {self.address}. "
                "Leave out one of the two."
            )
        if self.engine == "ray":
            check_not_on_windows()

    @property
    def uses_ray(self) -> bool:
        """Whether Ray runs the tasks. Unless an engine is named, it does where the user has one at hand."""
        if self.engine:
            return self.engine == "ray"
        return bool(self.address or os.environ.get("RAY_ADDRESS") or ray_is_running() or cluster_on_this_machine())

    def run_fresh(self, batches: Sequence[Batch]) -> list[Outcome]:
        """Run each batch in a new process of this machine, side by side."""
        with show_compiling(plain_console(stream=sys.stderr)):
            return run_batches(batches, self.local_slots(batches[0].needs)) if batches else []

    def fresh_process_ahead(self, needs: Needs) -> AbstractContextManager[None]:
        """Have one of `run_fresh`'s processes do its imports now."""
        return started_ahead(ISOLATED, thread_limits(needs.cpus))

    def local_slots(self, needs: Needs) -> int:
        """The tasks that fit on this machine at once, and at least one."""
        return max(needs.slots(min(usable_cpus(), self.workers or sys.maxsize), usable_memory()), 1)

    @contextmanager
    def open_executor(self, needs: Needs, warn: Callable[[str], None]) -> Iterator[Executor]:
        if self.uses_ray:
            with ray_session(self.address, self.workers) as joined:
                from hjdist._engine.ray.executor import RayExecutor  # Ray reads its variables as it is imported

                yield RayExecutor(self.workers, needs, warn, joined)
        else:
            with closing(LocalExecutor(self.workers, needs, warn)) as executor:
                yield executor
