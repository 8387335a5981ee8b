"""How each scheme and each setting looks in a figure."""

import zlib
from collections.abc import Iterable
from typing import Any

from hjdist._base.outline import SchemeOutline
from hjdist._base.settings import Setting
from hjdist._base.style import Style
from hjdist._sweep.report.text import printable, value_text

# Colours from the palettes of Okabe and Ito and of Paul Tol.
_OWN = (
    Style("#CC79A7", "*", 5.6, (2, 1)),
    Style("#777777", ">", 4.2, (6, 1, 2, 1)),
    Style("#AA4499", "P", 4.6, (3, 3)),
    Style("#44AA99", "d", 4.2, (2, 1, 2, 3)),
    Style("#663333", "X", 4.6, (1, 1, 1, 3)),
    Style("#6699CC", "2", 5.0, (10, 1.5, 1, 1.5)),
    Style("#997700", "H", 4.4, (6, 4)),
)


def styles(schemes: Iterable[SchemeOutline]) -> dict[str, Style]:
    """A user's scheme gets its style from its label, so it keeps it from run to run unless another has taken it."""
    given = {scheme.label: scheme.style for scheme in schemes}
    found = {label: style for label, style in given.items() if style}
    for count, name in enumerate(sorted(set(given) - set(found))):
        start, lap = zlib.crc32(name.encode(errors="replace")) % len(_OWN), count // len(_OWN)
        # Once all are taken, the colours come round again with other markers.
        choices = [style._replace(marker=_OWN[(i + lap) % len(_OWN)].marker) for i, style in enumerate(_OWN)]
        found[name] = next((s for s in choices[start:] + choices[:start] if s not in found.values()), choices[start])
    return found


def axis_label(setting: Setting) -> str:
    symbol = f" ${setting.symbol}$" if setting.symbol else ""
    return (setting.label or setting.name) + symbol + (f" ({setting.shown_unit})" if setting.shown_unit else "")


def setting_label(setting: Setting, value: Any) -> str:
    text = f"{value:.6g}".replace("-", "−") if isinstance(value, float) else without_maths(value_text(value))
    name = f"${setting.symbol}$" if setting.symbol else setting.label or setting.name
    return f"{name} = {text}" + {"": "", "deg": "°"}.get(setting.shown_unit, f" {setting.shown_unit}")


def without_maths(text: str) -> str:
    """A user's text, which Matplotlib must not typeset."""
    return printable(text, 40).replace("$", r"\$")
