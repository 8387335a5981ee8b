"""Ranges, written `0:5:30` or `{from: 0, to: 30, step: 5}`. Both include their end."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from hjdist._base.errors import HjdistError, shortened, suggestion
from hjdist._base.settings import Setting
from hjdist._sweep.campaign.parsing.limits import MAX_VALUES
from hjdist._sweep.campaign.parsing.quantities import SYMBOLS, Quantity, read_quantity, with_joined_inverse_units

PARTS = ("from", "step", "to")
# A step that was computed in floating point may pass the end by a rounding error.
END_TOLERANCE = Fraction(1, 10**9)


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
    start, stop = read_quantity(first, setting), read_quantity(last, setting)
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
