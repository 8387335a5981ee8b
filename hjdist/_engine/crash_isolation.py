"""What happens after a worker has crashed or hung: its task runs again, piece by piece, in a child process.

That finds the solve that is to blame, which is then recorded as failed. The driver sends such a task out again.
"""

import math
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from multiprocessing.connection import Connection, Pipe
from typing import Any

from hjdist._campaign.experiment import Tables, Task
from hjdist._campaign.rows import join_tables
from hjdist._engine.environment import prepare
from hjdist._engine.executor import Order
from hjdist._provenance.watching import Seen
from hjdist._sdp.mosek_licence import seat_for_a_task
from hjdist._usercode.loading import describe, reports
from hjdist._util.waiting import told_of_waits

_PIECES = 64
_ATTEMPTS = 2
_START_THE_CLOCK = "start"  # the child has loaded what it needs, or has been waiting and not solving


def run_isolated(order: Order) -> tuple[Tables, list[Seen]]:
    """Every row of the task, and the files that it used. A solve that fails twice on its own is recorded as failed."""
    child = Child(order)
    try:
        return _run_in_pieces(child, order.task), child.reports
    finally:
        child.stop()


def _run_in_pieces(child: "Child", task: Task) -> Tables:
    step = math.ceil(len(task) / _PIECES)
    results = []
    for piece in (task[start : start + step] for start in range(0, len(task), step)):
        for _ in range(_ATTEMPTS if len(piece) == 1 else 1):
            if isinstance(result := child.run(piece), dict):
                break
        if isinstance(result, tuple):
            result = piece.failed(*result) if len(piece) == 1 else _run_in_pieces(child, piece)
        results.append(result)
    return join_tables(results)


class Child:
    """A process that runs tasks. After a crash or a timeout, the next task gets a new one."""

    def __init__(self, order: Order, environment: Mapping[str, str] = {}) -> None:
        self._order = order
        self._environment = environment
        self.reports: list[Seen] = []
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def run(self, task: Task) -> Tables | tuple[str, str]:
        """The task's rows, or the status and cause of its failure."""
        process, pipe = self._running = self._running or _start(self._environment)
        try:
            pipe.send(task)
            while (answer := pipe.recv()) == _START_THE_CLOCK:
                if not pipe.poll(self._order.deadline(len(task))):
                    break
            else:
                result, seen = answer
                self.reports += seen
                return result
            failure = "timeout", f"no answer within {self._order.timeout:g} s; solve_timeout_s sets the limit"
        except (EOFError, OSError):
            code = process.wait()
            cause = f"died of {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
            failure = "crashed", f"the process {cause}"
        self.stop()
        return failure

    def kill(self) -> None:
        """End the process from another thread. The one that waits for it then sees a crash."""
        if running := self._running:
            _end_with_descendants(running[0])

    def stop(self) -> None:
        if self._running:
            process, pipe = self._running
            _end_with_descendants(process)
            process.wait()
            pipe.close()
            self._running = None


def _end_with_descendants(process: subprocess.Popen[bytes]) -> None:
    """Kill a process and its descendants, since a trial may hang in a program that it has started."""
    import psutil

    from hjdist._engine.ray.janitor import end_processes

    descendants = [] if process.poll() is not None else psutil.Process(process.pid).children(recursive=True)
    process.kill()
    end_processes(descendants)


def _start(variables: Mapping[str, str]) -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    with theirs:
        command = [sys.executable, "-Pm", __name__, str(theirs.fileno())]
        environment = {**os.environ, **variables, "PYTHONPATH": os.pathsep.join(sys.path)}
        silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        return subprocess.Popen(command, pass_fds=[theirs.fileno()], env=environment, **silent), ours


def _serve(pipe: Connection) -> None:
    while True:
        task = pipe.recv()
        try:
            prepare(task)
            pipe.send(_START_THE_CLOCK)
            with told_of_waits(lambda *_: pipe.send(_START_THE_CLOCK)), seat_for_a_task():
                pipe.send((task.run(), reports()))
        except Exception as error:
            pipe.send((("error", describe(error)), reports()))


if __name__ == "__main__":
    from hjdist._engine.environment import die_with_parent

    die_with_parent()
    _serve(Connection(int(sys.argv[1])))
