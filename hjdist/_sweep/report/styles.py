"""How each scheme looks in a figure."""

import zlib
from collections.abc import Iterable, Mapping

from hjdist._base.outline import SchemeOutline
from hjdist._base.style import DASH_DOT, DASHED, DOTTED, LONG_DASH, SOLID, Style

# Colours from the palettes of Okabe and Ito and of Paul Tol.
_OWN = (
    Style("#CC79A7", "*", 5.6, (2, 1)),
    Style("#777777", ">", 4.2, (6, 1, 2, 1)),
    Style("#AA4499", "P", 4.6, (3, 3)),
    Style("#44AA99", "d", 4.2, (2, 1, 2, 3)),
    Style("#663333", "X", 4.6, (8, 1, 1, 1, 1, 1)),
    Style("#6699CC", "2", 5.0, (10, 1.5, 1, 1.5)),
    Style("#997700", "H", 4.4, (6, 4)),
)
_PANEL_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_PANEL_MARKERS = "os^Dvx<p"
_PANEL_DASHES = (SOLID, DASHED, DOTTED, DASH_DOT, LONG_DASH)


def styles(schemes: Iterable[SchemeOutline], colours: Mapping[str, str] | None = None) -> dict[str, Style]:
    """A user's scheme gets its style from its label, so it keeps it from run to run unless another has taken it."""
    given = {scheme.label: scheme.style for scheme in schemes}
    found = {label: style for label, style in given.items() if style}
    for count, name in enumerate(sorted(set(given) - set(found))):
        start, lap = zlib.crc32(name.encode(errors="replace")) % len(_OWN), count // len(_OWN)
        # Once all are taken, the colours come round again with other markers.
        choices = [style._replace(marker=_OWN[(i + lap) % len(_OWN)].marker) for i, style in enumerate(_OWN)]
        found[name] = next((s for s in choices[start:] + choices[:start] if s not in found.values()), choices[start])
    return found | {name: found[name]._replace(colour=colour) for name, colour in (colours or {}).items()}


def panel_style(style: Style, index: int, *, recolour: bool) -> Style:
    """For a scheme's curve from one of several panels that share an Axes. The colour tells the scheme, if it must."""
    marker, dashes = _PANEL_MARKERS[index % len(_PANEL_MARKERS)], _PANEL_DASHES[index % len(_PANEL_DASHES)]
    return Style(_PANEL_COLOURS[index % len(_PANEL_COLOURS)] if recolour else style.colour, marker, 4.4, dashes)
