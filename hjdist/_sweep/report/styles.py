"""How each scheme and each setting looks in a figure."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from hjdist._sweep.campaign.campaign import SETTINGS
from hjdist._sweep.report.text import value_text


class Style(NamedTuple):
    colour: str
    marker: str
    size: float
    dashes: tuple[float, ...]


_SOLID, _DASHED, _DOTTED, _DASH_DOT, _LONG, _DASH_DOT_DOT = (
    (),
    (4, 2),
    (1, 1.5),
    (5, 1.5, 1, 1.5),
    (8, 2),
    (4, 1, 1, 1, 1, 1),
)
# Colours from the palettes of Okabe and Ito and of Paul Tol.
_BUILT_IN = {
    "optimal": Style("#000000", "o", 5.0, _SOLID),
    "structured": Style("#E69F00", "+", 5.0, _DASHED),
    "zero-forcing": Style("#0072B2", "x", 4.2, _DOTTED),
    "isotropic": Style("#009E73", "^", 4.2, _DASH_DOT),
    "no-jamming": Style("#D55E00", "s", 4.0, _LONG),
    "robust-exact": Style("#332288", "D", 4.2, _SOLID),
    "robust": Style("#CC6677", "v", 4.2, _DASHED),
    "robust-sdr": Style("#56B4E9", "h", 5.6, _DASH_DOT),
    "robust-eqv": Style("#117733", "1", 5.0, _DOTTED),
    "robust-no-jamming": Style("#882255", "p", 4.4, _LONG),
    "non-robust": Style("#999933", "<", 4.2, _DASH_DOT_DOT),
}
_OWN = (
    Style("#CC79A7", "*", 5.6, (2, 1)),
    Style("#777777", ">", 4.2, (6, 1, 2, 1)),
    Style("#AA4499", "P", 4.6, (3, 3)),
    Style("#44AA99", "d", 4.2, (2, 1, 2, 3)),
    Style("#663333", "X", 4.6, (1, 1, 1, 3)),
    Style("#6699CC", "2", 5.0, (10, 1.5, 1, 1.5)),
    Style("#997700", "H", 4.4, (6, 4)),
)
_NAMES = {
    "antennas": ("Antennas", "$N$"),
    "helpers": ("Helpers", "$K$"),
    "ps_dbm": ("Alice's transmit power", "$P_s$"),
    "pr_dbm": ("Relay's transmit power", "$P_r$"),
    "noise_dbm": ("Noise power", r"$\sigma^2$"),
    "eta": ("Harvesting efficiency", r"$\eta$"),
    "error_eve": ("Error ratio of Eve's channels", r"$\alpha_e^2$"),
    "error_legitimate": ("Error ratio of the legitimate channels", r"$\alpha_b^2$"),
}


def styles(schemes: Sequence[str]) -> dict[str, Style]:
    """A user's scheme gets its style from its label, so it keeps it from run to run unless another has taken it."""
    found = {name: _BUILT_IN[name] for name in schemes if name in _BUILT_IN}
    for count, name in enumerate(sorted(set(schemes) - set(found))):
        start, lap = zlib.crc32(name.encode(errors="replace")) % len(_OWN), count // len(_OWN)
        # Once all are taken, the colours come round again with other markers.
        choices = [style._replace(marker=_OWN[(i + lap) % len(_OWN)].marker) for i, style in enumerate(_OWN)]
        found[name] = next((s for s in choices[start:] + choices[:start] if s not in found.values()), choices[start])
    return found


def axis_label(name: str) -> str:
    unit = _unit(name)
    words = name.removesuffix(f"_{unit.lower()}").replace("_", " ").capitalize()
    words = words.replace("Los ", "Line-of-sight ")
    return " ".join(_NAMES.get(name, (words,))) + (f" ({unit})" if unit else "")


def setting_label(name: str, value: Any) -> str:
    text = f"{value:.6g}".replace("-", "−") if isinstance(value, float) else value_text(value)
    return f"{_NAMES[name][1]} = {text} {_unit(name)}".strip() if name in _NAMES else f"{name} = {text}"


def _unit(name: str) -> str:
    return "" if SETTINGS[name].unit == "ratio" else SETTINGS[name].unit
