"""Showing how far a sweep has come: a bar on a terminal, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def show_progress(console: Console, total: int) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with each batch's count of finished trials, and of the failures among them."""
    bar = Progress(
        BarColumn(20), TextColumn("{task.description}"), console=console, refresh_per_second=2, transient=True
    )
    task = bar.add_task("starting", total=total)
    start = printed = time.monotonic()
    done = failed = 0

    def line() -> str:
        rate = done / (time.monotonic() - start)
        left = timedelta(seconds=round((total - done) / rate)) if rate else "?"
        return f"{done:,}/{total:,} trials, {failed:,} failed, {rate:,.1f} a second, {left} left"

    def advance(finished: int, failures: int) -> None:
        nonlocal done, failed, printed
        done, failed = done + finished, failed + failures
        if console.is_terminal:
            bar.update(task, completed=done, description=line())
        elif time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            console.print(line())
            printed = time.monotonic()

    if console.is_terminal:
        bar.start()
    try:
        yield advance
    finally:
        if console.is_terminal:
            bar.stop()
        console.print(line())
