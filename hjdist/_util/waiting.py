"""Waiting for something shared, such as a licence token, without that counting as a solve that hangs."""

import itertools
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial

from hjdist._util.errors import warn

Listener = Callable[[str, float], None]  # takes the reason for a wait, and its seconds so far
NOTEWORTHY_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 0.5
_TICK_SECONDS = 0.1
_warn_once = cache(warn)


def _warn(reason: str, seconds: float) -> None:
    if seconds > NOTEWORTHY_SECONDS:
        _warn_once(reason)


_listener: ContextVar[Listener] = ContextVar("listener", default=_warn)
_chance = random.SystemRandom()


def tries(reason: str) -> Iterator[None]:
    """Yield at once, and then after each of ever longer pauses. Their lengths vary, so that waiters take turns."""
    start = time.monotonic()
    for count in itertools.count(1):
        yield
        _listener.get()(reason, time.monotonic() - start)
        time.sleep(_chance.uniform(0, min(0.02 * count, _LONGEST_PAUSE_SECONDS)))


@contextmanager
def told_of_waits(listener: Listener) -> Iterator[None]:
    """Call `listener` before every pause inside the block."""
    before = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(before)


def off_the_clock(reason: str) -> AbstractContextManager[None]:
    """Stop a solve's clock during work that is sure to end, such as compiling."""
    return repeating(partial(_listener.get(), reason, 0.0), _TICK_SECONDS)


@contextmanager
def repeating(action: Callable[[], None], pause_seconds: float) -> Iterator[None]:
    """Call `action` after each pause, in a thread, for as long as the block lasts."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(pause_seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
