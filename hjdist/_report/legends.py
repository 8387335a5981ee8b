"""Placing a figure's legend: in a free corner of a panel, above the panels, or where `plot.legend` says."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from hjdist._report.labels import wrapped

MOST_KEYS = 8  # in one column
# The places that are tried, each with the name that Bbox.anchored has for it.
_PLACES: dict[str, Any] = {
    "upper left": "NW",
    "upper right": "NE",
    "lower right": "SE",
    "lower left": "SW",
    "center right": "E",
    "center left": "W",
    "upper center": "N",
    "lower center": "S",
}
_INSET_POINTS = 4  # from the panel's frame, as the journal style has it
_CLEARANCE_POINTS = 3  # from any line, which leaves room for its markers
_ABOVE: dict[str, Any] = {"frameon": False, "borderpad": 0.1, "borderaxespad": 0.2}
_BLANK = Line2D([], [], linestyle=""), ""
Key = tuple[Any, str]  # an entry: what is drawn, and its label


class Entries(NamedTuple):
    """What a legend holds: groups of keys, such as schemes and line styles, and notes that make its title."""

    groups: Sequence[Sequence[Key]]
    notes: Sequence[str]

    @property
    def keys(self) -> list[Key]:
        return [key for group in self.groups for key in group] or [_BLANK]

    @property
    def side_by_side(self) -> list[tuple[list[Key], int]]:
        """The layout with the first group beside the others, where that suits. A layout is keys and their columns."""
        if len(self.groups) < 2 or len(self.groups[1]) < 2:
            return []
        columns = self.keys[: len(self.groups[0])], self.keys[len(self.groups[0]) :]
        rows = max(map(len, columns))
        return [([key for column in columns for key in (*column, *[_BLANK] * (rows - len(column)))], 2)]


def add_to_axes(axes: Axes, entries: Entries, place: str) -> None:
    """Add the legend to one Axes, at a place of Matplotlib's or above it."""
    layout: dict[str, Any] = {"ncols": 2, "fontsize": "small"} if len(entries.keys) > MOST_KEYS else {}
    if place == "above":
        layout |= _ABOVE | {"loc": "lower center", "bbox_to_anchor": (0.5, 1.08 if axes.get_title() else 1), "ncols": 2}
    elif place != "auto":
        layout["loc"] = place
    _legend(axes, entries.keys, "\n".join(entries.notes), **layout)


def add_to_free_place(grid: Sequence[Axes], entries: Entries) -> bool:
    """Add the legend inside a panel, if there is a place where it covers nothing. The figure must be laid out."""
    point = grid[0].figure.dpi / 72
    title = wrapped(" ".join(entries.notes), 36)
    for keys, columns in [(entries.keys, 1), *(entries.side_by_side or [(entries.keys, 2)])]:
        trial = _legend(grid[0], keys, title, loc="center", ncols=columns)
        size = trial.get_window_extent()
        trial.remove()
        for axes in grid:
            room = axes.bbox.padded(-_INSET_POINTS * point)
            if size.width > room.width or size.height > room.height:
                continue
            for place, anchor in _PLACES.items():
                if not covers(axes, size.anchored(anchor, container=room).padded(_CLEARANCE_POINTS * point)):
                    _legend(axes, keys, title, loc=place, ncols=columns).set_in_layout(False)
                    return True
    return False


def covers(axes: Axes, box: Bbox) -> bool:
    """Whether a box, in pixels, lies over any line, marker or band."""
    for line in axes.lines:
        path = line.get_transform().transform_path(line.get_path())
        if box.count_contains(path.vertices) or (line.get_linestyle() != "None" and path.intersects_bbox(box, False)):
            return True
    bands = (band.get_transform().transform_path(path) for band in axes.collections for path in band.get_paths())
    return any(np.size(band.vertices) and band.intersects_bbox(box) for band in bands)


def add_above(figure: Figure, entries: Entries) -> Legend:
    """Add the legend above the panels, in as many columns as fit."""
    keys = entries.keys
    letters = round(17 * figure.get_figwidth())
    layouts = [*entries.side_by_side, *((keys, columns) for columns in ((4, 2, 1) if len(keys) == 4 else (3, 2, 1)))]
    title = wrapped(" ".join(entries.notes), letters + 6)
    for shown, columns in layouts:
        shown = [(handle, wrapped(label, letters)) for handle, label in shown]
        legend = _legend(figure, shown, title, loc="outside upper center", ncols=columns, **_ABOVE)
        if legend.get_window_extent().width <= 0.98 * figure.bbox.width or columns == 1:
            break
        legend.remove()
    return legend


def _legend(holder: Figure | Axes, keys: Sequence[Key], title: str, **layout: Any) -> Legend:
    legend = holder.legend([handle for handle, _ in keys], ["-"] * len(keys), title=title or None, **layout)
    legend.get_title().set_fontstyle("italic")
    for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
        text.set_text(label)  # afterwards, since Matplotlib would hide one that starts with _
    return legend
