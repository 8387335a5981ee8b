"""The one kind of child process, for workers, isolated solves and the logger, on every system.

A child carries a mark in its environment, which all that it starts inherits. So its descendants can be found and ended
after it has died. A janitor does that for all children if their parent is killed, even while compiled code hangs.
"""

import atexit
import gc
import os
import pickle
import pkgutil
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from hjdist._provenance.libraries import is_library
from hjdist._util.errors import TryLater

STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGUSR1")]  # Windows has two
WORKER = "hjdist._engine.worker:serve"  # named here, since it is started before NumPy has loaded
_MARK = "HJDIST_CHILD"
_POLL_SECONDS = 0.2
_SECONDS_TO_END = 5.0
_ROOT = str(Path(__file__).parents[2])
# A child takes this very hjdist, and nothing else from the folder that holds it.
_START = """
import sys
root, target, *libraries = sys.argv[1:]
del sys.argv[1:]
sys.path[:] = [root, *dict.fromkeys(libraries + sys.path)]
import hjdist
del sys.path[0]
from hjdist._engine import child
"""
# Ctrl-C, and a terminal that closes, are for the parent alone. Each system ignores the other's option.
_DETACHED: dict[str, Any] = {"start_new_session": True, "creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0)}
_one_at_a_time = threading.Lock()
_ahead: dict[str, "Child"] = {}


class Pipe:
    """Pickled messages over two streams."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming = incoming
        self._outgoing = outgoing

    def send(self, message: object) -> None:
        """Send a message. If the other end has gone, it is `receive` that says so."""
        content = pickle.dumps(message, 5)
        with suppress(OSError, ValueError):
            self._outgoing.write(content)
            self._outgoing.flush()

    def receive(self) -> Any:
        """The next message. Raises EOFError once the other end has gone."""
        try:
            return pickle.load(self._incoming)
        except (pickle.UnpicklingError, OSError) as error:  # it went in the middle of one
            raise EOFError from error


class Child:
    """A process that runs `target`, which is a `module:function` that takes its end of a `Pipe`. It prints nowhere."""

    def __init__(self, target: str, variables: Mapping[str, str], *, outlives_us: bool = False) -> None:
        token = os.urandom(8).hex()
        try:
            with _one_at_a_time:
                self._mark = f"{token if outlives_us else _watched_mark()}/{token}/"
            environment = {**os.environ, **variables, _MARK: self._mark}
            self._process = _python(_START + "child.serve(target)", target, env=environment, stdout=subprocess.PIPE)
        except OSError as error:
            raise TryLater(
                f"cannot start a process: {error.strerror or error}. Give fewer --workers, or raise `ulimit`."
            ) from error
        assert self._process.stdin and self._process.stdout
        self._pipe = Pipe(self._process.stdout, self._process.stdin)
        self.send = self._pipe.send
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_stopped = self.is_taken = False
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def receive(self, timeout: float = float("inf")) -> Any:
        """The next message. Raises TimeoutError, or an EOFError that says how the process has ended."""
        deadline = time.monotonic() + timeout
        while True:
            try:
                # In short waits, which Ctrl-C can come between on Windows too.
                message = self._messages.get(timeout=min(_POLL_SECONDS, max(deadline - time.monotonic(), 0)))
            except queue.Empty:
                if not self.is_alive:
                    stop(self)  # what it has forked may hold the pipe open
                if time.monotonic() >= deadline:
                    raise TimeoutError from None
                continue
            if not isinstance(message, Exception):
                return message
            self._messages.put(message)
            if not isinstance(message, EOFError):
                raise message
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_TO_END)
            stop(self)
            raise EOFError(_ending(self._process.wait()))

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout:
            try:
                while True:
                    self._messages.put(self._pipe.receive())
            except Exception as error:
                self._messages.put(error)


@contextmanager
def started_ahead(target: str, variables: Mapping[str, str], *, outlives_us: bool = False) -> Iterator[None]:
    """Have a child do its imports now, for `start` to take in the block."""
    key = _conditions(target, variables)
    child = _ahead[key] = Child(target, variables, outlives_us=outlives_us)
    try:
        yield
    finally:
        if _ahead.get(key) is child:
            del _ahead[key]
        if not child.is_taken:
            stop(child)


def start(target: str, variables: Mapping[str, str], *, outlives_us: bool = False) -> Child:
    """A new child. One that was started ahead serves, unless the environment has changed since."""
    child = _ahead.pop(_conditions(target, variables), None)
    if child is None or not child.is_alive:
        child = Child(target, variables, outlives_us=outlives_us)
    child.is_taken = True
    return child


def _conditions(target: str, variables: Mapping[str, str]) -> str:
    return repr([target, sorted({**os.environ, **variables}.items()), _libraries(), Path.cwd()])


def stop(*children: Child) -> None:
    """End these processes, with all that they have started. Any thread may ask."""
    running = [child for child in children if not child._is_stopped]
    for child in running:
        child._is_stopped = True
    if running:
        end_marked(*(child._mark for child in running))
    for process in (child._process for child in children):
        process.kill()
        process.wait()
        assert process.stdin
        with suppress(OSError):
            process.stdin.close()


def end_marked(*marks: str) -> None:
    """Kill the processes whose mark begins with one of these, and their descendants, which may have lost theirs."""
    import psutil

    deadline = time.monotonic() + _SECONDS_TO_END
    while time.monotonic() < deadline:  # one may start another just before it is killed
        everyone = []
        for number in psutil.pids():
            with suppress(psutil.Error, OSError):
                process = psutil.Process(number)
                everyone.append((process.create_time(), number, process))
        born = psutil.Process().create_time()
        found: dict[int, psutil.Process] = {}
        for process in (process for created, _, process in sorted(everyone) if created >= born):
            with suppress(psutil.Error, OSError):
                if process.ppid() in found or process.environ().get(_MARK, "").startswith(marks):
                    found[process.pid] = process
        if not found:
            return
        for process in found.values():
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.002)


def serve(target: str) -> None:
    """What a child does. Its pipe leaves the standard streams, so that no library reads from it or prints into it."""
    pipe = Pipe(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1):
        os.dup2(nowhere, stream)
    gc.disable()  # imports make little garbage
    function = pkgutil.resolve_name(target)
    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        function(pipe)
    os._exit(0)  # a library's exit handlers may wait for a server


@cache
def _watched_mark() -> str:
    """Start this process's janitor, which waits for its input to close. Returns the mark that it will look for."""
    mark = f"{os.environ.get(_MARK, '')}{os.urandom(8).hex()}"
    script = f"import sys; sys.stdin.read(){_START}child.end_marked(target)"
    janitor = _python(script, mark, cwd=sys.prefix, stdout=subprocess.DEVNULL)

    @atexit.register
    def relieve() -> None:
        end_marked(mark)
        with janitor:
            janitor.kill()

    return mark


def _python(script: str, target: str, **options: Any) -> subprocess.Popen[bytes]:
    # Without -P, a user's signal.py in the working folder would hide the library's.
    command = [sys.executable, "-Pc", script, _ROOT, target, *_libraries()]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, **_DETACHED, **options)


def _libraries() -> list[str]:
    return [str(entry) for entry in sys.path if entry != _ROOT and is_library(str(entry))]


def _ending(code: int) -> str:
    names = {-number.value: number.name for number in signal.Signals}
    return f"died of {names[code]}" if code in names else f"exited with code {code:{'#x' if code > 255 else 'd'}}"
