"""This module reads a channel file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hjdist._relay.files.axes import PARTS, StatedAxes, choose_reading, departures, fits, parse_axes
from hjdist._relay.files.formats.contents import Contents
from hjdist._relay.files.formats.opening import open_contents
from hjdist._relay.files.formats.stored import Stored
from hjdist._relay.files.names import (
    RADII,
    doubtful_names,
    find_variables,
    meaning_of,
    parent,
    parse_names,
    unread_radii,
)
from hjdist._relay.files.networks import (
    LAYOUT,
    ORDERS,
    has_eve_axes,
    names_network_axes,
    network_in,
    read_named_axes,
    shapes_text,
)
from hjdist._relay.files.parts import has_parts, joined, sliced, split_slice, stacked
from hjdist._relay.files.readings import AXES, Axes, FileReading
from hjdist._relay.files.writing import CHANNEL_AXES, SETTINGS_VARIABLE
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, Channels
from hjdist._relay.system.scenario import settings_from_json
from hjdist._util.errors import HjdistError, warn

# A bare N is left out: it is as often the number of trials.
_ANTENNA_COUNTS = ("antennas", "Nt", "N_t")
_SHARED_LINK = (
    "If instead a link is the same for all draws, give it an entry of its own, "
    "as in channel_axes=draws,helpers,antennas,helper_bob=helpers,antennas."
)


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

    `axes` and `names` are the settings channel_axes and channel_names. `antennas` is N where the user has stated it,
    and only chooses between readings that the shapes leave open, as does `helper_antennas`. With `helpers` at 0, their
    links may be absent.
    """
    stated = {} if axes is None else parse_axes(axes)
    chosen = parse_names(names)
    with open_contents(path) as contents:
        variables = find_variables(contents, chosen, no_helpers=helpers == 0)
        if "" not in stated and (marked := contents.text(CHANNEL_AXES)) is not None:
            stated = parse_axes(marked) | stated
        stored = {target: _load(contents, target, found) for target, found in variables.items()}
        for link in HELPER_LINKS:
            stored.setdefault(link, Stored(link, np.zeros((0, 0)), contents.matlab, 0, link))
        order = (stated[""].order or None) if "" in stated else None
        stored = _as_stated(stored, stated)
        settings = carried_settings(contents)
        counts = _stated_antennas(contents, variables["alice_relay"][0], antennas)
        channels, doubts = _chosen_channels(stored, order, counts, helper_antennas)
        doubts += doubtful_names(variables, chosen)
        if unread := ", ".join(unread_radii(contents, variables)):
            doubts.append(f"no radius is read from {unread}. To use one, name it with channel_names.")
    for doubt in doubts:
        warn(f"{path}: {doubt}")
    return replace(channels, settings=settings)


def carried_settings(contents: Contents) -> dict[str, Any]:
    """Return the settings that a file of ours carries, and none for another file."""
    text = contents.text(SETTINGS_VARIABLE)
    return {} if text is None else settings_from_json(text)


class _Networks(NamedTuple):
    """These are a file's readings as a network: with several Eves, or with helpers' arrays of another size."""

    by_order: dict[Axes, Channels]
    names_vouch: bool  # it is a .npz with our names, in our layout
    order_is_known: bool

    @property
    def only(self) -> Channels | None:
        return next(iter(self.by_order.values())) if len(self.by_order) == 1 else None


def _chosen_channels(
    stored: dict[str, Stored], order: Axes | None, antennas: Iterable[complex | None], helper_antennas: int | None
) -> tuple[Channels, list[str]]:
    """Return the channels and any doubts.

    Shapes that the first release read as equal arrays and one Eve keep that reading.
    """
    if names_network_axes(stored, order):
        return read_named_axes(stored, order), []
    networks = _networks(stored, order, helper_antennas)
    if network := _certain_network(networks, stored, order, helper_antennas):
        return network, []
    fitted, doubts = _fitted(stored, order)
    needs_shared_link = not fits(stored, order) and fits(fitted, order)
    if networks.by_order and needs_shared_link:
        return _network_over_shared_link(networks, stored), []
    try:
        reading = choose_reading(fitted, order, antennas)
    except HjdistError as error:
        return _network_or_refusal(networks, stored, error, one_eve_fits=fits(fitted, order)), []
    doubts += _rival_network(networks, reading)
    doubts += departures(fitted, reading, order)
    return _one_eve_channels(reading, fitted), doubts


def _has_our_names(stored: Mapping[str, Stored]) -> bool:
    return all(stored[link].name == link for link in LINKS)


def _networks(stored: Mapping[str, Stored], order: Axes | None, helper_antennas: int | None) -> _Networks:
    """Return the networks that fit the shapes, narrowed by the file's names and by a stated Nh."""
    found = {each: network for each in ([order] if order else ORDERS) if (network := network_in(stored, each))}
    names_vouch = AXES in found and _has_our_names(stored) and not stored["alice_relay"].matlab
    if names_vouch:
        found = {AXES: found[AXES]}
    as_stated = {each: network for each, network in found.items() if network.helper_antennas == helper_antennas}
    return _Networks(as_stated or found, names_vouch, order_is_known=names_vouch or bool(order))


