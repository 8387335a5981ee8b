"""A setting's value, from whatever was typed or passed."""

import numbers
import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from hjdist._campaign.parsing.entry import MAX_VALUES, Block, Verbatim, Word
from hjdist._campaign.parsing.numbers import Quantity, colon_range, named_range, read_quantity, split_numbers
from hjdist._campaign.settings import Setting, folded
from hjdist._util.errors import HjdistError, shortened

_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_IN_QUOTES = re.compile(r""""[^"]*"|'[^']*'|“[^“”]*”|‘[^‘’]*’""")


def read_values(given: Any, setting: Setting) -> tuple[tuple[Any, ...], bool]:
    """The checked values, and whether they were written as a list or range."""
    given = _from_numpy(given, setting)
    if _is_unset(given, setting):
        if setting.optional or setting.many:
            return (() if setting.many else (None,)), False
        empty = ' Write "" for the empty text.' if setting.is_free_text else ""
        raise HjdistError(f"'{setting.name}' needs a value. Leave it out to get the default.{empty}")
    if setting.pairs and (tables := _tables(given, setting)):
        return tables
    values, listed = _words(given, setting) if setting.kind in ("text", "choice", "flag") else _numbers(given, setting)
    is_users_tuple = setting.many and setting.is_users
    if setting.sweepable or not (setting.kind == "text" or is_users_tuple):
        _check_distinct(values, setting)
    return tuple(values), listed


def _tables(given: Any, setting: Setting) -> tuple[tuple[Any, ...], bool] | None:
    """One table of pairs, or a list that may hold such tables. Other text is read as words."""
    if setting.table_in(given):
        return (setting.checked_item(given),), False
    if not _is_list(given):
        return None
    values = [setting.checked_item(item) for item in islice(given, MAX_VALUES + 1)]
    _check_count(len(values), setting)
    _check_distinct(values, setting)
    return tuple(values), True


def _is_unset(given: Any, setting: Setting) -> bool:
    if not isinstance(given, str):
        return given is None
    word = given.strip().lower()
    if setting.kind == "text" and (isinstance(given, Verbatim) or not (setting.optional or setting.many)):
        return False
    if setting.is_free_text and not (word or setting.many or isinstance(given, Word)):  # Python's "" is not its None
        return False
    # For an error ratio, "none" could as well mean 0.
    return word in ("", "~", "null") or (
        word == "none" and (setting.many or (setting.optional and setting.unit != "ratio"))
    )


def _from_numpy(given: Any, setting: Setting) -> Any:
    """Turn a NumPy scalar into Python's, without importing NumPy."""
    if getattr(given, "ndim", None) != 0:
        return given
    if getattr(given, "mask", False):
        raise HjdistError(f"a value of '{setting.name}' is masked. Leave it out, as the array's .compressed() does.")
    if given.dtype.kind == "f" and setting.kind == "number":
        return float(str(given))  # the float32 0.1 stands for 0.1
    return given.item()


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def _items(given: Iterable[Any], setting: Setting) -> list[Any]:
    items = [_from_numpy(item, setting) for item in islice(given, MAX_VALUES + 1)]
    _check_count(len(items), setting)
    if any(map(_is_list, items)):
        raise HjdistError(f"'{setting.name}' holds a list inside a list. Write one flat list.")
    if any(item is None for item in items):
        raise HjdistError(f"the list of '{setting.name}' has an empty item. Give each item a value.")
    return items


