"""This module reads links whose sizes differ: several Eves, arrays at the Eves, or helpers with antennas of their own.

With up to five axes, shapes say too little about their order. So a network comes as plain arrays, in the documented
layout or in its exact reverse, unless the user names every axis in channel_axes. Then any order will do.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from hjdist._relay.files.formats.stored import Stored, shape_text
from hjdist._relay.files.readings import AXES, EVE_AXES, NETWORK_AXES, Axes
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS, Channels
from hjdist._relay.system.scenario import MAX_ANTENNAS, MAX_EVES, MAX_HELPERS
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

ORDERS = AXES, AXES[::-1]
LAYOUT = (
    "With several Eves, relay_eve is draws×M×N and helper_eve draws×K×M×Nh. With arrays at the Eves they are "
    "draws×M×Ne×N and draws×K×M×Ne×Nh. The helpers' other links are draws×K×Nh. "
    "An eps_ array lacks its link's last axis. "
    "For another order, name helper_eve's axes, as in channel_axes=eves,eve_antennas,antennas,helpers,draws."
)
_DOCUMENTED: Axes = ("draws", "helpers", *EVE_AXES, "antennas")
_WITH_EVES = {AXES: _DOCUMENTED, AXES[::-1]: _DOCUMENTED[::-1]}
_LIMITS = dict.fromkeys(("antennas", "helper_antennas", "eve_antennas"), MAX_ANTENNAS) | {
    "helpers": MAX_HELPERS,
    "eves": MAX_EVES,
}
_Sizes = dict[str, int]  # the length of each axis, with helper_antennas apart from the relay's antennas


def network_in(stored: Mapping[str, Stored], order: Axes) -> Channels | None:
    """Return the channels, if the arrays are in this order and have a further Eve's antenna, or Nh other than N."""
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
    """Say whether relay_eve has more axes than relay_bob, and than any reading with one Eve could use."""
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


def names_network_axes(stored: Mapping[str, Stored], order: Axes | None) -> bool:
    orders = [order, *(array.stated_axes for array in stored.values())]
    return any(axis in NETWORK_AXES for each in orders for axis in each or ())


def read_named_axes(stored: Mapping[str, Stored], order: Axes | None) -> Channels:
    """Return the channels, where each array has its own stated order or else follows `order`."""
    if empty := [link for link in RELAY_LINKS if not stored[link].values.size]:
        raise HjdistError(f"{stored[empty[0]].name} is empty. It needs at least one draw and one antenna.")
    has_helpers = any(stored[link].values.size for link in HELPER_LINKS)
    shaped = {
        target: array
        for target, array in stored.items()
        if (has_helpers or "helper" not in target) and (target in LINKS or array.values.size != 1)
    }
    axes = {target: _axes_of(target, stored, order) for target in shaped}
    sizes = _agreed_sizes(shaped, axes)
    if not has_helpers:
        sizes |= {"helpers": 0, "helper_antennas": sizes["antennas"]}
    for axis, most in _LIMITS.items():
        if sizes[axis] > most:
            raise HjdistError(
                f"the arrays read as {sizes[axis]:,} {axis}, and the limit is {most:,}. Check channel_axes."
            )
    arrays = {target: _arranged(target, array, axes.get(target, ()), sizes) for target, array in stored.items()}
    return Channels(**arrays, settings={})


def _network_axes(target: str, order: Axes = _DOCUMENTED) -> Axes:
    """Return the axes that this link or radius has, in this order."""
    is_helpers = "helper" in target
    has = {"helpers": is_helpers, "antennas": target in LINKS} | dict.fromkeys(EVE_AXES, target.endswith("eve"))
    antennas = "helper_antennas" if is_helpers else "antennas"
    axes = [axis.removeprefix("helper_") for axis in order]
    return tuple(antennas if axis == "antennas" else axis for axis in axes if has.get(axis, True))


def _axes_of(target: str, stored: Mapping[str, Stored], order: Axes | None) -> Axes:
    array = stored[target]
    general = _WITH_EVES.get(order, order) if order else None
    stated = array.stated_axes or general
    if stated is None:
        raise HjdistError(
            f"channel_axes gives no order for {array.name}. Begin it with the order of all the other arrays, "
            "such as antennas,eves,helpers,draws."
        )
    axes = _network_axes(target, stated)
    link = stored[target.removeprefix("eps_")]
    if not array.stated_axes and link.stated_axes:
        as_link = _network_axes(target, link.stated_axes)
        if as_link != tuple(axis for axis in axes if axis in as_link):
            raise HjdistError(
                f"{link.name} has an order of its own, so that of its radius {array.name} is unclear. "
                f"Add it to channel_axes, as in {target}={','.join(as_link)}."
            )
    return ("helpers", *(axis for axis in axes if axis != "helpers")) if array.by_helper else axes


def _agreed_sizes(stored: Mapping[str, Stored], axes: Mapping[str, Axes]) -> _Sizes:
    """Return the sizes that fit every array. Of several, those win under which the most arrays have all their axes."""
    agreed: list[_Sizes] = [{}]
    for target, array in stored.items():
        joined = [
            sizes | own
            for sizes in agreed
            for own in _possible_sizes(target, array, axes[target])
            if all(sizes.get(axis, size) == size for axis, size in own.items())
        ]
        if not joined:
            raise HjdistError(
                f"the arrays do not match channel_axes at {array.name}: {_as_read(stored, axes)}. Correct the order, "
                f"or give that array its own, as in {target}={','.join(_network_axes(target))}."
            )
        agreed = joined
    literal = [sum(_is_literal(stored[target], axes[target], sizes) for target in stored) for sizes in agreed]
    if literal.count(max(literal)) > 1:
        raise HjdistError(
            f"{_as_read(stored, axes)}, which can be read in more than one way. "
            "Leave the axes of length 1 out of channel_axes."
        )
    return {"draws": 1} | agreed[literal.index(max(literal))]


def _possible_sizes(target: str, array: Stored, axes: Axes) -> Iterator[_Sizes]:
    """An array may lack its axes of length 1. One that is the same for all draws leaves their number open."""
    ones = {axis: 1 for axis in _network_axes(target) if axis != "draws" or axis in axes}
    for long_axes in combinations(axes, len(array.long_shape)):
        yield ones | dict(zip(long_axes, array.long_shape, strict=True))


def _is_literal(array: Stored, axes: Axes, sizes: _Sizes) -> bool:
    shape = array.values.shape
    dropped = (1,) * (len(axes) - len(shape)) if array.matlab else ()
    return shape + dropped == tuple(sizes[axis] for axis in axes)


def _as_read(stored: Mapping[str, Stored], axes: Mapping[str, Axes]) -> str:
    return ", ".join(f"{array.describe()} ({'×'.join(axes[target])})" for target, array in stored.items())


def _arranged(target: str, array: Stored, axes: Axes, sizes: _Sizes) -> Array:
    """Return the array with all its axes, in the documented order."""
    wanted = _network_axes(target)
    shape = [sizes[axis] for axis in wanted]
    if 0 in shape:
        return np.zeros(shape)
    values = array.values if target in LINKS else array.values.real
    values = values.reshape([sizes[axis] for axis in axes])
    values = values.transpose([axes.index(axis) for axis in wanted if axis in axes])
    values = values.reshape([sizes[axis] if axis in axes else 1 for axis in wanted])
    return values if list(values.shape) == shape else np.broadcast_to(values, shape).copy()