def _certain_network(
    networks: _Networks, stored: Mapping[str, Stored], order: Axes | None, helper_antennas: int | None
) -> Channels | None:
    """Return the network, where the user or the file has said enough to rule out one Eve and equal arrays."""
    network = networks.only
    if network is None:
        return None
    has_stated_size = network.helper_antennas == helper_antennas
    has_stated_layout = bool(order) and _has_our_names(stored)
    shows_eves = networks.order_is_known and network.relay_eve.ndim > 2
    return network if has_stated_size or has_stated_layout or shows_eves else None


def _network_over_shared_link(networks: _Networks, stored: Mapping[str, Stored]) -> Channels:
    """Return the network, where one Eve and equal arrays would fit only with a link repeated for all draws."""
    if networks.only and networks.order_is_known:
        return networks.only
    raise _order_needed(stored, networks.by_order, _SHARED_LINK)


def _network_or_refusal(
    networks: _Networks, stored: Mapping[str, Stored], refusal: HjdistError, *, one_eve_fits: bool
) -> Channels:
    """Return the network, where `refusal` says why no reading with one Eve and equal arrays could be chosen."""
    if networks.only and (networks.order_is_known or not one_eve_fits):
        return networks.only
    if len(networks.by_order) > 1:
        raise _order_needed(stored, networks.by_order) from None
    if has_eve_axes(stored):
        raise HjdistError(f"the arrays do not match: {shapes_text(stored)}. {LAYOUT}") from None
    raise refusal


def _rival_network(networks: _Networks, reading: FileReading) -> list[str]:
    """Return a sentence on a network that is as likely as the reading that was chosen."""
    network = networks.only
    if network is None or not networks.order_is_known:
        return []
    if networks.names_vouch or (len(network) > 1 and network.helpers > 1):
        return [f"it is read as {reading.sizes}. For {network}, set helper_antennas={network.helper_antennas}."]
    return []


def _one_eve_channels(reading: FileReading, stored: Mapping[str, Stored]) -> Channels:
    arrays = {target: array.real if target in RADII else array for target, array in reading.arrays(stored).items()}
    return Channels(**arrays, settings={})


def _order_needed(stored: Mapping[str, Stored], found: Mapping[Axes, Channels], otherwise: str = "") -> HjdistError:
    ways = "".join(f"\n  --set channel_axes={','.join(each)}  for {one}" for each, one in found.items())
    return HjdistError(
        f"{shapes_text(stored)}, which can be read in two ways. Give the order:{ways}\n{otherwise}".strip()
    )


def _load(contents: Contents, target: str, variables: Sequence[str]) -> Stored:
    arrays = []
    for text in variables:
        name, subscripts = (text, "") if text in contents.top_names else split_slice(text)
        array = sliced(contents.load(name), subscripts) if subscripts else contents.load(name)
        _check_finite(array)
        if target in RADII:
            _check_radius(array)
        arrays.append(array)
    return arrays[0] if len(arrays) == 1 else stacked(arrays)


def _as_stated(stored: Mapping[str, Stored], stated: Mapping[str, StatedAxes]) -> dict[str, Stored]:
    """Return the arrays, each with what channel_axes says of it."""
    own: dict[str, StatedAxes] = {}
    for name in filter(None, stated):
        targets = [target for target, array in stored.items() if split_slice(array.name)[0] == name]
        if not targets and meaning_of(name) not in stored:
            raise HjdistError(
                f"channel_axes gives an order for {name}, which is not read. Use one of {', '.join(stored)}."
            )
        own |= dict.fromkeys(targets or [str(meaning_of(name))], stated[name])
    result = {}
    for target, array in stored.items():
        if target in own:
            order, in_parts = own[target]
        else:
            order = ()
            in_parts = "" in stated and stated[""].in_parts and target in LINKS and array.values.size > 0
        repeats = (bool(order) and "draws" not in order) or (target in RADII and array.by_helper)
        result[target] = replace(joined(array) if in_parts else array, stated_axes=order or None, may_repeat=repeats)
    return result


def _fitted(stored: dict[str, Stored], order: Axes | None) -> tuple[dict[str, Stored], list[str]]:
    """Return the arrays as they are if any reading fits, and else in the plainest way that fits, with its doubts."""
    ways: list[tuple[dict[str, Stored], list[str]]] = [(stored, [])]
    links = {link: stored[link] for link in LINKS if stored[link].values.size}
    if all(map(has_parts, links.values())):
        doubt = f"the last axes are read as real and imaginary parts. If that is right, end channel_axes in '{PARTS}'."
        ways.append((stored | {link: joined(array) for link, array in links.items()}, [doubt]))
    ways += [(way | {link: replace(way[link], may_repeat=True) for link in links}, doubts) for way, doubts in ways]
    return next((way for way in ways if fits(way[0], order)), ways[0])


def _stated_antennas(contents: Contents, link_name: str, antennas: int | None) -> Iterator[complex | None]:
    for place in dict.fromkeys((parent(split_slice(link_name)[0]), "")):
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
