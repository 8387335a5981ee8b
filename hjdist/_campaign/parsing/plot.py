"""The keys of `plot`. Each is declared once, in `Choices`, with how it is read and how it acts on a finished panel."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from hjdist._campaign.parsing.entry import Verbatim, Word
from hjdist._campaign.settings import folded, pairs_text, read_pairs
from hjdist._util.errors import HjdistError, shortened, suggestion, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[float | None, float | None]
Reader = Callable[[str, Any], Any]  # takes the key's name for errors, and what was typed
_FLAGS = {"true": True, "false": False}


def changed_plot(plot: Mapping[str, Any] | None, path: str, given: Any) -> dict[str, Any] | None:
    """Apply one entry to `plot`. It replaces only the keys that it names, and an empty value restores a default.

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
    key = _known_key(typed)
    example = _KEYS[key]["example"]
    if dot and not example:
        raise HjdistError(f"'plot.{key}' has no parts, so there is no 'plot.{shortened(path)}'.")
    if dot:
        keys[key] = _changed_items(key, keys.get(key, {}), {item: given})
    elif _is_unset(given):
        keys[key] = None
    elif example:
        keys[key] = _changed_items(key, keys.get(key, {}), _mapping(f"plot.{key}", given, f"NAME: {example}"))
    else:
        keys[key] = _KEYS[key]["read"](f"plot.{key}", given)
    return {name: keys[name] for name in KEYS if keys.get(name) not in (None, {})} or None


def _known_key(typed: str) -> str:
    key = folded(typed)
    if key not in KEYS:
        hint = f"{suggestion(typed, KEYS)} The keys are {', '.join(KEYS)}.".strip()
        raise HjdistError(f"unknown plot key {shortened(typed)!r}. {hint}")
    return key


def _is_unset(given: Any) -> bool:
    return given is None or (isinstance(given, Word) and given.strip().lower() in ("", "~", "null"))


def _mapping(name: str, given: Any, example: str) -> Mapping[Any, Any]:
    if isinstance(given, Word) and given.strip().startswith("{"):
        from hjdist._campaign.parsing.document import file_entries  # imports yaml

        entries = file_entries(f"plot: {given}", name, lambda _: False)
        given = entries[0].value if len(entries) == 1 else given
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
    """A scheme's name as text. A function stands for the scheme of its name."""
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
        low, high = (None if text in ("", "~", "null", "none") else float(text) for text in texts)
        if low != high and all(end is None or math.isfinite(end) for end in (low, high)):
            return low, high
    raise HjdistError(
        f"'{name}' must be two different numbers, such as [0, 5] or [0, null], not {shortened(str(given))}."
    )