def _numbers(given: Any, setting: Setting) -> tuple[list[Any], bool]:
    listed = _is_list(given)
    found: list[Any] = []
    for item in _items(given, setting) if listed else [given]:
        if isinstance(item, Mapping):
            found += named_range(item, setting)
            listed = True
        elif isinstance(item, str) and re.fullmatch(r"[+-]?\.?inf", item.strip(), re.IGNORECASE):
            found.append(float(item.replace(".", "")))
        elif isinstance(item, str):
            texts, is_list = split_numbers(item, setting)
            _check_count(len(texts), setting)
            listed = listed or is_list or ":" in item
            for text in texts:
                found += colon_range(text, setting) if ":" in text else [read_quantity(text, setting)]
                _check_count(len(found), setting)
        else:
            found.append(item)
        _check_count(len(found), setting)
    _check_units([item for item in found if isinstance(item, Quantity)], setting)
    return [item.value(setting) if isinstance(item, Quantity) else setting.checked_item(item) for item in found], listed


def _check_units(quantities: list[Quantity], setting: Setting) -> None:
    """Refuse a list such as `[1, 10, 100 mW]`, whose first two values could be in either unit."""
    converted = next((item.unit for item in quantities if item.converts(setting)), None)
    bare = [item.amount for item in quantities if not item.unit and item.amount]
    if converted and any(converted != "%" or amount >= 1 for amount in bare):
        raise HjdistError(f"only some values of '{setting.name}' are marked {converted}. Give each its unit.")


def _words(given: Any, setting: Setting) -> tuple[list[Any], bool]:
    listed = _is_list(given)
    if listed:
        items = _items(given, setting)
    elif isinstance(given, Mapping) and (setting.many or setting.joins_lists):
        listed = setting.joins_lists
        items = _items((f"{key}={value}" for key, value in given.items()), setting)
    elif isinstance(given, str) and _is_one_text(given, setting):
        items = [given.strip()[1:-1] if _is_quoted_word(given) else given]
    elif isinstance(given, str) and _commas_separate(given, setting):
        items = _items(_split_words(given), setting)
        listed = len(items) > 1 or given.startswith("[")
    else:
        items = [given]
    words = [setting.checked_item(_word(item, setting)) for item in items]
    if listed and setting.joins_lists:
        return [setting.checked(",".join(words))], False
    return words, listed


def _is_one_text(text: str, setting: Setting) -> bool:
    """Whether this is the whole value of a user's text parameter, and no list of values."""
    if not setting.is_free_text or setting.many:
        return False
    looks_like_list = "," in text or re.fullmatch(r"\s*\[.*\][;\s]*", text)
    return not looks_like_list or "\n" in text.strip() or _is_quoted_word(text)


def _is_quoted_word(text: str) -> bool:
    return isinstance(text, Word) and bool(_IN_QUOTES.fullmatch(text.strip()))


def _commas_separate(text: str, setting: Setting) -> bool:
    if setting.many or setting.kind != "text":
        return True
    return setting.sweepable and not isinstance(text, Verbatim)


def _split_words(text: str) -> list[str]:
    body = text.strip().rstrip(";")
    if body[:1] + body[-1:] == "[]":
        body = body[1:-1]
    words = (word.strip() for word in body.split(","))
    return [word.strip("'\"‘’“”") if isinstance(text, Word) else word for word in words if word]


def _word(item: Any, setting: Setting) -> Any:
    if setting.kind == "flag":
        return _FLAGS.get(str(item).strip().lower(), item)
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if isinstance(item, numbers.Real) and not isinstance(item, bool):
        return str(item)
    if not isinstance(item, str):
        raise HjdistError(
            f"'{setting.name}' must be text, not {shortened(repr(item))}. Put text with a colon in quotes."
        )
    if setting.kind == "choice":
        return next((choice for choice in setting.choices if folded(choice) == folded(item)), shortened(str(item)))
    return item.whole if isinstance(item, Block) and setting.is_free_text else item


def _check_count(count: int, setting: Setting) -> None:
    if count > MAX_VALUES:
        raise HjdistError(f"'{setting.name}' has over {MAX_VALUES:,} values. Use fewer.")


def _check_distinct(values: list[Any], setting: Setting) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise HjdistError(f"'{setting.name}' lists {value!r} twice. Remove one.")
        seen.add(value)
