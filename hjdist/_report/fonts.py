"""The look of a paper's figure, and fonts for the scripts that its own fonts lack."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import matplotlib.style
from matplotlib import cbook, font_manager

from hjdist._util.errors import shortened, warn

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


@contextmanager
def paper_style(texts: Iterable[str] = ()) -> Iterator[None]:
    """With whichever installed fonts these texts need. `warn_of_boxes` speaks of the rest, once and by name."""
    families = [family for text in texts for family in _fallbacks(text)[0]]
    fonts = {"font.family": list(dict.fromkeys(_FAMILIES + families))}
    with DRAWING, matplotlib.style.context(["default", _PAPER | fonts]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def warn_of_boxes(texts: Iterable[str]) -> None:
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
