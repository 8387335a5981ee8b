"""One setting as it was given, and where: in a file, a `--set` word or a Python mapping."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hjdist._campaign.settings import folded
from hjdist._util.errors import HjdistError, shortened

# These limits lie far above real use, and stop a slip before it takes time or memory.
MAX_FILE_BYTES = 1_000_000
MAX_NESTING = 8
MAX_ALIASES = 100
MAX_FILE_ITEMS = 50_000  # keys and values, with YAML aliases written out
MAX_VALUES = 10_000  # in one range or list
MAX_POINTS = 100_000
Overrides = Sequence[str | Mapping[str, Any]] | Mapping[str, Any]


class Verbatim(str):
    """Text to keep as it is, such as a quoted YAML value."""


class Block(Verbatim):
    """A YAML `|` or `>` block without the white space around it, which is no part of a name, a path or a number."""

    whole: str  # with that white space, for a user's own parameter


class Word(str):
    """A value from the command line, where a bare comma separates values."""


@dataclass(frozen=True)
class Entry:
    key: str
    value: Any  # text, a number, None, or a list or mapping of those
    where: str = ""  # such as "sweep.yaml, line 7"
    swept: bool = False  # given under `sweep`


class Figure(Entry):
    """One entry under `figures`. Its key is its name, and its value its own entries or the path of a campaign."""


@contextmanager
def located(where: str) -> Iterator[None]:
    """Begin any error with the place that it concerns."""
    try:
        yield
    except HjdistError as error:
        if not where:
            raise
        raise HjdistError(f"{where}: {error}") from None


def override_groups(overrides: Overrides) -> list[list[Entry]]:
    """Entries in the order to apply them. Each word is a group of its own, so that a later one wins."""
    if isinstance(overrides, Mapping):
        return [mapping_entries(overrides)]
    groups = [overrides] if isinstance(overrides, str) else overrides
    return [[_word_entry(each)] if isinstance(each, str) else mapping_entries(each) for each in groups]


def mapping_entries(mapping: Mapping[str, Any]) -> list[Entry]:
    entries: list[Entry] = []
    for key, value in mapping.items():
        if folded(str(key)) == "figures" and isinstance(value, Mapping):
            entries += [Figure(str(name), _figure_entries(name, each)) for name, each in value.items()]
        elif folded(str(key)) != "sweep":
            entries.append(Entry(str(key), value))
        elif isinstance(value, Mapping):
            entries += [Entry(str(name), values, swept=True) for name, values in value.items()]
        elif value is not None:
            raise HjdistError("'sweep' must map settings to their values, such as {'ps_dbm': [0, 10, 20]}.")
    return entries


def _figure_entries(name: object, given: Any) -> list[Entry] | str:
    if given is None or isinstance(given, Mapping):
        return mapping_entries(given or {})
    if not isinstance(given, str | os.PathLike):
        raise HjdistError(f"the figure '{name}' must be a dict of settings, such as {{'sweep': {{'power': [0, 10]}}}}.")
    return os.fspath(given)


def _word_entry(word: str) -> Entry:
    where = f"--set {shortened(word)}"
    key, equals, value = word.partition("=")
    if not equals:
        raise HjdistError(f"{where}: write NAME=VALUE without spaces, such as draws=100.")
    if folded(key) == "sweep":
        raise HjdistError(f"{where}: sweep one setting at a time, such as --set ps_dbm=0:5:30.")
    text = value.strip()
    is_free_text = folded(key.partition(".")[0]) in ("name", "plot")
    if text.startswith("{") and text.endswith("}") and "from" in text.lower() and not is_free_text:
        return Entry(key.strip(), dict.fromkeys(text[1:-1].split(",")), where)
    return Entry(key.strip(), Word(value), where)
