"""The units that a number may be written in, and how those of one kind convert."""

import math
from fractions import Fraction
from typing import NamedTuple

from hjdist._campaign.settings import Setting
from hjdist._util.errors import HjdistError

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
    """Stored runs hold these numbers to their last digit, so keep the order of the steps."""
    if amount <= 0:
        raise HjdistError("a power in watts must be above 0.")
    decades = math.log10(amount.numerator) - math.log10(amount.denominator) + _decades(source.size)
    return Fraction(round(10 * decades - 10 * _decades(target.size), 12))


def _from_decibels(amount: Fraction) -> Fraction:
    """Whole decades stay exact."""
    decades, rest = divmod(amount, 10)
    decades = max(-_MOST_DECADES, min(decades, _MOST_DECADES))
    return Fraction(10) ** decades * Fraction(10 ** float(rest / 10))
