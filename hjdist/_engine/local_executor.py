"""Plain processes on this machine as a pool of workers.

A loky executor gives up all its tasks when one process dies, so each worker is an executor of its own.
"""

import multiprocessing
import os
import signal
import socket
import subprocess
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from loky import ProcessPoolExecutor

from hjdist._engine.environment import changed_environment, die_with_parent, thread_limits
from hjdist._engine.executor import Executor, NodeFunction, error_line
from hjdist._engine.machine import SHORTAGE_REMEDY, Needs, usable_cpus, usable_memory
from hjdist._util.errors import HjdistError

_FILES_OF_A_WORKER = 16  # pipes that the driver holds open for it
_SECONDS_TO_END = 5.0
# Python starts with the working folder on its path, where a user's signal.py would hide the library's.
_SAFE_START = {"PYTHONSAFEPATH": "1"}


@contextmanager
def local_executor(workers: int | None, needs: Needs, warn: Callable[[str], None]) -> Iterator[Executor]:
    pool = LocalExecutor(workers, needs, warn)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A worker (was restarted|stopped)")  # loky replaces one that has grown
        try:
            yield pool
        finally:
            pool.close()


class LocalExecutor(Executor):
    def __init__(self, workers: int | None, needs: Needs, warn: Callable[[str], None]) -> None:
        super().__init__(needs, warn)
        needs.check_installed()
        cpus = workers or usable_cpus()
        memory = usable_memory()
        self._slots = needs.slots(cpus, memory)
        if not self._slots:
            raise HjdistError(f"{needs.shortage(cpus, memory)}. {SHORTAGE_REMEDY}")
        self._idle: list[_Worker] = []
        _allow_open_files(_FILES_OF_A_WORKER * self._slots)

    @property
    def slots(self) -> int:
        return self._slots

    def close(self) -> None:
        self.cancel()
        while self._idle:
            self._idle.pop().stop()

    def _start(self, function: NodeFunction, payload: bytes) -> tuple[Future[Any], "_Worker"]:
        while self._idle:
            worker = self._idle.pop()
            with suppress(RuntimeError):  # it died while it was idle
                return worker.executor.submit(function, payload), worker
            worker.stop()
        with _starting_workers():
            worker = _Worker(self._needs.cpus)
            return worker.executor.submit(function, payload), worker

    def _answered(self, worker: "_Worker", answer: tuple[str, Any]) -> tuple[str, Any]:
        self._idle.append(worker)
        verdict, value = answer
        if verdict == "refused":
            raise HjdistError(f"a worker cannot run this campaign: {value}")
        return verdict, value

    def _lost(self, worker: "_Worker", error: BaseException) -> str:
        worker.stop()
        return error_line(error)

    def _stop(self, worker: "_Worker") -> None:
        worker.stop()


class _Worker:
    """One process. It ends, with all that it has started, when the driver's end of its lifeline closes."""

    def __init__(self, threads: int) -> None:
        self._lifeline, self._their_end = socket.socketpair()
        environment = thread_limits(threads) | _SAFE_START
        self.executor = ProcessPoolExecutor(1, initializer=_settle_in, initargs=(self._their_end,), env=environment)

    def stop(self) -> None:
        self._their_end.close()
        with self._lifeline, suppress(OSError):
            self._lifeline.shutdown(socket.SHUT_WR)
            self._lifeline.settimeout(_SECONDS_TO_END)
            self._lifeline.recv(1)  # it returns once they have all gone
        self.executor.shutdown(kill_workers=True)


@contextmanager
def _starting_workers() -> Iterator[None]:
    """Start workers deaf to Ctrl-C, which would reach them until they have a session of their own."""
    with changed_environment(_SAFE_START):
        resource_tracker.ensure_running()  # loky would start it below, which unblocks the signal
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _settle_in(lifeline: socket.socket) -> None:
    """What a worker does before its first task."""
    os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    # A shell does this, since a thread of ours could not run while compiled code hangs.
    subprocess.Popen(["/bin/sh", "-c", "read line; kill -KILL 0"], stdin=lifeline.fileno())
    # loky learns of our death when a pipe closes, so nothing that a trial starts may hold that open.
    for descriptor in (int(entry.name) for entry in Path("/dev/fd").iterdir()):
        with suppress(OSError):
            os.set_inheritable(descriptor, descriptor <= 2)
    os.register_at_fork(after_in_child=die_with_parent)
    # A trial finds Python as a script would.
    multiprocessing.set_start_method(None, force=True)
    del os.environ["PYTHONSAFEPATH"]


def _allow_open_files(count: int) -> None:
    """The usual limit of 1,024 is too low for the workers of a large node."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count + 512
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
