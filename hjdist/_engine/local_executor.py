"""Plain processes on this machine as a pool of workers."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from hjdist._engine.child import WORKER, Child, start, stop
from hjdist._engine.environment import thread_limits
from hjdist._engine.executor import Executor, NodeFunction, error_line
from hjdist._engine.machine import SHORTAGE_REMEDY, Needs, usable_cpus, usable_memory
from hjdist._util.errors import HjdistError


class LocalExecutor(Executor):
    def __init__(self, workers: int | None, needs: Needs, warn: Callable[[str], None]) -> None:
        super().__init__(needs, warn)
        needs.check_installed()
        cpus = workers or usable_cpus()
        memory = usable_memory()
        self._slots = needs.slots(cpus, memory)
        if not self._slots:
            raise HjdistError(f"{needs.shortage(cpus, memory)}. {SHORTAGE_REMEDY}")
        self._idle: list[Child] = []
        self._threads = ThreadPoolExecutor(self._slots)  # each waits for one worker

    @property
    def slots(self) -> int:
        return self._slots

    def close(self) -> None:
        stop(*self._idle, *(worker for worker, _ in self._running.values()))
        self._threads.shutdown()

    def cancel(self) -> None:
        stop(*(worker for worker, _ in self._running.values()))  # all at once, which is quicker
        super().cancel()

    def _start(self, function: NodeFunction, payload: bytes) -> tuple[Future[Any], Child]:
        while self._idle and not self._idle[-1].is_alive:
            stop(self._idle.pop())
        worker = self._idle.pop() if self._idle else start(WORKER, thread_limits(self._needs.cpus))
        return self._threads.submit(_call, worker, function, payload), worker

    def _answered(self, worker: Child, answer: tuple[str, Any, bool]) -> tuple[str, Any]:
        verdict, value, has_grown = answer
        if has_grown:
            stop(worker)
        self._idle.append(worker)
        if verdict == "refused":
            raise HjdistError(f"a worker cannot run this campaign: {value}")
        return verdict, value

    def _lost(self, worker: Child, error: BaseException) -> str:
        stop(worker)
        return error_line(error)

    def _stop(self, worker: Child) -> None:
        stop(worker)


class WorkerDied(Exception):
    pass


def _call(worker: Child, function: NodeFunction, payload: bytes) -> Any:
    worker.send((function, payload))
    try:
        return worker.receive()
    except EOFError as ending:
        raise WorkerDied(f"the process {ending}") from None
