"""Declaring a setting once: its default, meaning, role, unit, range and names.

A setting may hold a short table of number pairs. That is kept as text, such as `4:3 5:-1`, so that it can be swept and
stored like a word.
"""

import dataclasses
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, lru_cache
from typing import Any, Literal

from hjdist._util.errors import HjdistError, shortened, suggestion

Kind = Literal["integer", "number", "flag", "choice", "text", "mapping"]
Pairs = list[tuple[float, float]]
_NUMBER = r"\s*([^\s:;,()\[\]]+)\s*"
_PAIR = re.compile(rf"[\[(]{_NUMBER}[,\s]{_NUMBER}[\])]|{_NUMBER}:{_NUMBER}")


class Role(StrEnum):
    """What a setting acts on. The first four can be swept."""

    DRAWS = "draws"  # what is drawn at random
    CONDITIONS = "conditions"  # what holds for any given draw, such as a power
    ERRORS = "errors"  # how well a draw is known
    PARAMETER = "parameter"  # some of the schemes, whose versions hold its value
    SAMPLING = "sampling"  # where the draws and their samples come from
    SOLVING = "solving"
    SELECTION = "selection"  # which trials there are
    PRESENTATION = "presentation"


@dataclass(frozen=True, kw_only=True)
class Setting:
    name: str
    default: Any  # None makes the setting optional
    doc: str
    role: Role
    kind: Kind = "number"
    unit: str = ""  # such as dBm, m or s; "ratio" also takes percentages
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    many: bool = False  # it holds a tuple of such values
    is_path: bool = False  # text that names a file, relative to where it was written
    joins_lists: bool = False  # text that may be typed as a list, which commas then join
    pairs: str = ""  # text that is one of the choices or a table of number pairs, of which this is an example
    needs_several_pairs: bool = False  # so a list of single pairs is one table, and no sweep
    advice: str = ""  # added to the error for a fraction where a whole number is needed
    label: str = ""  # on an axis
    symbol: str = ""  # in TeX
    aliases: tuple[str, ...] = ()
    former_defaults: tuple[Any, ...] = ()  # of earlier releases; a stored run keeps one unless told otherwise
    is_users: bool = False  # a parameter of a user's function

    @property
    def optional(self) -> bool:
        return self.default is None

    @property
    def sweepable(self) -> bool:
        return self.role in (Role.DRAWS, Role.CONDITIONS, Role.ERRORS, Role.PARAMETER) and not self.many

    @property
    def decides_values(self) -> bool:
        """Whether another value could give a trial other numbers under the same version of its scheme."""
        return self.role not in (Role.PARAMETER, Role.SELECTION, Role.PRESENTATION)

    @property
    def is_free_text(self) -> bool:
        """Whether it is a user's own text, which stays as it was typed and may be empty."""
        return self.is_users and self.kind == "text"

    @property
    def shown_unit(self) -> str:
        return "" if self.unit == "ratio" else self.unit

    def checked(self, value: Any) -> Any:
        """The value in its canonical type, or an error that names the setting."""
        if value is None and self.optional:
            return None
        if not self.many:
            return self.checked_item(value)
        values = [value] if isinstance(value, str | numbers.Number) or value is None else value
        return tuple(self.checked_item(item) for item in values)

    def checked_item(self, value: Any) -> Any:
        """One checked value, even where the setting holds several."""
        if self.pairs:
            return self._checked_pairs(value)
        if self.kind == "text":
            if not isinstance(value, str | os.PathLike) or not (self.is_free_text or str(value).strip()):
                raise HjdistError(f"'{self.name}' must be text, not {value!r}.")
            return str(value)
        if self.kind == "choice":
            if value not in self.choices:
                hint = suggestion(str(value), self.choices)
                raise HjdistError(
                    f"'{self.name}' must be one of {', '.join(self.choices)}, not {value!r}. {hint}".strip()
                )
            return value
        if self.kind == "flag":
            if not isinstance(value, bool):
                raise HjdistError(f"'{self.name}' must be true or false, not {value!r}.")
            return value
        return self._checked_number(value)

    def table_in(self, value: Any) -> Pairs | None:
        """The pairs, if the value is one table of this setting."""
        return read_pairs(value) or (listed_pairs(value) if self.needs_several_pairs else None)

    def _checked_pairs(self, value: Any) -> str:
        for choice in self.choices:
            if isinstance(value, str) and folded(value) == folded(choice):
                return choice
        if (pairs := self.table_in(value)) is None:
            forms = "".join(f"{choice}, " for choice in self.choices) + "or " * bool(self.choices)
            raise HjdistError(
                f"'{self.name}' must be {forms}pairs of numbers such as {self.pairs}, not {shortened(str(value))!r}."
            )
        return pairs_text(pairs)

    def _checked_number(self, value: Any) -> int | float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise HjdistError(f"'{self.name}' must be a number, not {value!r}.")
        number: Any = value
        if not self.low <= number <= self.high:
            limits = f"from {self.low:g} to {self.high:g} {self.shown_unit}".strip()
            raise HjdistError(f"'{self.name}' must be {limits}, not {value}.")
        if self.kind == "number":
            return float(number) + 0.0  # adding zero turns −0 into 0
        if number != int(number):
            raise HjdistError(f"'{self.name}' must be a whole number, not {value}. {self.advice}".strip())
        return int(number)


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """The name without its letter case, separators and TeX marks, so that `N_t` is `nt`."""
    return re.sub(r"[\s_\-‐-―−^{}$\\]", "", unicodedata.normalize("NFKC", name).casefold())