def _size(name: str, given: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        width, height = map(float, _items(given))
        if all(1 <= inches <= 20 for inches in (width, height)):
            return width, height
    raise HjdistError(
        f"'{name}' must be a width and a height from 1 to 20 inches, such as [3.5, 2], not {shortened(str(given))}."
    )


def _choice(choices: Mapping[str, Any], named: str) -> Reader:
    def read(name: str, given: Any) -> Any:
        if (word := str(given).strip().lower()) not in choices:
            raise HjdistError(f"'{name}' must be {named}, not {shortened(str(given))!r}.")
        return choices[word]

    return read


def _set_xlim(axes: "Axes", chosen: Limits) -> None:
    axes.set_xlim(_closed(chosen, axes.get_xlim(), "xlim", axes.get_xscale()))


def _set_ylim(axes: "Axes", chosen: Limits) -> None:
    axes.set_ylim(_closed(chosen, axes.get_ylim(), "ylim", axes.get_yscale()))


def _closed(chosen: Limits, automatic: tuple[float, float], key: str, scale: str) -> tuple[float, float]:
    """The chosen limits, with the automatic one at each open end."""
    if scale == "log" and any(end is not None and end <= 0 for end in chosen):
        warn(f"a log axis ends above 0, so 'plot.{key}' is left open there. Or set 'plot.{key[0]}scale: linear'.")
        first, second = (None if end is None or end <= 0 else end for end in chosen)
        chosen = first, second
    low, high = (own if own is not None else auto for own, auto in zip(chosen, automatic, strict=True))
    if None in chosen and low >= high and automatic[0] < automatic[1]:  # the axis would run backwards
        warn(f"'plot.{key}' leaves out all the data, so it is not used. Choose another limit, or give both ends.")
        return automatic
    return low, high


def _key(
    read: Reader, default: Any = None, *, axis: str = "", act: Callable[["Axes", Any], object] | None = None
) -> Any:
    """Declare a key with one value.

    A key that has been given calls `act(axes, value)` on each panel, once its curves or map are drawn. One that
    describes the main figure's x or y names that `axis`, and is left out wherever the axis shows something else.
    """
    return field(default=default, metadata={"read": read, "axis": axis, "act": act, "example": ""})


def _key_by_name(example: str) -> Any:
    """Declare a key that has a value, such as `example`, for each scheme or setting."""
    return field(default_factory=dict, metadata={"axis": "", "act": None, "example": example})


_scale = _choice({name: name for name in ("linear", "log", "db", "dbm")}, "linear, log, db or dbm")
_bands = _choice({"auto": "auto", "bars": "bars"} | _FLAGS, "true, false, bars or auto")
_PLACES = (
    *("auto", "above", "none", "best", "upper left", "upper center", "upper right", "center left", "center"),
    *("center right", "right", "lower left", "lower center", "lower right"),
)
_place = _choice({name: name for name in _PLACES}, f"one of {', '.join(_PLACES)}")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The keys of `plot`, with the names in them looked up by `_report/choices.py`."""

    x: str | None = _key(_text)  # a swept setting
    y: str | None = _key(_text)
    curves: str | None = _key(_text)  # the swept setting or the level whose values share a panel
    schemes: tuple[str, ...] = _key(_names, ())
    xlabel: str | None = _key(_text, axis="x")
    ylabel: str | None = _key(_text, axis="y")
    xlim: Limits | None = _key(_limits, axis="x", act=_set_xlim)
    ylim: Limits | None = _key(_limits, axis="y", act=_set_ylim)
    xscale: str | None = _key(_scale, axis="x")
    yscale: str | None = _key(_scale, axis="y")
    bands: bool | str = _key(_bands, "auto")
    legend: str = _key(_place, "auto")
    size: tuple[float, float] | None = _key(_size)  # in inches
    labels: Mapping[str, str] = _key_by_name("Proposed")  # of schemes, metrics, swept settings and their words
    colours: Mapping[str, str] = _key_by_name("red")
    markers: Mapping[str, str] = _key_by_name("o")
    linestyles: Mapping[str, tuple[float, ...]] = _key_by_name("dashed")
    at: Mapping[str, Any] = _key_by_name("3")  # the only value to draw, of swept settings and of levels

    figure: str | None = None  # in place of the campaign's
    x_metric: str | None = None  # where `plot.x` names a metric instead
    # Entries such as "labels.optimal": those that name something in this figure, and what is wrong with the others.
    used: frozenset[str] = frozenset()
    unused: Mapping[str, str] = field(default_factory=dict)

    def act_on(self, axes: "Axes", main_axes: Collection[str]) -> None:
        """Change a finished panel. `main_axes` holds "x" and "y" where they show what the main figure's do."""
        for name, key in _KEYS.items():
            value = getattr(self, name)
            if key["act"] and value is not None and key["axis"] in ("", *main_axes):
                key["act"](axes, value)


_KEYS = {each.name: each.metadata for each in fields(Choices) if each.metadata}
KEYS = tuple(_KEYS)


def keys_of_axis(axis: str) -> list[str]:
    """The keys that describe the main figure's "x" or "y"."""
    return [name for name, key in _KEYS.items() if key["axis"] == axis]
