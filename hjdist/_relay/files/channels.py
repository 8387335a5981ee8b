"""Read and write channel files, and the text variables in which our files state their axes and settings."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._relay.files.axes import ALL_ARRAYS, STANDARD_AXES, Order, arrange, parse_axes
from hjdist._relay.files.formats import open_array_file
from hjdist._relay.files.names import RADII, find_names, parse_names, target_of
from hjdist._relay.files.variables import ArrayFile, Variable, parent, split_slice, stack_helpers, take_slice
from hjdist._relay.system.channels import HELPER_LINKS, RELAY_LINKS, Channels
from hjdist._relay.system.scenario import settings_from_json
from hjdist._util.array_files import write_arrays
from hjdist._util.arrays import Array, Pieces
from hjdist._util.errors import HjdistError

SETTINGS_VARIABLE = "hjdist_settings"  # it holds JSON
CHANNEL_AXES = "channel_axes"
DESIGN_AXES = "design_axes"
DRAWS_FIRST, DRAWS_LAST = "draws-first", "draws-last"
# A bare N is left out: it is as often the number of trials.
_ANTENNA_COUNTS = ("antennas", "Nt", "N_t")


def read_channels(
    path: Path,
    *,
    axes: str | None = None,
    names: Sequence[str] = (),
    antennas: int | None = None,
    helpers: int | None = None,
    helper_antennas: int | None = None,
) -> Channels:
    """Return the channels in a .npz or .mat file.

    `axes` and `names` are the settings channel_axes and channel_names. The three sizes, where the user has stated them,
    only choose between readings that the shapes leave open. With `helpers` at 0, their links may be absent.
    """
    orders = {} if axes is None else parse_axes(axes)
    chosen = parse_names(names)
    sizes = {"antennas": antennas, "helpers": helpers, "helper_antennas": helper_antennas}
    with open_array_file(path) as file:
        found = find_names(file, chosen, no_helpers=helpers == 0)
        if ALL_ARRAYS not in orders and (in_file := file.text(CHANNEL_AXES)) is not None:
            orders = parse_axes(in_file) | orders
        variables = {target: _load(file, target, each) for target, each in found.items()}
        for link in HELPER_LINKS:
            variables.setdefault(link, Variable(link, np.zeros((0, 0)), file.matlab, 0, link))
        hints: list[tuple[str, list[complex]]] = [(name, [size]) for name, size in sizes.items() if size is not None]
        hints.append(("antennas", _antenna_counts(file, found["alice_relay"][0])))
        arrays = arrange(variables, _by_target(orders, variables), hints)
        return Channels(**arrays, settings=carried_settings(file))


def write_channels(path: Path, channels: Channels, *, mat_version: str = "7") -> None:
    write_arrays(path, marked(channels.arrays(), channels.settings), mat_version=mat_version)


def marked(
    arrays: Mapping[str, Array | Pieces], settings: Mapping[str, Any] | None = None
) -> dict[str, Array | Pieces]:
    """Add the text variables with which any channels or designs among the arrays are read back with no option."""
    marks = {SETTINGS_VARIABLE: np.array(json.dumps(dict(settings)))} if settings else {}
    if "alice_relay" in arrays:
        marks[CHANNEL_AXES] = np.array(",".join(STANDARD_AXES))
    if "W" in arrays:
        marks[DESIGN_AXES] = np.array(DRAWS_FIRST)
    return {**arrays, **marks}


def carried_settings(file: ArrayFile) -> dict[str, Any]:
    """Return the settings that a file of ours carries, and none for another file."""
    text = file.text(SETTINGS_VARIABLE)
    return {} if text is None else settings_from_json(text)


def _load(file: ArrayFile, target: str, names: Sequence[str]) -> Variable:
    """Load a link or a radius from one variable, or from one for each helper, and check its numbers."""
    variables = []
    for text in names:
        name, subscripts = (text, "") if text in file.names else split_slice(text)
        variable = take_slice(file.load(name), subscripts) if subscripts else file.load(name)
        if target in RELAY_LINKS and not variable.values.size:
            raise HjdistError(f"{variable.name} is empty. It needs at least one draw and one antenna.")
        _check_finite(variable)
        if target in RADII:
            _check_radius(variable)
        variables.append(variable)
    return variables[0] if len(variables) == 1 else stack_helpers(variables)


def _by_target(orders: Mapping[str, Order], variables: Mapping[str, Variable]) -> dict[str, Order]:
    """Key the entries of channel_axes by our names, whether they use those or the file's."""
    stated: dict[str, Order] = {}
    for name, order in orders.items():
        targets = [target for target, variable in variables.items() if split_slice(variable.name)[0] == name]
        if name != ALL_ARRAYS and not targets and target_of(name) not in variables:
            raise HjdistError(
                f"channel_axes gives an order for {name}, which is not read. Use one of {', '.join(variables)}."
            )
        stated |= dict.fromkeys(targets or [target_of(name) or ALL_ARRAYS], order)
    return stated


def _antenna_counts(file: ArrayFile, link_name: str) -> list[complex]:
    """Return the values that the file gives for N, beside this link or outside all structs."""
    places = {parent(split_slice(link_name)[0]), ""}
    counts = [file.scalar(place + name) for place in places for name in _ANTENNA_COUNTS]
    return [count for count in counts if count is not None]


def _check_finite(variable: Variable) -> None:
    # A finite sum clears every entry in one pass, with no temporary array.
    with np.errstate(all="ignore"):
        if np.isfinite(variable.values.sum()):
            return
    if (wrong := ~np.isfinite(variable.values)).any():
        raise HjdistError(f"{variable.describe_first(wrong)}. Correct it, or remove that draw from every array.")


def _check_radius(variable: Variable) -> None:
    if (wrong := (variable.values.real < 0) | (variable.values.imag != 0)).any():
        raise HjdistError(f"{variable.describe_first(wrong)}. A squared radius must be real and at least 0.")
