"""Reading links whose sizes differ: several Eves, arrays at the Eves, or helpers with antennas of their own.

With up to five axes, shapes say too little about their order. So unless the user names a network's axes, these come
only as plain arrays, in the documented layout or in its exact reverse.
"""

from collections.abc import Mapping

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError
from hjdist._radio.files.formats.stored import Stored, shape_text
from hjdist._radio.files.readings import AXES, Axes
from hjdist._radio.model.channels import HELPER_LINKS, LINKS, Channels
from hjdist._radio.model.scenario import MAX_ANTENNAS, MAX_EVES, MAX_HELPERS

ORDERS = AXES, AXES[::-1]
LAYOUT = (
    "With several Eves, relay_eve is draws×M×N and helper_eve draws×K×M×Nh. With arrays at the Eves they are "
    "draws×M×Ne×N and draws×K×M×Ne×Nh. The helpers' other links are draws×K×Nh. A radius lacks its link's last axis. "
    "For another order, name helper_eve's axes, as in channel_axes=eves,eve_antennas,antennas,helpers,draws."
)


def network_in(stored: Mapping[str, Stored], order: Axes) -> Channels | None:
    """The channels, if the arrays are in this order and have a further Eve's antenna, or Nh other than N."""
    if order not in ORDERS or any(each.cell_axes or each.stated_axes or each.from_parts for each in stored.values()):
        return None
    # MATLAB drops a last axis of length 1, so the Eves' axes may be more than relay_eve shows.
    for eve_axes in range(3):
        try:
            channels = Channels(**_arrays(stored, order, eve_axes))  # type: ignore[arg-type]
        except HjdistError:
            continue
        sizes = channels.antennas, channels.helper_antennas, channels.eve_antennas
        allowed = min(sizes) > 0 and max(sizes) <= MAX_ANTENNAS and channels.eves <= MAX_EVES
        differs = channels.relay_eve.ndim > 2 or (channels.helpers and channels.helper_antennas != channels.antennas)
        if allowed and differs and len(channels) and channels.helpers <= MAX_HELPERS:
            return channels
    return None


def has_eve_axes(stored: Mapping[str, Stored]) -> bool:
    """Whether relay_eve has more axes than relay_bob, and than any reading with one Eve could use."""
    return len(stored["relay_eve"].long_shape) > max(2, len(stored["relay_bob"].long_shape))


def shapes_text(stored: Mapping[str, Stored]) -> str:
    return ", ".join(f"{each.name} is {shape_text(each.values.shape)}" for each in stored.values())


def _arrays(stored: Mapping[str, Stored], order: Axes, eve_axes: int) -> dict[str, Array]:
    arrays = {}
    for target, array in stored.items():
        axes = 1 + ("helper" in target) + eve_axes * target.endswith("eve") + (target in LINKS)
        values = array.values
        if array.matlab and axes == 1:
            values = values.reshape(-1) if len(array.long_shape) <= 1 else values
        elif array.matlab:
            values = values.reshape(*values.shape, *[1] * (axes - values.ndim))
        arrays[target] = values if order == AXES else values.T
    relay, eve = arrays["alice_relay"], arrays["relay_eve"]
    if relay.ndim == 2 and not any(arrays[link].size for link in HELPER_LINKS):
        antennas = arrays["alice_helper"].shape[-1] if stored["alice_helper"].values.ndim == 3 else 0
        for link in HELPER_LINKS:
            ends = eve.shape[1:-1] if link == "helper_eve" else ()
            arrays[link] = np.zeros((len(relay), 0, *ends, antennas or relay.shape[1]))
    for radius in (target for target in arrays if target not in LINKS):
        values, shape = arrays[radius].real, arrays[radius.removeprefix("eps_")].shape[:-1]
        arrays[radius] = np.full(shape, values.sum()) if values.size == 1 or 0 in shape else values
    return arrays
