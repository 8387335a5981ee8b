"""Numbers as they are typed: one with its unit, such as `10 mW`, a list of them, or a range."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from hjdist._campaign.parsing.entry import MAX_VALUES, Word
from hjdist._campaign.settings import Setting
from hjdist._util.errors import HjdistError, shortened, suggestion

LONGEST_NUMBER = 100
SYMBOLS = str.maketrans(
    dict.fromkeys("−‐‑‒–—－", "-") | dict.fromkeys("×·", "*") | dict.fromkeys("µμ", "u") | {"π": "pi", "º": "°"}
)

_DIGITS = r"[0-9]+(?:_[0-9]{3})*"
_FACTOR = rf"10\^(?:[+-]?[0-9]{{1,3}}|\([+-]?[0-9]{{1,3}}\))|pi|(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{{1,3}})?"
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?)(?P<first>{_FACTOR})(?:(?:\*|(?=pi))(?P<times>{_FACTOR}))?(?:/(?P<over>{_FACTOR}))?"
    r"\s*(?P<unit>[%°]|/?[a-z][a-z/]*)?",
    re.IGNORECASE,
)
_INVERSE_UNIT = re.compile(r"(?<=[\d.])(?:(?: 1/| ?per | ?/ ?)([a-z]?W)\b| ?([a-z]?W)(?:\^-1|⁻¹))", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d*)?[^\d, ]*")
PARTS = ("from", "step", "to")
# A step that was computed in floating point may pass the end by a rounding error.
END_TOLERANCE = Fraction(1, 10**9)


@dataclass(frozen=True)
class Quantity:
    amount: Fraction  # exact, so that ranges give clean decimals
    unit: str = ""  # empty where none was written
    has_pi: bool = False

    def converts(self, setting: Setting) -> bool:
        return self.unit not in ("", setting.unit)

    def value(self, setting: Setting) -> int | float:
        """The checked value in the setting's own unit."""
        if self.has_pi and setting.unit == "deg" and not self.unit:
            raise HjdistError(f"'{setting.name}' is in degrees. For radians add the unit, as in pi/6 rad.")
        amount = converted(self.amount, self.unit, setting.unit) if self.converts(setting) else self.amount
        if abs(amount) > 10**300:
            return setting.checked_item(math.inf if amount > 0 else -math.inf)
        return setting.checked_item(int(amount) if amount.denominator == 1 else float(amount))


def read_quantity(text: str, setting: Setting) -> Quantity:
    match = _QUANTITY.fullmatch(text) if len(text) <= LONGEST_NUMBER else None
    if not match or (match["over"] and not _factor(match["over"])):
        if setting.optional and text.lower() in ("null", "~"):
            raise HjdistError(
                f"'{setting.name}' cannot be unset at only some points. Sweep a number that has no effect."
            )
        unset = " Write null to leave it unset." if setting.optional else ""
        raise HjdistError(f"'{setting.name}' must be a number, not {shortened(text)!r}.{unset}")
    if setting.kind == "integer" and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text):
        raise HjdistError(f"'{setting.name}' is unclear: the point in {text} may mark thousands. Write digits only.")
    factors = [match[part] or "1" for part in ("first", "times", "over")]
    first, times, over = map(_factor, factors)
    amount = first * times / over * (-1 if match["sign"] == "-" else 1)
    return Quantity(amount, _unit(match["unit"] or "", setting), "pi" in map(str.lower, factors))


def _factor(text: str) -> Fraction:
    if text.lower() == "pi":
        return PI
    if text.startswith("10^"):
        return Fraction(10) ** int(text[3:].strip("()"))
    return Fraction(text)


def _unit(written: str, setting: Setting) -> str:
    return written and read_unit(f"1{written}" if written.startswith("/") else written, setting)


def with_joined_inverse_units(text: str) -> str:
    """Write `150 1/W`, `150 per W` and `150 W^-1` as `150/W`, so that the unit is not taken for the next number."""
    return _INVERSE_UNIT.sub(lambda match: f"/{match[1] or match[2]}", text)


def split_numbers(text: str, setting: Setting) -> tuple[list[str], bool]:
    """The numbers and ranges in the text, and whether it was written as a list."""
    tidy = " ".join(text.translate(SYMBOLS).split()).rstrip(";, ")
    bracketed = tidy[:1] + tidy[-1:] in ("[]", "()")
    body = tidy[1:-1].strip(";, ") if bracketed else tidy
    body = re.sub(r" ?([:*/^]) ?", r"\1", body)
    body = with_joined_inverse_units(body)
    body = re.sub(r"(?<=[\d.i)]) (?=[%°]|(?!pi)[a-z])", "", body, flags=re.IGNORECASE)  # a unit joins its number
    if _unclear(body, setting, bracketed=bracketed, from_shell=isinstance(text, Word)):
        raise HjdistError(
            f"'{setting.name}' is unclear: {shortened(text)!r} may hold a decimal comma or a thousands separator. "
            "Write a number as 0.5 or 1000, and a list as [1, 2] or 1.0,2.0."
        )
    items = re.split(r" ?[,;] ?| ", body) if body else []
    return items, bracketed or len(items) > 1


