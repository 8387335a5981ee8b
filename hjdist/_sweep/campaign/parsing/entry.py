"""One setting as it was given, and where."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hjdist._base.errors import HjdistError


class Verbatim(str):
    """Text to keep as it is, such as a quoted YAML value."""


class Word(str):
    """A value from the command line, where a bare comma separates values."""


@dataclass(frozen=True)
class Entry:
    key: str
    value: Any  # text, a number, None, or a list or mapping of those
    where: str = ""  # such as "sweep.yaml, line 7"
    swept: bool = False  # given under `sweep`


@contextmanager
def located(where: str) -> Iterator[None]:
    """Begin any error with the place that it concerns."""
    try:
        yield
    except HjdistError as error:
        if not where:
            raise
        raise HjdistError(f"{where}: {error}") from None


def shortened(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
