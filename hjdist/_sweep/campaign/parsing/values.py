"""A setting's value, from whatever was typed or passed."""

import numbers
import os
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from hjdist._base.errors import HjdistError
from hjdist._base.settings import Spec
from hjdist._sweep.campaign.parsing.entry import Verbatim, Word, shortened
from hjdist._sweep.campaign.parsing.limits import MAX_VALUES
from hjdist._sweep.campaign.parsing.names import folded
from hjdist._sweep.campaign.parsing.number_lists import split_numbers
from hjdist._sweep.campaign.parsing.quantities import Quantity, checked_item, read_quantity
from hjdist._sweep.campaign.parsing.ranges import colon_range, named_range


def read_values(given: Any, spec: Spec) -> tuple[tuple[Any, ...], bool]:
    """The checked values, and whether they were written as a list or range."""
    given = _from_numpy(given, spec)
    if _is_unset(given, spec):
        if spec.optional or spec.many:
            return (() if spec.many else (None,)), False
        raise HjdistError(f"'{spec.name}' needs a value. Leave it out to get the default.")
    values, listed = _words(given, spec) if spec.kind in ("text", "choice") else _numbers(given, spec)
    if spec.kind != "text":
        _check_distinct(values, spec)
    return tuple(values), listed


def _is_unset(given: Any, spec: Spec) -> bool:
    if not isinstance(given, str):
        return given is None
    word = given.strip().lower()
    if spec.kind == "text" and (isinstance(given, Verbatim) or not (spec.optional or spec.many)):
        return False
    # For an error ratio, "none" could as well mean 0.
    return word in ("", "~", "null") or (word == "none" and (spec.many or (spec.optional and spec.unit != "ratio")))


def _from_numpy(given: Any, spec: Spec) -> Any:
    """NumPy's scalars as Python's, without importing NumPy."""
    if getattr(given, "ndim", None) != 0:
        return given
    if given.dtype.kind == "f" and spec.kind == "number":
        return float(str(given))  # the float32 0.1 stands for 0.1
    return given.item()


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def _items(given: Iterable[Any], spec: Spec) -> list[Any]:
    items = [_from_numpy(item, spec) for item in islice(given, MAX_VALUES + 1)]
    _check_count(len(items), spec)
    if any(map(_is_list, items)):
        raise HjdistError(f"'{spec.name}' holds a list inside a list. Write one flat list.")
    if any(item is None for item in items):
        raise HjdistError(f"the list of '{spec.name}' has an empty item.")
    return items


def _numbers(given: Any, spec: Spec) -> tuple[list[Any], bool]:
    listed = _is_list(given)
    found: list[Any] = []
    for item in _items(given, spec) if listed else [given]:
        if isinstance(item, Mapping):
            found += named_range(item, spec)
            listed = True
        elif isinstance(item, str):
            texts, is_list = split_numbers(item, spec)
            _check_count(len(texts), spec)
            listed = listed or is_list or ":" in item
            for text in texts:
                found += colon_range(text, spec) if ":" in text else [read_quantity(text, spec)]
                _check_count(len(found), spec)
        else:
            found.append(item)
        _check_count(len(found), spec)
    _check_units([item for item in found if isinstance(item, Quantity)], spec)
    return [item.value(spec) if isinstance(item, Quantity) else checked_item(spec, item) for item in found], listed


def _check_units(quantities: list[Quantity], spec: Spec) -> None:
    """In `[1, 10, 100 mW]` the first two could be in either unit."""
    converted = next((item.unit for item in quantities if item.converts(spec)), None)
    bare = [item.amount for item in quantities if not item.unit and item.amount]
    if converted and any(converted != "%" or amount >= 1 for amount in bare):
        raise HjdistError(f"only some values of '{spec.name}' are marked {converted}. Give each its unit.")


def _words(given: Any, spec: Spec) -> tuple[list[Any], bool]:
    listed = _is_list(given)
    if listed:
        items = _items(given, spec)
    elif isinstance(given, Mapping) and spec.many:
        items = _items((f"{key}={value}" for key, value in given.items()), spec)
    elif isinstance(given, str) and (spec.many or spec.kind == "choice"):
        items = _items(_split_words(given), spec)
        listed = len(items) > 1 or given.startswith("[")
    else:
        items = [given]
    words = [checked_item(spec, _word(item, spec)) for item in items]
    if listed and spec.name == "channel_axes":
        return [spec.checked(",".join(words))], False
    return words, listed


def _split_words(text: str) -> list[str]:
    body = text.strip().rstrip(";")
    if body[:1] + body[-1:] == "[]":
        body = body[1:-1]
    words = (word.strip() for word in body.split(","))
    return [word.strip("'\"‘’“”") if isinstance(text, Word) else word for word in words if word]


def _word(item: Any, spec: Spec) -> Any:
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if isinstance(item, numbers.Real) and not isinstance(item, bool):
        return str(item)
    if not isinstance(item, str):
        raise HjdistError(f"'{spec.name}' must be text, not {shortened(repr(item))}. Put text with a colon in quotes.")
    if spec.kind == "choice":
        return next((choice for choice in spec.choices if folded(choice) == folded(item)), shortened(str(item)))
    return item


def _check_count(count: int, spec: Spec) -> None:
    if count > MAX_VALUES:
        raise HjdistError(f"'{spec.name}' has over {MAX_VALUES:,} values. Use fewer.")


def _check_distinct(values: list[Any], spec: Spec) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise HjdistError(f"'{spec.name}' lists {value!r} twice. Remove one.")
        seen.add(value)
