"""One number with its unit, such as `10 mW` or `pi/6 rad`."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction

from hjdist._base.errors import HjdistError, shortened
from hjdist._base.settings import Setting
from hjdist._sweep.campaign.parsing.units import PI, converted, read_unit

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
    """`150 1/W`, `150 per W` and `150 W^-1` as `150/W`, so that the unit is not taken for the next number."""
    return _INVERSE_UNIT.sub(lambda match: f"/{match[1] or match[2]}", text)
