"""Reading a channel file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hjdist._base.errors import HjdistError
from hjdist._radio.files.axes import choose_reading, parse_axes
from hjdist._radio.files.formats.contents import Contents
from hjdist._radio.files.formats.opening import open_contents
from hjdist._radio.files.formats.stored import Stored
from hjdist._radio.files.names import RADII, find_variables, parent, parse_names
from hjdist._radio.files.settings import carried_settings
from hjdist._radio.files.writing import CHANNEL_AXES
from hjdist._radio.model.channels import Channels

# A bare N is left out: it is as often the number of trials.
_ANTENNA_COUNTS = ("antennas", "Nt", "N_t")


def read_channels(
    path: Path, *, axes: str | None = None, names: Sequence[str] = (), antennas: int | None = None
) -> Channels:
    """The channels in a .npz or .mat file.

    `axes` and `names` are the settings channel_axes and channel_names. `antennas` is N where the user has stated it,
    and only chooses between readings that the shapes leave open.
    """
    order = None if axes is None else parse_axes(axes)
    chosen = parse_names(names)
    with open_contents(path) as contents:
        variables = find_variables(contents, chosen)
        if order is None and (marked := contents.text(CHANNEL_AXES)) is not None:
            order = parse_axes(marked)
        stored = {target: contents.load(name) for target, name in variables.items()}
        for target, array in stored.items():
            _check_finite(array)
            if target in RADII:
                _check_radius(array)
        reading = choose_reading(stored, order, _stated_antennas(contents, variables["alice_relay"], antennas))
        settings = carried_settings(contents)
    arrays = reading.arrays(stored)
    arrays = {target: array.real if target in RADII else array for target, array in arrays.items()}
    return Channels(**arrays, settings=settings)


def _stated_antennas(contents: Contents, link_name: str, antennas: int | None) -> Iterator[complex | None]:
    for place in dict.fromkeys((parent(link_name), "")):
        yield from (contents.scalar(place + name) for name in _ANTENNA_COUNTS)
    yield antennas


def _check_finite(array: Stored) -> None:
    # A finite sum clears every entry in one pass, with no temporary array.
    with np.errstate(all="ignore"):
        if np.isfinite(array.values.sum()):
            return
    if (wrong := ~np.isfinite(array.values)).any():
        raise HjdistError(f"{array.first(wrong)}. Correct it, or remove that draw from every array.")


def _check_radius(array: Stored) -> None:
    if (wrong := (array.values.real < 0) | (array.values.imag != 0)).any():
        raise HjdistError(f"{array.first(wrong)}. A squared radius must be real and at least 0.")
