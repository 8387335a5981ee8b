"""How each scheme looks in a figure."""

import zlib
from collections.abc import Iterable

from hjdist._campaign.outline import DASH_DOT, DASH_DOT_DOT, DASHED, DOTTED, LONG_DASH, SOLID, SchemeOutline, Style
from hjdist._campaign.parsing.plot import Choices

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
_VARIANT_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_VARIANT_MARKERS = "os^Dvx<p"
VARIANT_DASHES = (SOLID, DASHED, DOTTED, DASH_DOT, LONG_DASH, DASH_DOT_DOT)
_CHOSEN_MARKER_SIZE = 4.2


def styles(schemes: Iterable[SchemeOutline], choices: Choices | None = None) -> dict[str, Style]:
    """A user's scheme gets its style from its label, so it keeps it from run to run unless another has taken it."""
    given = {scheme.label: scheme.style for scheme in schemes}
    found = {label: style for label, style in given.items() if style}
    for count, name in enumerate(sorted(set(given) - set(found))):
        start = zlib.crc32(name.encode(errors="replace")) % len(_OWN)
        lap = count // len(_OWN)
        # Once all are taken, the colours come round again with other markers.
        free = [style._replace(marker=_OWN[(i + lap) % len(_OWN)].marker) for i, style in enumerate(_OWN)]
        found[name] = next((s for s in free[start:] + free[:start] if s not in found.values()), free[start])
    choices = choices or Choices()
    for name, colour in choices.colours.items():
        found[name] = found[name]._replace(colour=colour)
    for name, marker in choices.markers.items():
        found[name] = found[name]._replace(marker=marker, size=_CHOSEN_MARKER_SIZE)
    for name, dashes in choices.linestyles.items():
        found[name] = found[name]._replace(dashes=dashes)
    return found


def variant_style(style: Style, index: int, count: int, choices: Choices, *, is_alone: bool) -> Style:
    """For one of a scheme's `count` curves in a panel. The line style tells them apart.

    The colour and the marker tell the scheme, unless it is alone, or the line styles are taken or too few.
    """
    if not choices.linestyles:
        style = style._replace(dashes=VARIANT_DASHES[index % len(VARIANT_DASHES)])
    if choices.linestyles or count > len(VARIANT_DASHES) or (is_alone and not choices.markers):
        style = style._replace(marker=_VARIANT_MARKERS[index % len(_VARIANT_MARKERS)], size=_CHOSEN_MARKER_SIZE)
    if is_alone and not choices.colours:
        style = style._replace(colour=_VARIANT_COLOURS[index % len(_VARIANT_COLOURS)])
    return style
