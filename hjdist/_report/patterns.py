"""A design's patterns as polar plots, at the width of one column of a paper."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hjdist._campaign.outline import Patterns
from hjdist._report.figures import saved
from hjdist._report.labels import without_maths
from hjdist._report.styles import WIDTH_INCHES, paper_style, warn_of_missing_glyphs

_RANGE_DB = 40
_LOOKS = (("#000000", "-"), ("#777777", ":"), ("#882255", "-"))


def render_patterns(patterns: Patterns, title: str, suffix: str) -> bytes:
    warn_of_missing_glyphs(texts := [without_maths(title, 200)])
    with paper_style(texts):
        return saved(draw_patterns(patterns, title), title, [suffix])[suffix]


def draw_patterns(patterns: Patterns, title: str) -> Figure:
    """Draw a polar plot for each transmitter.

    Panels of one kind share their scale, which spans 40 dB. Anything fainter is at the centre.
    """
    columns = min(len(patterns.panels), 2)
    rows = -(-len(patterns.panels) // columns)
    figure = Figure(figsize=(WIDTH_INCHES, 1.1 + rows * (1.7 if columns == 2 else 2.6)))
    FigureCanvasAgg(figure)
    figure.set_layout_engine("constrained", hspace=0.08)
    peaks: dict[tuple[str, ...], float] = {}
    for panel in patterns.panels:
        peak = max(*(each.max() for each in panel.levels.values()), *(each.level for each in panel.bearings))
        peaks[tuple(panel.levels)] = max(peak, peaks.get(tuple(panel.levels), -np.inf))
    names = list(dict.fromkeys(name for panel in patterns.panels for name in panel.levels))
    keys: dict[str, Line2D] = {}
    for index, panel in enumerate(patterns.panels):
        axes = figure.add_subplot(rows, columns, index + 1, projection="polar")
        silent = all(each.max() <= patterns.silence for each in panel.levels.values())
        top = 10 * np.ceil(peaks[tuple(panel.levels)] / 10) + 0.0  # never −0
        bottom = top - _RANGE_DB
        for name, levels in panel.levels.items():
            colour, dashes = _LOOKS[names.index(name) % len(_LOOKS)]
            shown = np.full(len(levels), bottom) if silent else np.maximum(levels, bottom)
            (keys[name],) = axes.plot(panel.angles, shown, color=colour, linestyle=dashes)
        kinds = list(dict.fromkeys(bearing.name for bearing in panel.bearings))
        for bearing in panel.bearings:
            # Their dashes and dots differ, so that both show where two bearings coincide.
            place = kinds.index(bearing.name)
            look: dict[str, Any] = {
                "color": bearing.colour,
                "linestyle": (3 * place, (3, 3)),
                "marker": "os"[place % 2],
            }
            radii = [bottom, bottom if silent else max(bearing.level, bottom), top]
            (keys[bearing.name],) = axes.plot([bearing.angle] * 3, radii, markevery=[1], markersize=4 - place, **look)
        axes.set_ylim(bottom, top)
        rings = top - np.arange(30, -1, -10)
        labels = [f"{ring:g}".replace("-", "−") if ring in (top, top - 20) and not silent else "" for ring in rings]
        axes.set_yticks(rings, labels, fontsize=6.5, color="#555555")
        axes.set_xticks(
            np.radians(range(0, 360, 30)), [f"{a}°" * (a in (0, 90, 270)) for a in range(0, 360, 30)], fontsize=7
        )
        axes.tick_params(axis="x", pad=-2)
        axes.set_rlabel_position(135)  # type: ignore[attr-defined]
        is_faint = all(each.max() <= bottom for each in panel.levels.values())
        axes.set_title(f"{panel.title} ({'silent' if silent else 'under the scale' if is_faint else patterns.unit})")
    legend = figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False)
    legend.set_title("\n".join(without_maths(line, 200) for line in textwrap.wrap(title, 66)))
    figure.supxlabel(textwrap.fill(patterns.caption, 74), fontsize=7)
    return figure
