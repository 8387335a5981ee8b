"""What happens after a worker has crashed or hung: its task runs again, piece by piece, in a child process.

That finds the solve that is to blame, which is then recorded as failed. The driver sends such a task out again.
"""

import math
from collections.abc import Mapping

from hjdist._campaign.experiment import Tables, Task
from hjdist._campaign.rows import join_tables
from hjdist._engine.child import Pipe, start, stop
from hjdist._engine.environment import prepare
from hjdist._engine.executor import Order
from hjdist._provenance.watching import Seen
from hjdist._sdp.mosek_licence import seat_for_a_task
from hjdist._usercode.loading import describe, reports
from hjdist._util.waiting import told_of_waits

ISOLATED = f"{__name__}:serve"
_PIECES = 64
_ATTEMPTS = 2
_START_THE_CLOCK = "start"  # the child has loaded what it needs, or has been waiting and not solving


def run_isolated(order: Order) -> tuple[Tables, list[Seen]]:
    """Every row of the task, and the files that it used. A solve that fails twice on its own is recorded as failed."""
    isolated = Isolated(order)
    try:
        return _run_in_pieces(isolated, order.task), isolated.reports
    finally:
        stop(isolated.child)


def _run_in_pieces(isolated: "Isolated", task: Task) -> Tables:
    step = math.ceil(len(task) / _PIECES)
    results = []
    for piece in (task[first : first + step] for first in range(0, len(task), step)):
        for _ in range(_ATTEMPTS if len(piece) == 1 else 1):
            if isinstance(result := isolated.run(piece), dict):
                break
        if isinstance(result, tuple):
            result = piece.failed(*result) if len(piece) == 1 else _run_in_pieces(isolated, piece)
        results.append(result)
    return join_tables(results)


class Isolated:
    """Runs tasks in a child process. After a crash or a timeout, the next task gets a new one."""

    def __init__(self, order: Order, environment: Mapping[str, str] = {}) -> None:
        self._order = order
        self._environment = environment
        self._has_failed = False
        self.reports: list[Seen] = []
        self.child = start(ISOLATED, environment)

    def run(self, task: Task) -> Tables | tuple[str, str]:
        """The task's rows, or the status and cause of its failure."""
        if self._has_failed:
            self.child = start(ISOLATED, self._environment)
            self._has_failed = False
        try:
            self.child.send(task)
            answer = self.child.receive()
            while answer == _START_THE_CLOCK:
                answer = self.child.receive(self._order.deadline(len(task)))
            result, seen = answer
            self.reports += seen
            return result
        except TimeoutError:
            failure = "timeout", f"no answer within {self._order.timeout:g} s; solve_timeout_s sets the limit"
        except EOFError as ending:
            failure = "crashed", f"the process {ending}"
        stop(self.child)
        self._has_failed = True
        return failure


def serve(pipe: Pipe) -> None:
    while True:
        task = pipe.receive()
        try:
            prepare(task)
            pipe.send(_START_THE_CLOCK)
            with told_of_waits(lambda *_: pipe.send(_START_THE_CLOCK)), seat_for_a_task():
                pipe.send((task.run(), reports()))
        except Exception as error:
            pipe.send((("error", describe(error)), reports()))
