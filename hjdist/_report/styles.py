"""How figures look: the style of a paper, its fonts, and each scheme's colour, marker and line."""

import threading
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import matplotlib.style
from matplotlib import cbook, font_manager

from hjdist._campaign.outline import DASH_DOT, DASH_DOT_DOT, DASHED, DOTTED, LONG_DASH, SOLID, SchemeOutline, Style
from hjdist._campaign.parsing.plot import Choices
from hjdist._util.errors import shortened, warn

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
WIDTH_INCHES = 3.5
# Matplotlib has one style and one parser of mathematical text for the whole process.
DRAWING = threading.RLock()
_FAMILIES = ["STIXGeneral", "DejaVu Sans"]
_PAPER: dict[str, Any] = {
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.labelsize": 9,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "figure.labelsize": 9,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 0.9,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.2,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's default, Type 3
    "savefig.dpi": 400,
}


def styles(schemes: Iterable[SchemeOutline], choices: Choices | None = None) -> dict[str, Style]:
    """The style of each scheme, by label.

    A user's scheme gets its style from its label, so it keeps it from run to run unless another has taken it.
    """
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
    """The style of one of a scheme's `count` curves in a panel, which the line style tells apart.

    The colour and the marker tell the scheme, unless it is alone, or the line styles are taken or too few.
    """
    if not choices.linestyles:
        style = style._replace(dashes=VARIANT_DASHES[index % len(VARIANT_DASHES)])
    if choices.linestyles or count > len(VARIANT_DASHES) or (is_alone and not choices.markers):
        style = style._replace(marker=_VARIANT_MARKERS[index % len(_VARIANT_MARKERS)], size=_CHOSEN_MARKER_SIZE)
    if is_alone and not choices.colours:
        style = style._replace(colour=_VARIANT_COLOURS[index % len(_VARIANT_COLOURS)])
    return style


@contextmanager
def paper_style(texts: Iterable[str] = ()) -> Iterator[None]:
    """Draw in the style of a paper, with the installed fonts that these texts need.

    Matplotlib's warnings of missing glyphs are silenced, since `warn_of_missing_glyphs` names each text.
    """
    families = [family for text in texts for family in _fallbacks(text)[0]]
    fonts = {"font.family": list(dict.fromkeys(_FAMILIES + families))}
    with DRAWING, matplotlib.style.context(["default", _PAPER | fonts]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def warn_of_missing_glyphs(texts: Iterable[str]) -> None:
    """Warn of each text with characters that no usable font has."""
    for text in dict.fromkeys(texts):
        if lacking := _fallbacks(text)[1]:
            cause = "beside TeX, only the figures' own font is used, and it lacks"
            remedy = "Leave out the TeX"
            if not cbook.is_math_text(text):
                cause = "no installed font has"
                remedy = f"Install one and delete the font list in {matplotlib.get_cachedir()}"
            warn(
                f"the figures cannot show {shortened(text)!r}: {cause} {' '.join(sorted(lacking)[:8])}. "
                f"{remedy}, or give it another name in 'plot.labels'."
            )


@cache
def _fallbacks(text: str) -> tuple[list[str], set[str]]:
    """The further families that this text needs, and the characters that even they lack."""
    lacking = {character for character in text if not character.isascii() and character.isprintable()}
    if not lacking:
        return [], lacking
    if cbook.is_math_text(text):
        return [], _lacking(lacking, _FAMILIES[0])
    # The font of last resort has a box for everything.
    regular = (font for font in font_manager.fontManager.ttflist if (font.weight, font.style) == (400, "normal"))
    installed = sorted({font.name for font in regular if "Last Resort" not in font.name})
    families = []
    for family in (*_FAMILIES, *installed):
        if lacking and (left := _lacking(lacking, family)) != lacking:
            families.append(family)
            lacking = left
    return families, lacking


def _lacking(characters: set[str], family: str) -> set[str]:
    with suppress(OSError, RuntimeError, ValueError):  # a font that is gone, or has bitmaps alone
        wanted = font_manager.FontProperties(family=[family], style="normal", weight="normal")
        font = font_manager.get_font(font_manager.findfont(wanted, fallback_to_default=False))
        return {character for character in characters if not font.get_char_index(ord(character))}
    return characters
