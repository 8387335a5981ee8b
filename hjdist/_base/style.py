"""How a scheme's curve is drawn."""

from typing import NamedTuple

# Lengths of dash and gap, in line widths.
SOLID = ()
DASHED = (4, 2)
DOTTED = (1, 1.5)
DASH_DOT = (5, 1.5, 1, 1.5)
LONG_DASH = (8, 2)
DASH_DOT_DOT = (4, 1, 1, 1, 1, 1)
NO_LINE = (0, 1)  # markers alone


class Style(NamedTuple):
    colour: str
    marker: str  # as Matplotlib names it
    size: float  # of the marker, in points
    dashes: tuple[float, ...]