def _unclear(body: str, setting: Setting, *, bracketed: bool, from_shell: bool) -> bool:
    if re.search(r"\d,0\d|\d 0\d\d", body):
        return True
    plain_list = bracketed or from_shell
    if not plain_list and _THOUSANDS.fullmatch(body):
        return True
    if not re.search(r"\d,\d", body) or all("." in item for item in body.split(",")):
        return False
    if re.search(r"[ ;:]", body):  # something else separates the values, so these commas may not
        return True
    if plain_list:
        return not bracketed and setting.unit == "ratio" and bool(re.fullmatch(r"0,\d+%?|\d+,\d+%", body))
    return body.count(",") == 1


def colon_range(text: str, setting: Setting) -> list[Quantity]:
    parts = text.split(":")
    if len(parts) > 3 or not all(parts):
        raise HjdistError(f"{shortened(text)!r} is not a range. Write FROM:STEP:TO, such as 0:5:30.")
    return _expanded(setting, parts[0], parts[-1], parts[1] if len(parts) == 3 else None)


def named_range(mapping: Mapping[Any, Any], setting: Setting) -> list[Quantity]:
    parts: dict[str, str] = {}
    for key, value in mapping.items():
        if value is None:  # YAML takes `from:0`, without a space, for a key
            key, _, value = str(key).replace("=", ":").partition(":")
        name = str(key).strip().lower()
        if name not in PARTS:
            hint = suggestion(shortened(name), PARTS, "Write decimals with a point." if name.isdigit() else "")
            raise HjdistError(f"a range takes 'from', 'to' and 'step', not {shortened(name)!r}. {hint}".strip())
        if name in parts:
            raise HjdistError(f"the range of '{setting.name}' gives '{name}' twice.")
        parts[name] = with_joined_inverse_units(str(value).translate(SYMBOLS).strip())
    if missing := [name for name in ("from", "to") if name not in parts]:
        raise HjdistError(f"the range of '{setting.name}' needs '{missing[0]}', as in {{from: 0, to: 30, step: 5}}.")
    return _expanded(setting, parts["from"], parts["to"], parts.get("step"))


def _expanded(setting: Setting, first: str, last: str, stride: str | None) -> list[Quantity]:
    start = read_quantity(first, setting)
    stop = read_quantity(last, setting)
    if stride is None:
        step = Quantity(Fraction(1), stop.unit)
    elif {setting.unit, stop.unit} & {"dBm", "dBW"} and stride.lower().endswith("db"):  # two powers in dBm differ by dB
        step = read_quantity(stride + ("W" if stop.unit == "dBW" else "m"), setting)
    else:
        step = read_quantity(stride, setting)
    unit = _shared_unit(setting, start, step, stop)
    if not step.amount:
        raise HjdistError(f"the range of '{setting.name}' has a step of 0.")
    steps = (stop.amount - start.amount) / step.amount
    if steps < 0:
        raise HjdistError(
            f"the range of '{setting.name}' is empty: its step leads away from {last}. Write FROM:STEP:TO."
        )
    if 0 < steps < 1 - END_TOLERANCE:
        raise HjdistError(f"the range of '{setting.name}' passes {last} in its first step. Write FROM:STEP:TO.")
    count = math.floor(steps + END_TOLERANCE) + 1
    if count > MAX_VALUES:
        raise HjdistError(f"the range of '{setting.name}' has over {MAX_VALUES:,} values. Use a larger step.")
    amounts = [start.amount + index * step.amount for index in range(count)]
    if abs(steps - (count - 1)) <= END_TOLERANCE:
        amounts[-1] = stop.amount
    return [Quantity(amount, unit, start.has_pi or step.has_pi or stop.has_pi) for amount in amounts]


def _shared_unit(setting: Setting, start: Quantity, step: Quantity, stop: Quantity) -> str:
    """A unit on the end alone, as in `0:5:20%`, holds for the whole range."""
    parts = (start, step, stop)
    units = {part.unit for part in parts if part.unit}
    if not any(part.converts(setting) for part in parts):
        return units.pop() if units else ""
    may_be_ratios = stop.unit == "%" and any(not part.unit and 0 < part.amount < 1 for part in parts)
    if len(units) > 1 or not stop.unit or may_be_ratios:
        raise HjdistError(f"the range of '{setting.name}' mixes units. Give its start, step and end the same one.")
    return stop.unit


PI = Fraction(math.pi)
_MOST_DECADES = 400  # beyond the range of a float


