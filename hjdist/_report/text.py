"""Settings, numbers and users' own words as text."""

import decimal
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hjdist._campaign.settings import read_pairs
from hjdist._util.errors import counted
from hjdist._util.redaction import redacted

UP, DOWN = decimal.ROUND_CEILING, decimal.ROUND_FLOOR
Item = TypeVar("Item")
_SIGN = re.compile(r"[+−]|(?<![^\W_])-|-(?![^\W_])")  # a hyphen between two words is none
_SYMBOL = re.compile(rf"{_SIGN.pattern}|[^A-Za-z0-9 _.,:/()-]")
_SYMBOL_NAMES = {"-": "minus", "*": "star", "'": "prime"}


def value_text(value: Any) -> str:
    """A setting's value as `--set` takes it, with every digit that it has."""
    if isinstance(value, Mapping):
        texts = (f"[{value_text(item)}]" if isinstance(item, tuple) else value_text(item) for item in value.values())
        return "{" + ", ".join(f"{key}: {text}" for key, text in zip(value, texts, strict=True)) + "}"
    if isinstance(value, tuple | list):
        return ", ".join(map(value_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return "unset" if value is None else redacted(str(value))


def point_text(point: Any) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in point.items())


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def rough_percent(share: float) -> str:
    """A percentage with two digits, or as many as it takes not to round up to 100%."""
    digits = 2 if share < 0.99 or share == 1 else 1 - math.floor(math.log10(1 - share))
    return percent(float(f"{share:.{digits}g}"))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def rounded(value: float, form: str, direction: str = "") -> str:
    """Format a number, rounding it UP or DOWN where a direction is given."""
    if direction and math.isfinite(value):
        with decimal.localcontext(rounding=direction):
            # Its last binary digits are noise, which would take 0.3 up to 0.31.
            value = float(format(decimal.Decimal(f"{value:.14g}"), form.replace("#", ""))) + 0.0
    return format(value, form)


def is_symmetric(value: float, low: float, high: float) -> bool:
    """Whether an interval can be written with ±, since its two sides agree to within 1%."""
    return math.isclose(high - value, value - low, rel_tol=0.01)


def interval_ends(low: float, high: float, least_digits: int = 2) -> tuple[str, str]:
    """The ends of an interval, rounded outwards, with as many digits as tell 0.996 from 1."""
    size = max(abs(low), abs(high))
    digits = least_digits
    if low < high and size < math.inf:
        digits = max(digits, least_digits - 1 + round(math.log10(size / (high - low))))
        digits = max(digits, len(f"{size:.0f}")) if size < 1e5 else digits
    return rounded(low, f".{digits}g", DOWN), rounded(high, f".{digits}g", UP)


def number(value: float | None, form: str = "", direction: str = "") -> str:
    """A number with three decimals, or with three digits where those would show too little or too much."""
    if value is None or np.isnan(value):
        return "–"
    if form:
        return rounded(value, form, direction)
    if value == 0 or 0.01 <= abs(value) < 1e5:
        return rounded(value, ".3f", direction)
    return rounded(value, ".5f" if 0.001 <= abs(value) < 0.01 else ".2e", direction)


def significant(value: float, direction: str = "") -> str:
    """A number with three significant digits, or with all its whole ones from 100 to 100,000."""
    if value == 0:
        return "0"
    return number(value, ".0f" if 99.9 < abs(value) < 1e5 else "#.3g", direction)


def signed(difference: float | None, rounding: float, direction: str = "") -> str:
    """A difference with its sign and three digits, since schemes can differ by 1 or by 0.00001."""
    return "0" if difference is not None and abs(difference) <= rounding else number(difference, "+#.3g", direction)


def plain_name(text: str) -> str:
    """The text in letters, digits and underscores, which pgfplots, MATLAB and MLflow all take as they are."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")


def plain_names(texts: Sequence[str]) -> dict[str, str]:
    """A plain name for each text. Its symbols are spelled out where it would lose a sign, or be another text's too.

    `ZF+` becomes ZF_plus, and beside `β-fair`, `α-fair` becomes alpha_fair.
    """
    shared = Counter(map(plain_name, texts))
    names = {}
    for text in texts:
        is_mistakable = shared[plain_name(text)] > 1 or _SIGN.search(text)
        spelled = _SYMBOL.sub(lambda found: f"_{_symbol_name(found[0])}_", text)
        names[text] = plain_name(spelled if is_mistakable else text)
    return names


def swept_words(values: Sequence[Any]) -> list[str]:
    """The swept values that are words, and so neither numbers nor tables of numbers."""
    return [value for value in values if isinstance(value, str) and not read_pairs(value)]


def _symbol_name(symbol: str) -> str:
    words = unicodedata.name(symbol, f"u{ord(symbol):x}").lower().removesuffix(" sign")
    return _SYMBOL_NAMES.get(symbol, re.sub(r".*(letter |ideograph-)", "", words))


def plain_value(value: Any) -> str:
    """A value as part of a plain name. −2.5 becomes m2p5, also in a table of numbers."""
    text = value_text(value)
    is_words = isinstance(value, str) and not read_pairs(value)
    return plain_name(text if is_words else text.replace("-", "m").replace(".", "p").replace("+", ""))


def unique_stems(names: Iterable[str], suffixes: Sequence[str], taken: Iterable[str]) -> dict[str, str]:
    """A stem for each metric, prefixed with m_ until none of these suffixes gives it a name that is taken."""
    used = set(taken)
    stems = {}
    for name in names:
        stem = name
        while used & {stem + suffix for suffix in suffixes}:
            stem = f"m_{stem}"
        used |= {stem + suffix for suffix in suffixes}
        stems[name] = stem
    return stems


def evenly_spaced(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` of the items, evenly spaced, with the first and the last among them."""
    if len(items) <= most:
        return list(items)
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, most)]


def counted_range(counts: Iterable[int], noun: str) -> str:
    """The range of the counts, such as "3 to 40 draws", or "40 draws" where all are equal."""
    ordered = sorted(counts) or [0]
    return f"{ordered[0]:,} to " * (ordered[0] < ordered[-1]) + counted(ordered[-1], noun)
