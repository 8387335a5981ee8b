"""Read a file of designs that were made elsewhere.

In every layout a matrix's row index comes before its column index.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._relay.files.channels import DESIGN_AXES, DRAWS_FIRST, DRAWS_LAST, carried_settings
from hjdist._relay.files.formats import open_array_file
from hjdist._relay.files.variables import ArrayFile, Variable, parent, shape_text
from hjdist._relay.system.channels import Channels
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_LAYOUTS = {DRAWS_FIRST: ("draws", "helpers", "row", "column"), DRAWS_LAST: ("row", "column", "helpers", "draws")}
_SPELLINGS = {"W": ("W",), "Q": ("Q", "Qk", "Q_k")}


def read_designs(path: Path, channels: Channels) -> tuple[Array, Array]:
    """Return W with shape (draws, N, N) and Q with shape (draws, K, Nh, Nh). Entries that are not finite are kept."""
    relay = {"draws": len(channels), "row": channels.antennas, "column": channels.antennas}
    helper = dict.fromkeys(("row", "column"), channels.helper_antennas)
    sizes = {"W": relay, "Q": {"draws": len(channels), "helpers": channels.helpers} | helper}
    with open_array_file(path) as file:
        stored = {symbol: file.load(name) for symbol, name in _find(file, channels.helpers).items()}
        if not channels.helpers and "Q" in stored and not stored["Q"].values.size:
            del stored["Q"]
        readings = {symbol: _readings(array, sizes[symbol]) for symbol, array in stored.items()}
        # Where W and Q are both plain arrays, or both in cells, either may settle the other's layout.
        alike = len({array.long_cell_axes > 0 for array in stored.values()}) == 1
        shared = [layout for layout in _LAYOUTS if alike and all(found[layout] for found in readings.values())]
        layouts = shared or list(_LAYOUTS)
        if marked := _marked_layout(file):
            # A mark that the shapes contradict settles nothing, and leaves each array to its own shape.
            layouts = [marked] if marked in layouts else list(_LAYOUTS)
        arrays = {}
        for symbol, found in readings.items():
            views = [view for layout in layouts for view in found[layout]]
            arrays[symbol] = _only(views or [view for each in found.values() for view in each], stored[symbol])
    return arrays["W"], arrays.get("Q", np.zeros(tuple(sizes["Q"].values()), complex))


def design_settings(path: Path) -> dict[str, Any]:
    """Return the settings that the designs were made with, where the file carries them."""
    with open_array_file(path) as file:
        return carried_settings(file)


def _find(file: ArrayFile, helpers: int) -> dict[str, str]:
    needed = ("W", "Q") if helpers else ("W",)
    found = {}
    for symbol, spellings in _SPELLINGS.items():
        names = [name for name in file.names if name.removeprefix(parent(name)) in spellings]
        if len(names) > 1:
            raise HjdistError(f"{symbol} could be {' or '.join(names)}. Save only the one that you mean.")
        if names:
            found[symbol] = names[0]
        elif symbol in needed:
            file.check_readable(symbol)
            raise HjdistError(
                f"found no variable {symbol}. {file.listing()} Save the relay's matrices as W and the "
                "helpers' covariances as Q, which is all zeros where they do not jam."
            )
    return found


def _marked_layout(file: ArrayFile) -> str | None:
    marked = file.text(DESIGN_AXES)
    if marked is not None and marked not in _LAYOUTS:
        raise HjdistError(f"{DESIGN_AXES} must be '{DRAWS_FIRST}' or '{DRAWS_LAST}', not '{marked}'.")
    return marked


def _readings(array: Variable, sizes: Mapping[str, int]) -> dict[str, list[Array]]:
    """Return, for each layout, the views of the array with the axes of `sizes` that it allows."""
    long = [axis for axis, size in sizes.items() if size != 1]
    outer = [axis for axis in long if axis in ("draws", "helpers")]
    found: dict[str, list[Array]] = {}
    for layout, order in _LAYOUTS.items():
        meanings = [
            (*in_cells, *(axis for axis in order if axis in long and axis not in in_cells))
            for in_cells in permutations(outer, array.long_cell_axes)
        ]
        found[layout] = [
            array.values.squeeze().transpose([*map(meaning.index, long)]).reshape(*sizes.values())
            for meaning in meanings
            if tuple(sizes[axis] for axis in meaning) == array.long_shape
        ]
    if not any(found.values()):
        first, last = (shape_text([sizes[axis] for axis in order if axis in sizes]) for order in _LAYOUTS.values())
        raise HjdistError(
            f"{array.describe()}, but these channels need {first} (draws first) or {last} (draws last). "
            "Check that the designs were made for this channel file, one for every draw."
        )
    return found


def _only(views: Sequence[Array], array: Variable) -> Array:
    if all(np.array_equal(views[0], view, equal_nan=True) for view in views[1:]):
        return np.ascontiguousarray(views[0], dtype=complex)
    mark = f"{DESIGN_AXES} = '{DRAWS_LAST}' for N×N×K×draws, or {DESIGN_AXES} = '{DRAWS_FIRST}' for draws×K×N×N"
    remedy = "Save it as one array without cells, and set" if array.long_cell_axes else "Set"
    raise HjdistError(f"{array.describe()}, which can be read in more than one way. {remedy} the variable {mark}.")
