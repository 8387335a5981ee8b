"""A short table of number pairs, held as text such as `4:3 5:-1` so that it can be swept and stored like a word."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

Pairs = list[tuple[float, float]]
_NUMBER = r"\s*([^\s:;,()\[\]]+)\s*"
_PAIR = re.compile(rf"[\[(]{_NUMBER}[,\s]{_NUMBER}[\])]|{_NUMBER}:{_NUMBER}")


def read_pairs(given: Any) -> Pairs | None:
    """From that text, a mapping, or rows of two finite numbers, also as text in brackets. None for anything else."""
    try:
        rows = _rows_in(given) if isinstance(given, str) else given.items() if isinstance(given, Mapping) else given
        pairs = [(float(first) + 0.0, float(second) + 0.0) for first, second in map(_row, rows)]
    except (TypeError, ValueError, OverflowError):
        return None
    return pairs if pairs and all(math.isfinite(first + second) for first, second in pairs) else None


def listed_pairs(given: Any) -> Pairs | None:
    """From a list whose every item is one pair, such as `[4:3, 5:-1]`, also as text. None for anything else."""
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
