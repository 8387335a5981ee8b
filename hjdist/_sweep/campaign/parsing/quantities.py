"""One number with its unit, such as `10 mW` or `pi/6 rad`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from hjdist._base.errors import HjdistError, shortened
from hjdist._base.settings import Setting

PI = Fraction(math.pi)
LONGEST_NUMBER = 100
SYMBOLS = str.maketrans(
    dict.fromkeys("−‐‑‒–—－", "-") | dict.fromkeys("×·", "*") | dict.fromkeys("µμ", "u") | {"π": "pi", "º": "°"}
)

_DIGITS = r"[0-9]+(?:_[0-9]{3})*"
_FACTOR = rf"10\^(?:[+-]?[0-9]{{1,3}}|\([+-]?[0-9]{{1,3}}\))|pi|(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{{1,3}})?"
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?)(?P<first>{_FACTOR})(?:(?:\*|(?=pi))(?P<times>{_FACTOR}))?(?:/(?P<over>{_FACTOR}))?"
    r"\s*(?P<unit>[%°]|[a-z][a-z/]*)?",
    re.IGNORECASE,
)

Conversion = Callable[[Fraction], Fraction]


def _times(factor: Fraction | int) -> Conversion:
    return lambda amount: amount * factor


def _from_watts(exponent: int) -> Conversion:
    def dbm(amount: Fraction) -> Fraction:
        if amount <= 0:
            raise HjdistError("a power in watts must be above 0.")
        decades = math.log10(amount.numerator) - math.log10(amount.denominator) + exponent
        return Fraction(round(10 * decades + 30, 12))

    return dbm


# For each setting's unit: other ways to write it, and the units that convert to it.
SYNONYMS = {
    "m": ("metre", "metres", "meter", "meters"),
    "deg": ("°", "degree", "degrees"),
    "s": ("sec", "second", "seconds"),
    "bit/s/Hz": ("bits/s/Hz", "bps/Hz", "b/s/Hz"),
}
CONVERSIONS: dict[str, dict[str, Conversion]] = {
    "dBm": {"dBW": lambda amount: amount + 30}
    | {
        f"{prefix}W": _from_watts(power)
        for prefix, power in {"k": 3, "": 0, "m": -3, "u": -6, "n": -9, "p": -12}.items()
    },
    "m": {"km": _times(1000), "cm": _times(Fraction(1, 100))},
    "deg": {"rad": _times(180 / PI)},
    "s": {"ms": _times(Fraction(1, 1000)), "min": _times(60), "h": _times(3600)},
    "ratio": {"%": _times(Fraction(1, 100))},
}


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
        amount = CONVERSIONS[setting.unit][self.unit](self.amount) if self.converts(setting) else self.amount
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
    own = [] if setting.unit in ("", "ratio") else [setting.unit]
    if not written:
        return ""
    if written.lower() in (unit.lower() for unit in (*own, *SYNONYMS.get(setting.unit, ()))):
        return setting.unit
    units = [*own, *CONVERSIONS.get(setting.unit, ())]
    for unit in units:
        if written.lower() == unit.lower() and written != "MW":  # megawatts are not milliwatts
            return unit
    remedy = f"Use {', '.join(units)}, or no unit." if units else "Write a plain number."
    raise HjdistError(f"the unit {written!r} does not fit '{setting.name}'. {remedy}")
