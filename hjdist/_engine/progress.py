"""Showing how far a sweep has come: a bar on a terminal, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn
from rich.spinner import Spinner

from hjdist._engine.environment import compile_sign
from hjdist._store.manifest import note_pace
from hjdist._util.printing import BEAT_SECONDS, COMPILING
from hjdist._util.waiting import repeating

_SECONDS_BETWEEN_LINES = 15.0
_SECONDS_BETWEEN_NOTES = 2.0
_SIGN_SECONDS = 2.0  # for which a sign of compiling stays fresh
_showing: list[Console] = []


@contextmanager
def show_compiling(console: Console) -> Iterator[None]:
    """Say when this process, or one that it starts in the block, compiles a solver."""
    if _showing:  # an outer block does
        yield
        return
    spinner = Spinner("line", COMPILING)
    has_said = False

    def is_compiling() -> bool:
        with suppress(OSError):
            return time.time() - sign.stat().st_mtime < _SIGN_SECONDS
        return False

    def say_once() -> None:
        nonlocal has_said
        if not has_said and (has_said := is_compiling()):
            console.print(COMPILING)

    with ExitStack() as stack:
        sign = stack.enter_context(compile_sign())
        _showing.append(console)
        stack.callback(_showing.pop)
        if console.is_terminal:  # the progress bar goes under it
            shown = Live(console=console, transient=True, get_renderable=lambda: Group(*[spinner] * is_compiling()))
            stack.enter_context(shown)
        else:
            stack.enter_context(repeating(say_once, BEAT_SECONDS))
        yield


@contextmanager
def show_progress(
    console: Console, total: int, folders: Sequence[Path], share_left: Callable[[], float | None]
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with each batch's count of finished trials, and of the failures among them.

    `share_left` gives the work that is left as a multiple of that done. The time left is also noted in each run's
    folder, for `hjdist status`.
    """
    bar = Progress(
        BarColumn(20), TextColumn("{task.description}"), console=console, refresh_per_second=2, transient=True
    )
    task = bar.add_task("starting", total=total)
    start = printed = noted = time.monotonic()
    done = failed = 0

    def seconds_left() -> float | None:
        share = share_left()
        return None if share is None else share * (time.monotonic() - start)

    def note(seconds: float | None) -> None:
        for folder in folders:
            note_pace(folder, seconds)

    def line() -> str:
        rate = done / (time.monotonic() - start)
        seconds = seconds_left()
        left = "?" if seconds is None else timedelta(seconds=round(seconds))
        return f"{done:,}/{total:,} trials, {failed:,} failed, {rate:,.1f} a second, {left} left"

    def advance(finished: int, failures: int) -> None:
        nonlocal done, failed, printed, noted
        done = done + finished
        failed = failed + failures
        if done and time.monotonic() - noted > _SECONDS_BETWEEN_NOTES:
            noted = time.monotonic()
            note(seconds_left())
        if console.is_terminal:
            bar.update(task, completed=done, description=line())
        elif time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            console.print(line())
            printed = time.monotonic()

    note(None)
    if console.is_terminal:
        bar.start()
    try:
        yield advance
    finally:
        note(None)
        if console.is_terminal:
            bar.stop()
        console.print(line())
