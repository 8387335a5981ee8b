"""Starting the logger, and waiting for it no longer than its store deserves."""

import json
import math
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._engine.environment import ONE_THREAD
from hjdist._mlflow.uri import QUIET, find_store
from hjdist._util.errors import HjdistError

_LOCAL_SILENCE_S = 180  # importing MLflow, waiting for a turn, or making a database, on a slow disk
RETRIES = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
_TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_BACKOFF = "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR"
_LONGEST_BACKOFF_S = 120  # urllib3's
# A scheduler signals every process of a job, and the logger must live to tell of that. Imports make little garbage.
# It takes this very hjdist, and nothing else from the folder that holds it.
_START = """
import gc, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
gc.set_threshold(100_000)
sys.path.insert(0, sys.argv[1])
import hjdist
del sys.path[0]
from hjdist._mlflow.logger import main
main()
"""


class LoggingOrder(NamedTuple):
    uri: str
    database: str | None
    experiment: str
    folder: str
    find: str  # a FindExperiment, as module:name
    started: float  # in seconds since 1970
    is_live: bool  # whether a sweep is to be followed until its `Ending` comes


class Ending(NamedTuple):
    status: str | None = None  # unset, the folder tells
    error: str = ""
    files: tuple[str, ...] = ()  # the figures and the report
    time: float | None = None  # unset, it is when the folder was last written to
    note: float | None = None  # where set, nothing is done unless the folder's open note is that of this start


class Patience(NamedTuple):
    """With a server. MLflow's own variables, where the user has set them, come first."""

    retries: int  # of a request that gets 408, 429, 500, 502, 503 or 504, or no connection
    timeout_s: int  # for one answer
    total_s: float


AFTER_A_SWEEP = Patience(3, 7, 60)
ASKED_FOR = Patience(5, 30, math.inf)
IN_PASSING = Patience(1, 5, 60)


_waiting: list[subprocess.Popen[bytes]] = []  # a process that `head_start` began, and that has no job yet


@contextmanager
def head_start(uri: str | None) -> Iterator[None]:
    """Let a logger import MLflow while a command is still loading its campaign, since a short sweep waits for that.

    It serves only an SQLite file. Other stores may need variables that the user's code has yet to set.
    """
    with suppress(HjdistError, OSError):  # it is said when the sweep starts
        store = find_store(uri, Path())
        if store and store.database:
            _waiting.append(_start(_environment(AFTER_A_SWEEP)))
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as process:
                process.kill()


def _environment(patience: Patience) -> dict[str, str]:
    defaults = {RETRIES: str(patience.retries), _TIMEOUT: str(patience.timeout_s), _BACKOFF: "1"}
    return defaults | dict(os.environ) | QUIET | ONE_THREAD


def _start(environment: dict[str, str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, Path(__file__).parents[2]],
        stdin=subprocess.PIPE,  # unlike an argument, it is hidden from other users
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )


class LoggerProcess:
    def __init__(self, job: LoggingOrder, patience: Patience, say: Callable[[str], None] = print) -> None:
        environment = _environment(patience)
        self._silence_s = float(_LOCAL_SILENCE_S)
        self._total_s = math.inf
        if not job.database:
            self._silence_s, self._total_s = _server_limits(environment, patience)
        self._news: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._is_calling = self._is_awaited = False
        self._process = _waiting.pop() if _waiting and job.database else _start(environment)
        self._send(job)
        threading.Thread(target=self._listen, args=[say], daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def end(self, ending: Ending, longest_s: float = math.inf) -> bool:
        """Have the ending logged, or raise why not. Returns whether the store had a place for files."""
        self._is_awaited = True
        self._send(ending)
        start = time.monotonic()
        limit = longest_s
        try:
            while True:
                if self._is_calling:
                    limit = min(limit, time.monotonic() - start + self._total_s)
                silence = self._silence_s if self._is_calling else _LOCAL_SILENCE_S
                left = start + limit - time.monotonic()
                try:
                    news = self._news.get(timeout=max(min(silence, left), 0))
                except queue.Empty:
                    late = f"was not done after {limit:.0f}" if left < silence else f"gave no answer for {silence:.0f}"
                    raise HjdistError(f"it {late} s") from None
                if "error" in news:
                    raise HjdistError(news["error"])
                if "done" in news:
                    return bool(news["has_place"])
        finally:
            self.kill()

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()

    def _send(self, message: LoggingOrder | Ending) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(json.dumps(message._asdict()).encode() + b"\n")
            self._process.stdin.flush()

    def _listen(self, say: Callable[[str], None]) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                with suppress(ValueError, AttributeError):  # a library may print too
                    news = json.loads(line)
                    self._is_calling = news.get("calling", False)
                    if "line" in news:
                        say(news["line"])
                    elif self._is_awaited or "calling" not in news:
                        self._news.put(news)
        self._news.put({"error": f"the logging process ended early, with exit code {self._process.wait()}"})


def _server_limits(environment: dict[str, str], patience: Patience) -> tuple[float, float]:
    """The seconds that one call may take with its retries, and that all calls may."""
    try:
        retries, timeout, factor = (int(environment[name]) for name in (RETRIES, _TIMEOUT, _BACKOFF))
    except ValueError as error:
        raise HjdistError(f"{RETRIES}, {_TIMEOUT} and {_BACKOFF} must be whole numbers ({error})") from None
    pauses = sum(min(factor * 2**attempt + 1, _LONGEST_BACKOFF_S) for attempt in range(1, min(retries, 100)))
    if any(name in os.environ for name in (RETRIES, _TIMEOUT, _BACKOFF)):
        return (retries + 1) * timeout + pauses + 5, math.inf
    return timeout + pauses, patience.total_s
