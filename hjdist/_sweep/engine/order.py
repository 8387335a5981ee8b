"""A task as a worker gets it, and what a process does before it runs one."""

import os
from functools import cache
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from hjdist._base.experiment import Task
from hjdist._sweep.cluster.environment import THREADS, USER_HOME, thread_limits
from hjdist._sweep.store.part_format import Packer


class Order(NamedTuple):
    task: Task
    timeout: float  # seconds that one solve may take
    expected: float  # seconds that the whole task should take
    careful: bool  # an earlier attempt died, so find out which solve is to blame
    packer: Packer | None = None  # for a task of many rows

    def deadline(self, count: int) -> float:
        """The seconds allowed for `count` of the task's solves."""
        return self.timeout + 4 * self.expected * (count - 1) / len(self.task)


def prepare(task: Task) -> None:
    _prepare_process()
    task.prepare()


@cache
def _prepare_process() -> None:
    if USER_HOME in os.environ:
        os.environ["HOME"] = os.environ[USER_HOME]
    # The variables reach libraries that load later, and the call those that are loaded already.
    threads = int(os.environ.get(THREADS, 1))
    os.environ.update(thread_limits(threads))
    threadpool_limits(threads)