class _Unit(NamedTuple):
    kind: str
    size: Fraction  # in the kind's base unit; for a unit in decibels, what 0 stands for
    in_decibels: bool = False


def _prefixed(kind: str, symbol: str, prefixes: str, power: int = 1) -> dict[str, _Unit]:
    """The unit, and that with each of these SI prefixes. `symbol` has {} where the prefix goes."""
    exponents = {"": 0, "k": 3, "c": -2, "m": -3, "u": -6, "n": -9, "p": -12}
    return {symbol.format(each): _Unit(kind, Fraction(10) ** (power * exponents[each])) for each in ("", *prefixes)}


_UNITS = {
    "dBm": _Unit("power", Fraction(1, 1000), in_decibels=True),
    "dBW": _Unit("power", Fraction(1), in_decibels=True),
    **_prefixed("power", "{}W", "kmunp"),
    **_prefixed("inverse power", "1/{}W", "kmunp", power=-1),
    **_prefixed("length", "{}m", "kcm"),
    "deg": _Unit("angle", Fraction(1)),
    "rad": _Unit("angle", 180 / PI),
    **_prefixed("time", "{}s", "m"),
    "min": _Unit("time", Fraction(60)),
    "h": _Unit("time", Fraction(3600)),
    "bit/s/Hz": _Unit("rate", Fraction(1)),
    "nat/s/Hz": _Unit("rate", 1 / Fraction(math.log(2))),
    "ratio": _Unit("ratio", Fraction(1)),
    "%": _Unit("ratio", Fraction(1, 100)),
}
_SYNONYMS = {
    "W": ("watt", "watts"),
    "m": ("metre", "metres", "meter", "meters"),
    "deg": ("°", "degree", "degrees"),
    "rad": ("radian", "radians"),
    "s": ("sec", "second", "seconds"),
    "min": ("minute", "minutes"),
    "h": ("hour", "hours"),
    "bit/s/Hz": ("bits/s/Hz", "bps/Hz", "b/s/Hz"),
    "nat/s/Hz": ("nats/s/Hz",),
}
# The spellings whose first letter means something else as a capital.
_AS_CAPITAL = {
    **dict.fromkeys(("mW", "mm", "ms", "1/mW"), "A capital M means mega"),
    **dict.fromkeys(("pW", "1/pW"), "A capital P means peta"),
    **dict.fromkeys(("bps/Hz", "b/s/Hz"), "A capital B means bytes"),
}


def read_unit(written: str, setting: Setting) -> str:
    """The usual name of a unit that fits the setting. Letter case is free only where it cannot change the meaning."""
    units = _units_of(setting)
    for unit in units:
        for spelling in (unit, *_SYNONYMS.get(unit, ())):
            if written.lower() != spelling.lower():
                continue
            if spelling in _AS_CAPITAL and written.removeprefix("1/")[0].isupper():
                raise HjdistError(
                    f"the unit {written!r} does not fit '{setting.name}'. {_AS_CAPITAL[spelling]}. "
                    f"If you mean {spelling}, write that."
                )
            return unit
    remedy = f"Use {', '.join(units)}, or no unit." if units else "Write a plain number."
    raise HjdistError(f"the unit {written!r} does not fit '{setting.name}'. {remedy}")


def converted(amount: Fraction, unit: str, wanted: str) -> Fraction:
    """The amount in another unit of the same kind."""
    source = _UNITS[unit]
    target = _UNITS[wanted]
    scale = source.size / target.size
    if source.in_decibels and target.in_decibels:
        return amount + 10 * _decades(scale)
    if source.in_decibels:
        return _from_decibels(amount) * scale
    return _decibels(amount, source, target) if target.in_decibels else amount * scale


def _units_of(setting: Setting) -> list[str]:
    """The units that a user may write, with the setting's own first."""
    own = _UNITS.get(setting.unit)
    alike = [name for name, unit in _UNITS.items() if own and unit.kind == own.kind]
    return [name for name in dict.fromkeys((setting.unit, *alike)) if name not in ("", "ratio")]


def _decades(power_of_ten: Fraction) -> int:
    return round(math.log10(power_of_ten))


def _decibels(amount: Fraction, source: _Unit, target: _Unit) -> Fraction:
    """Convert to decibels. Stored runs hold these numbers to their last digit, so keep the order of the steps."""
    if amount <= 0:
        raise HjdistError("a power in watts must be above 0.")
    decades = math.log10(amount.numerator) - math.log10(amount.denominator) + _decades(source.size)
    return Fraction(round(10 * decades - 10 * _decades(target.size), 12))


def _from_decibels(amount: Fraction) -> Fraction:
    """Convert from decibels. Whole decades stay exact."""
    decades, rest = divmod(amount, 10)
    decades = max(-_MOST_DECADES, min(decades, _MOST_DECADES))
    return Fraction(10) ** decades * Fraction(10 ** float(rest / 10))
