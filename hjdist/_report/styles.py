"""How figures look: the style of a paper, its fonts, and each scheme's colour, marker and line."""

import itertools
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

import matplotlib.style
from matplotlib import cbook, font_manager
from matplotlib.markers import MarkerStyle

from hjdist._campaign.outline import DASH_DOT, DASH_DOT_DOT, DASHED, DOTTED, LONG_DASH, SOLID, SchemeOutline, Style
from hjdist._campaign.parsing.plot import Choices
from hjdist._util.errors import shortened, warn

# For users' schemes, the strongest first. The colours are from the palettes of Okabe and Ito and of Paul Tol.
_OWN = (
    Style("#B2182B", "o", 4.6, SOLID),
    Style("#0072B2", "s", 4.0, DASHED),
    Style("#009E73", "^", 4.4, DASH_DOT),
    Style("#AA4499", "d", 4.2, DOTTED),
    Style("#E69F00", "v", 4.4, LONG_DASH),
    Style("#000000", "P", 4.6, DASH_DOT_DOT),
    Style("#56B4E9", "X", 4.6, (2, 1)),
    Style("#777777", ">", 4.2, (6, 1, 2, 1)),
    Style("#663333", "*", 5.6, (3, 3)),
    Style("#44AA99", "H", 4.4, (2, 1, 2, 3)),
    Style("#997700", "8", 4.4, (6, 4)),
)
_FIRST_WEIGHT = 1.5
FILLS = ("none", "full", "left", "bottom", "right", "top")
_VARIANT_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_VARIANT_MARKERS = "os^Dvx<p"
VARIANT_DASHES = (SOLID, DASHED, DOTTED, DASH_DOT, LONG_DASH, DASH_DOT_DOT)
_CHOSEN_MARKER_SIZE = 4.2
WIDTH_INCHES = 3.5
# Matplotlib has one style and one parser of mathematical text for the whole process.
DRAWING = threading.RLock()
_FAMILIES = ["STIXGeneral", "DejaVu Sans"]


def styles(schemes: Iterable[SchemeOutline], choices: Choices | None = None) -> dict[str, Style]:
    """The style of each scheme, by label.

    A built-in scheme has its own. The others take the strongest that are left, in order. The first is the boldest.
    """
    given = {scheme.label: scheme.style for scheme in schemes}
    built_in = list(filter(None, given.values()))
    free = _free_styles(built_in)
    found = {label: style or next(free) for label, style in given.items()}
    first = next(iter(found))
    found[first] = found[first]._replace(weight=_FIRST_WEIGHT)
    choices = choices or Choices()
    for name, colour in choices.colours.items():
        found[name] = found[name]._replace(colour=colour)
    for name, marker in choices.markers.items():
        found[name] = found[name]._replace(marker=marker, size=_CHOSEN_MARKER_SIZE)
    for name, dashes in choices.linestyles.items():
        found[name] = found[name]._replace(dashes=dashes)
    return found


def _free_styles(taken: Sequence[Style]) -> Iterator[Style]:
    """Styles whose colours and markers are not taken. Once all are used, the colours come round with other markers."""
    colours = [style for style in _OWN if style.colour not in {other.colour for other in taken}]
    markers = [style for style in _OWN if style.marker not in {other.marker for other in taken}]
    for lap in itertools.count():
        for index, style in enumerate(colours):
            marked = markers[(index + lap) % len(markers)]
            yield style._replace(marker=marked.marker, size=marked.size)


def variant_style(style: Style, index: int, count: int, choices: Choices, drawn: Sequence[Style]) -> Style:
    """The style of one of a scheme's `count` curves in a panel. `drawn` holds the styles of the panel's schemes.

    The line style tells the curves apart. Where `plot.linestyles` has taken that, the marker's filling or shape does.
    A scheme that is alone lends them its colour and marker too.
    """
    is_alone = len(drawn) == 1
    marked = style._replace(marker=_VARIANT_MARKERS[index % len(_VARIANT_MARKERS)], size=_CHOSEN_MARKER_SIZE)
    if not choices.linestyles:
        style = marked if count > len(VARIANT_DASHES) or (is_alone and not choices.markers) else style
        style = style._replace(dashes=VARIANT_DASHES[index % len(VARIANT_DASHES)])
    elif _varies_filling(choices, drawn) and count <= len(FILLS):
        style = style._replace(marker=style.marker or "o", fill=FILLS[index])
    else:
        style = marked
    if is_alone and not choices.colours:
        style = style._replace(colour=_VARIANT_COLOURS[index % len(_VARIANT_COLOURS)], weight=1.0)
    return style


def scheme_key_style(style: Style, choices: Choices, drawn: Sequence[Style]) -> Style:
    """What all of a scheme's curves in a panel share, for its entry in the legend."""
    if not choices.linestyles:
        return style._replace(dashes=SOLID)
    return style if _varies_filling(choices, drawn) else style._replace(marker="")


def _varies_filling(choices: Choices, drawn: Sequence[Style]) -> bool:
    return bool(choices.markers) and all(style.marker in MarkerStyle.filled_markers for style in drawn)


@contextmanager
def paper_style(texts: Iterable[str] = ()) -> Iterator[None]:
    """Draw in the style of a paper, with the installed fonts that these texts need.

    Matplotlib's warnings of missing glyphs are silenced, since `warn_of_missing_glyphs` names each text.
    """
    families = [family for text in texts for family in _fallbacks(text)[0]]
    fonts = {"font.family": list(dict.fromkeys(_FAMILIES + families))}
    with DRAWING, matplotlib.style.context(["default", "hjdist.journal", fonts]), warnings.catch_warnings():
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
