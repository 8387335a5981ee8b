"""Printing that cannot stop the work, and telling the user that a solver is being compiled."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any, TextIO

from hjdist._util.redaction import redacted
from hjdist._util.waiting import repeating

if TYPE_CHECKING:
    from rich.console import Console

# It names a file that a process keeps fresh while it compiles, for the command that started it to see.
COMPILE_SIGN = "HJDIST_COMPILE_SIGN"
COMPILING = "Compiling the solver. This takes up to a minute, and only the first time."
BEAT_SECONDS = 0.2


class Forgiving:
    """A stream that outlasts its reader, such as `head` or a dropped connection, and prints ? for a letter it lacks."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._until_closed():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(text.encode(self.encoding, "replace").decode(self.encoding))
        return len(text)

    def flush(self) -> None:
        with self._until_closed():
            self._stream.flush()

    @contextmanager
    def _until_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError:  # what is left in the buffer must go somewhere, or Python complains as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())


def printable(text: str, width: int = 10_000) -> str:
    """The text on one line, without the control characters that a terminal would obey."""
    line = "".join(character if character.isprintable() else " " for character in redacted(text))
    return line if len(line) <= width else line[: width - 1] + "…"


def plain_console(quiet: bool = False, stream: TextIO | None = None) -> "Console":
    """A console that takes no text for markup, and leaves long paths unbroken."""
    from rich.console import Console

    file: Any = Forgiving(stream or sys.stdout)
    return Console(
        file=file, markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, force_jupyter=False
    )


@contextmanager
def compiling() -> Iterator[None]:
    """Say that the block compiles: here, or else where the command that started this process prints."""

    def beat() -> None:
        with suppress(OSError):  # the command is on another machine, or has ended
            os.utime(sign)

    if sign := os.environ.get(COMPILE_SIGN, ""):
        with repeating(beat, BEAT_SECONDS):
            yield
    elif (console := plain_console(stream=sys.stderr)).is_terminal:
        with console.status(COMPILING, spinner="line"):
            yield
    else:
        _say_once()
        yield


@cache
def _say_once() -> None:
    plain_console(stream=sys.stderr).print(COMPILING)
