"""The errors and warnings that users are meant to read, and the words that go into them."""

import inspect
import re
import shlex
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from hjdist._util.redaction import redacted


class HjdistError(Exception):
    """Bad input, or something else that you can put right. The message names the cause and the remedy.

    A solve that fails raises nothing: it is counted, with its cause, in the results.

    Examples
    --------
    >>> try:
    ...     hjdist.draw(10, ps_dmb=20)
    ... except hjdist.HjdistError as error:
    ...     print(error)
    unknown setting 'ps_dmb'. Did you mean 'ps_dbm'?
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(redacted(str(message)))


class HjdistWarning(UserWarning):
    """A warning that the work goes on, but perhaps not as you meant. It names the cause and the remedy."""


def warn(message: str) -> None:
    """Give an `HjdistWarning`, attributed to the nearest line outside hjdist that led here."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hjdist":
        frame = frame.f_back
        level = level + 1
    warnings.warn(redacted(message), HjdistWarning, stacklevel=level)


def shortened(text: str) -> str:
    text = redacted(text)  # a cut URL would no longer show which part is its login
    return text if len(text) <= 80 else text[:77] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def suggestion(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the nearest choice, or `otherwise` where none is near."""
    nearest = get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else otherwise


class Stopped(HjdistError):
    """A scheduler's signal ended a sweep, which has saved its work and can be resumed."""


class TryLater(HjdistError):
    """The machine could not start a sweep just now. Nothing is lost, and the same command may well work later."""


def command_line(*words: object) -> str:
    """An hjdist command for a message, quoted so that it can be pasted."""
    return " ".join(["hjdist", *(quoted(redacted(str(word))) for word in words)])


def quoted(word: str) -> str:
    """A word as this system's shell takes it. Windows' own knows only double quotes, and no escapes."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w./\\:=-]+", word) else '"' + word.replace('"', '""') + '"'
