"""Waiting for something shared, such as a licence token, without that counting as a solve that hangs."""

import itertools
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from hjdist._base.errors import warn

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


@contextmanager
def off_the_clock(reason: str) -> Iterator[None]:
    """For work that is sure to end, such as compiling. The listener hears of it throughout, as a wait just begun."""
    listener = _listener.get()
    ended = threading.Event()

    def tell() -> None:
        while not ended.wait(_TICK_SECONDS):
            listener(reason, 0.0)

    thread = threading.Thread(target=tell, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