def setting(default: Any, doc: str, role: Role, kind: Kind = "number", **details: Any) -> Any:
    """A dataclass field that is also a setting. `details` are further fields of `Setting`."""
    return dataclasses.field(default=default, metadata={"doc": doc, "role": role, "kind": kind, **details})


@cache
def settings_of(group: Any) -> Mapping[str, Setting]:
    """The settings that a dataclass declares, by name."""
    declared = (field for field in dataclasses.fields(group) if field.metadata)
    return {field.name: Setting(name=field.name, default=field.default, **field.metadata) for field in declared}


def check_settings(group: Any) -> None:
    """Validate a frozen dataclass's settings, and store each in its canonical type."""
    for name, declared in settings_of(group.__class__).items():
        value = getattr(group, name)
        if value is not declared.default:
            object.__setattr__(group, name, declared.checked(value))


def read_pairs(given: Any) -> Pairs | None:
    """Read number pairs from text, a mapping, or rows of two finite numbers. Anything else gives None."""
    try:
        rows = _rows_in(given) if isinstance(given, str) else given.items() if isinstance(given, Mapping) else given
        pairs = [(float(first) + 0.0, float(second) + 0.0) for first, second in map(_row, rows)]
    except (TypeError, ValueError, OverflowError):
        return None
    return pairs if pairs and all(math.isfinite(first + second) for first, second in pairs) else None


def listed_pairs(given: Any) -> Pairs | None:
    """Read a list whose every item is one pair, such as `[4:3, 5:-1]`, also as text. Anything else gives None."""
    items = given.strip(" \n;[]").strip(",").split(",") if isinstance(given, str) else given
    if not isinstance(items, list | tuple):
        return None
    tables = [read_pairs(item) or [] for item in items]
    return [table[0] for table in tables] if {len(table) for table in tables} == {1} else None


def pairs_text(pairs: Pairs) -> str:
    return " ".join(":".join(repr(number).removesuffix(".0") for number in pair) for pair in pairs)


def _rows_in(text: str) -> list[list[str]]:
    text = text.replace("−", "-")
    # Bare commas would separate the values of a sweep.
    if _PAIR.sub("", text).strip(" \n;,[]" if re.match(r"\s*(\[\s*\[|\[?\s*\()", text) else " \n;"):
        raise ValueError(text)
    return [[number for number in match.groups() if number] for match in _PAIR.finditer(text)]


def _row(row: Any) -> Iterable[Any]:
    if not isinstance(row, str):
        return row
    if not row.startswith("["):
        raise ValueError(row)
    (numbers,) = _rows_in(row)
    return numbers


class SettingTable(Mapping[str, Setting]):
    def __init__(self, settings: Mapping[str, Setting], hint: Callable[[str], str] = lambda _: "") -> None:
        """`hint` may have a sentence on an unknown name."""
        self._settings = settings
        self._hint = hint
        without_unit = {name.removesuffix(f"_{each.unit.lower()}"): name for name, each in settings.items()}
        aliases = {alias: name for name, each in settings.items() for alias in each.aliases}
        self.spellings: dict[str, set[str]] = {}
        for spelling, name in (without_unit | aliases | {name: name for name in settings}).items():
            self.spellings.setdefault(folded(spelling), set()).add(name)

    def __getitem__(self, name: str) -> Setting:
        return self._settings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._settings)

    def __len__(self) -> int:
        return len(self._settings)

    def knows(self, key: str) -> bool:
        return folded(key) in self.spellings

    def name_of(self, key: str, likely: Collection[str]) -> str:
        """The canonical name. For an unknown key, the error suggests one of `likely`."""
        names = {key.strip()} & set(self._settings) or self.spellings.get(folded(key), set())
        if len(names) == 1:
            return next(iter(names))
        if names:
            raise HjdistError(f"{key!r} could be {' or '.join(map(repr, sorted(names)))}. Spell it exactly.")
        if folded(key).isdigit():
            hint = "Write a decimal with a point, and a list in brackets."
        else:
            last_resort = "`hjdist init` writes a file that lists every setting."
            hint = self._hint(key) or suggestion(shortened(key), likely, last_resort)
        raise HjdistError(f"unknown setting {shortened(key)!r}. {hint}")
