"""Reading a channel file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hjdist._base.errors import HjdistError, warn
from hjdist._radio.files.axes import PARTS, Stated, choose_reading, departures, fits, parse_axes
from hjdist._radio.files.formats.contents import Contents
from hjdist._radio.files.formats.opening import open_contents
from hjdist._radio.files.formats.stored import Stored
from hjdist._radio.files.names import RADII, find_variables, meaning_of, parent, parse_names, unread_radii
from hjdist._radio.files.networks import LAYOUT, ORDERS, has_eve_axes, network_in, shapes_text
from hjdist._radio.files.parts import has_parts, joined, sliced, split_slice, stacked
from hjdist._radio.files.readings import AXES, Axes
from hjdist._radio.files.settings import carried_settings
from hjdist._radio.files.writing import CHANNEL_AXES
from hjdist._radio.model.channels import HELPER_LINKS, LINKS, Channels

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
    """The channels in a .npz or .mat file.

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
        stored, settings = _as_stated(stored, stated), carried_settings(contents)
        counts = _stated_antennas(contents, variables["alice_relay"][0], antennas)
        channels, doubts = _read(stored, order, counts, helper_antennas)
        if unread := ", ".join(unread_radii(contents, variables)):
            doubts.append(f"no radius is read from {unread}. To use one, name it with channel_names.")
    for doubt in doubts:
        warn(f"{path}: {doubt}")
    return replace(channels, settings=settings)


def _read(
    stored: dict[str, Stored], order: Axes | None, antennas: Iterable[complex | None], helper_antennas: int | None
) -> tuple[Channels, list[str]]:
    """The channels and any doubts. Shapes that the first release read as equal arrays and one Eve keep that reading."""
    found = {each: channels for each in ([order] if order else ORDERS) if (channels := network_in(stored, each))}
    has_our_names = all(stored[link].name == link for link in LINKS)
    if vouched := AXES in found and has_our_names and not stored["alice_relay"].matlab:
        found = {AXES: found[AXES]}
    found = {each: one for each, one in found.items() if one.helper_antennas == helper_antennas} or found
    network, is_ordered = next(iter(found.values())) if len(found) == 1 else None, vouched or order
    if network and network.helper_antennas == helper_antennas:
        return network, []
    if network and ((order and has_our_names) or (is_ordered and network.relay_eve.ndim > 2)):
        return network, []

    fitted, doubts = _fitted(stored, order)
    if found and not fits(stored, order) and fits(fitted, order):
        # Only with a link repeated for all draws could these be equal arrays and one Eve.
        if network and is_ordered:
            return network, []
        raise _order_needed(stored, found, _SHARED_LINK)
    try:
        reading = choose_reading(fitted, order, antennas)
    except HjdistError:
        if network and (is_ordered or not fits(fitted, order)):
            return network, []
        if len(found) > 1:
            raise _order_needed(stored, found) from None
        if has_eve_axes(stored):
            raise HjdistError(f"the arrays do not match: {shapes_text(stored)}. {LAYOUT}") from None
        raise
    if network and (vouched or (order and len(network) > 1 and network.helpers > 1)):
        doubts = [
            *doubts,
            f"it is read as {reading.sizes}. For {network}, set helper_antennas={network.helper_antennas}.",
        ]
    arrays = {target: array.real if target in RADII else array for target, array in reading.arrays(fitted).items()}
    return Channels(**arrays, settings={}), [*doubts, *departures(fitted, reading, order)]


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


def _as_stated(stored: Mapping[str, Stored], stated: Mapping[str, Stated]) -> dict[str, Stored]:
    """The arrays, each with what channel_axes says of it."""
    own: dict[str, Stated] = {}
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
            order, in_parts = (), "" in stated and stated[""].in_parts and target in LINKS and array.values.size > 0
        repeats = (bool(order) and "draws" not in order) or (target in RADII and array.by_helper)
        result[target] = replace(joined(array) if in_parts else array, stated_axes=order or None, may_repeat=repeats)
    return result


def _fitted(stored: dict[str, Stored], order: Axes | None) -> tuple[dict[str, Stored], list[str]]:
    """The arrays as they are if any reading fits them, and otherwise in the plainest way that does, with its doubts."""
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
