"""The keys of `plot`, as they were typed. What they name is looked up later, where the figures are made."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from hjdist._base.errors import HjdistError, shortened, suggestion
from hjdist._base.settings import folded, pairs_text, read_pairs
from hjdist._sweep.campaign.parsing.entry import Verbatim, Word

_SPELLINGS = {"colors": "colours"}
_BANDS = {"auto": "auto", "bars": "bars"}
_BANDS_FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0", "none"), False
)
_SCALES = {name: name for name in ("linear", "log", "db", "dbm")}
# Each with an example of a value.
_MAPPINGS = {"labels": "Proposed", "colours": "red", "markers": "o", "linestyles": "dashed", "at": "3"}
# A comma that lies outside $...$, and is followed by the next name.
_BETWEEN_PAIRS = re.compile(r",(?=[^,=$]+=)(?=(?:[^$]*\$[^$]*\$)*[^$]*$)")


def changed_plot(plot: Mapping[str, Any] | None, path: str, given: Any) -> dict[str, Any] | None:
    """`plot` with one more entry, which replaces only the keys that it names. An empty value restores a default.

    `path` is what follows "plot.", such as "y" or "labels.optimal", and is empty for the whole mapping.
    """
    keys = dict(plot or {})
    if not path:
        if _is_unset(given):
            return None
        for key, value in _mapping("plot", given, "y: rate").items():
            keys = changed_plot(keys, _text("plot", key), value) or {}
        return keys or None
    typed, dot, item = path.partition(".")
    key = _key(typed)
    if dot and key not in _MAPPINGS:
        raise HjdistError(f"'plot.{key}' has no parts, so there is no 'plot.{shortened(path)}'.")
    if key in _MAPPINGS and (dot or not _is_unset(given)):
        items = {item: given} if dot else _mapping(f"plot.{key}", given, f"NAME: {_MAPPINGS[key]}")
        keys[key] = _changed_items(key, keys.get(key, {}), items)
    else:
        keys[key] = None if _is_unset(given) else _READERS[key](f"plot.{key}", given)
    return {name: keys[name] for name in KEYS if keys.get(name) not in (None, {})} or None


def _key(typed: str) -> str:
    key = _SPELLINGS.get(folded(typed), folded(typed))
    if key not in KEYS:
        hint = f"{suggestion(typed, KEYS)} The keys are {', '.join(KEYS)}.".strip()
        raise HjdistError(f"unknown plot key {shortened(typed)!r}. {hint}")
    return key


def _is_unset(given: Any) -> bool:
    return given is None or (isinstance(given, Word) and given.strip().lower() in ("", "~", "null"))


def _mapping(name: str, given: Any, example: str) -> Mapping[Any, Any]:
    if isinstance(given, Word) and given.strip().startswith("{"):
        from hjdist._sweep.campaign.parsing.document import file_entries  # imports yaml

        entries = file_entries(f"plot: {given}", name, lambda _: False)
        given = entries[0].value if len(entries) == 1 else given
    elif isinstance(given, Word) and "=" in given:
        pairs = (pair.partition("=") for pair in _BETWEEN_PAIRS.split(given))
        given = {key.strip(): Word(value) for key, _, value in pairs}
    if not isinstance(given, Mapping):
        raise HjdistError(f"'{name}' must be a mapping, such as {{{example}}}, not {shortened(repr(given))}.")
    return given


def _changed_items(key: str, before: Mapping[str, str], items: Mapping[Any, Any]) -> dict[str, str]:
    changed = dict(before)
    for typed, value in items.items():
        name = _name(f"plot.{key}", typed)
        changed.pop(name, None)  # the latest goes last, and so wins over another spelling
        if key == "colours" and value is None:
            raise HjdistError(f"'plot.colours' has no colour for {name!r}. Put one that begins with # in quotes.")
        if key == "colours" and isinstance(value, tuple | list):
            changed[name] = _hex_colour(name, value)
        elif key == "at" and not isinstance(value, str) and (pairs := read_pairs(value)):
            changed[name] = pairs_text(pairs)
        elif not _is_unset(value):
            changed[name] = _text(f"plot.{key}.{name}", value)
    return changed


def _hex_colour(name: str, shares: Iterable[Any]) -> str:
    with suppress(TypeError, ValueError):
        numbers = [float(share) for share in shares]
        if len(numbers) in (3, 4) and all(0 <= share <= 1 for share in numbers):
            return "#" + "".join(f"{round(255 * share):02x}" for share in numbers)
    raise HjdistError(f"the colour of {name!r} must be a name, '#rrggbb', or red, green and blue from 0 to 1.")


def _text(name: str, given: Any) -> str:
    if not isinstance(given, str) and (given is None or isinstance(given, Iterable)):
        raise HjdistError(f"'{name}' must be text, not {shortened(repr(given))}. Put it in single quotes.")
    text = str(given) if isinstance(given, Verbatim) else str(given).strip()
    if any(ord(character) < 32 for character in text):
        raise HjdistError(
            f"'{name}' holds a control character: {shortened(repr(text))}. "
            "To keep TeX's backslashes, use single quotes in YAML, and r'...' in Python."
        )
    return text


def _name(name: str, given: Any) -> str:
    """A function stands for the scheme that it is."""
    return _text(name, getattr(given, "__name__", given))


def _items(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [item.strip(" '\"") for item in given.strip(" []()").split(",")]
    return list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]


def _names(name: str, given: Any) -> tuple[str, ...]:
    if not (names := tuple(filter(None, (_name(name, item) for item in _items(given))))):
        raise HjdistError(f"'{name}' is empty. Name a scheme, or leave it out to draw them all.")
    return names


def _limits(name: str, given: Any) -> tuple[float | None, ...]:
    with suppress(TypeError, ValueError):
        texts = (str(item).lower().replace("−", "-") for item in _items(given))
        low, high = (None if text in ("", "~", "null", "none", "auto") else float(text) for text in texts)
        if low != high and all(end is None or math.isfinite(end) for end in (low, high)):
            return low, high
    raise HjdistError(
        f"'{name}' must be two different numbers, such as [0, 5] or [0, null], not {shortened(str(given))}."
    )


def _choice(choices: Mapping[str, Any], named: str) -> Callable[[str, Any], Any]:
    def read(name: str, given: Any) -> Any:
        if (word := str(given).strip().lower()) not in choices:
            raise HjdistError(f"'{name}' must be {named}, not {shortened(str(given))!r}.")
        return choices[word]

    return read


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "x": _text,
    "y": _text,
    "curves": _text,
    "schemes": _names,
    "xlabel": _text,
    "ylabel": _text,
    "xlim": _limits,
    "ylim": _limits,
    "xscale": _choice(_SCALES, "linear, log, db or dbm"),
    "yscale": _choice(_SCALES, "linear, log, db or dbm"),
    "bands": _choice(_BANDS | _BANDS_FLAGS, "true, false, bars or auto"),
}
KEYS = (*_READERS, *_MAPPINGS)
