"""Starting the logger's process, and waiting for it within time limits."""

import gc
import importlib
import math
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._engine.child import STOP_SIGNALS, WORKER, Pipe, start, started_ahead, stop
from hjdist._engine.environment import ONE_THREAD, compile_sign
from hjdist._mlflow.tracking_store import QUIET, find_store
from hjdist._util.errors import HjdistError

_LOGGER = f"{__name__}:serve"
_LOCAL_SILENCE_S = 180  # importing MLflow, waiting for a turn, or making a database, on a slow disk
RETRIES = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
_TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_BACKOFF = "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR"
_LONGEST_BACKOFF_S = 120  # urllib3's


class LoggingOrder(NamedTuple):
    """The first message to the logger: which folder to log, and where to."""

    uri: str
    database: str | None
    experiment: str
    folder: str
    find: str  # a FindExperiment, as module:name
    started: float  # in seconds since 1970
    is_live: bool  # whether a sweep is to be followed until its `Ending` comes


class Ending(NamedTuple):
    """The last message to the logger: how the sweep ended."""

    status: str | None = None  # unset, the folder tells
    error: str = ""
    files: tuple[str, ...] = ()  # the figures and the report
    time: float | None = None  # unset, it is when the folder was last written to
    note: float | None = None  # where set, nothing is done unless the folder's open note is that of this start


class RetryPolicy(NamedTuple):
    """How long to wait for a server. MLflow's own variables come first, where the user has set them."""

    retries: int  # of a request that gets 408, 429, 500, 502, 503 or 504, or no connection
    timeout_s: int  # for one answer
    total_s: float


AFTER_A_SWEEP = RetryPolicy(3, 7, 60)
ASKED_FOR = RetryPolicy(5, 30, math.inf)
IN_PASSING = RetryPolicy(1, 5, 60)


@contextmanager
def head_start(uri: str | None) -> Iterator[None]:
    """Start the logger and a worker early, so that they do their imports while the command loads its campaign."""
    with ExitStack() as stack:
        stack.enter_context(compile_sign())
        with suppress(HjdistError):  # it is said when the sweep starts
            if find_store(uri, Path()):
                stack.enter_context(started_ahead(_LOGGER, _environment(AFTER_A_SWEEP), outlives_us=True))
            stack.enter_context(started_ahead(WORKER, ONE_THREAD))
        yield


def _environment(policy: RetryPolicy) -> dict[str, str]:
    defaults = {RETRIES: str(policy.retries), _TIMEOUT: str(policy.timeout_s), _BACKOFF: "1"}
    return defaults | dict(os.environ) | QUIET | ONE_THREAD


def serve(pipe: Pipe) -> None:
    # A scheduler signals every process of a job, and the logger must live to tell of that.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    gc.set_threshold(100_000)  # imports make little garbage
    importlib.import_module("hjdist._mlflow.logger").main(pipe)


class LoggerProcess:
    """A logger in a process of its own, which is killed if its store stalls."""

    def __init__(self, orders: Sequence[LoggingOrder], policy: RetryPolicy, say: Callable[[str], None] = print) -> None:
        """The orders, one for each of a paper's figures, all name the same store."""
        order = orders[0]
        environment = _environment(policy)
        self._silence_s = float(_LOCAL_SILENCE_S)
        self._total_s = math.inf
        if not order.database:
            self._silence_s, self._total_s = _server_limits(environment, policy)
        self._news: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._is_calling = self._is_awaited = False
        self._process = start(_LOGGER, environment, outlives_us=True)  # to tell the store that the sweep was killed
        self._process.send(orders)
        threading.Thread(target=self._listen, args=[say], daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self._process.is_alive

    def end(self, endings: Sequence[Ending], longest_s: float = math.inf) -> bool:
        """Have each order's ending logged, or raise why not. Returns whether the store had a place for files."""
        self._is_awaited = True
        self._process.send(endings)
        began = time.monotonic()
        limit = longest_s
        try:
            while True:
                if self._is_calling:
                    limit = min(limit, time.monotonic() - began + self._total_s)
                silence = self._silence_s if self._is_calling else _LOCAL_SILENCE_S
                left = began + limit - time.monotonic()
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
        stop(self._process)

    def _listen(self, say: Callable[[str], None]) -> None:
        try:
            while True:
                news = self._process.receive()
                self._is_calling = news.get("calling", False)
                if "line" in news:
                    say(news["line"])
                elif self._is_awaited or "calling" not in news:
                    self._news.put(news)
        except EOFError as ending:
            self._news.put({"error": f"the logging process {ending} before it was done"})


def _server_limits(environment: dict[str, str], policy: RetryPolicy) -> tuple[float, float]:
    """The seconds that one call may take with its retries, and that all calls may."""
    try:
        retries, timeout, factor = (int(environment[name]) for name in (RETRIES, _TIMEOUT, _BACKOFF))
    except ValueError as error:
        raise HjdistError(f"{RETRIES}, {_TIMEOUT} and {_BACKOFF} must be whole numbers ({error})") from None
    pauses = sum(min(factor * 2**attempt + 1, _LONGEST_BACKOFF_S) for attempt in range(1, min(retries, 100)))
    if any(name in os.environ for name in (RETRIES, _TIMEOUT, _BACKOFF)):
        return (retries + 1) * timeout + pauses + 5, math.inf
    return timeout + pauses, policy.total_s
