"""Choosing the one reading of a channel file's axes, or saying what would settle it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations

from hjdist._base.errors import HjdistError
from hjdist._radio.files.formats.stored import Stored, shape_text
from hjdist._radio.files.readings import AXES, Axes, Reading, Sizes, attempts, distinct, own_axes
from hjdist._radio.model.channels import LINKS, RELAY_LINKS
from hjdist._radio.model.scenario import MAX_ANTENNAS, MAX_HELPERS

_ORDINARY_ANTENNAS = 64
_USUAL_ORDERS = [AXES, AXES[::-1]]
_FULL_ORDERS = list(permutations(AXES))
_SHORT_ORDERS = [*permutations(AXES, 2), *permutations(AXES, 1)]
_SPELLINGS = {
    **{word: axis for axis in AXES for word in (axis, axis[:-1])},
    **{"trials": "draws", "k": "helpers", "n": "antennas", "nt": "antennas"},
}


def parse_axes(text: str) -> Axes:
    words = re.findall(r"[^\s,×*\[\]()'\"]+", text.lower())
    order = tuple(_SPELLINGS.get(word, "") for word in words if word != "x")
    if order not in _FULL_ORDERS + _SHORT_ORDERS:
        raise HjdistError(
            f"'channel_axes' must name draws, helpers and antennas once each, in the order of a helper array's axes, "
            f"such as antennas,helpers,draws, not '{text}'."
        )
    return order


def choose_reading(stored: Mapping[str, Stored], order: Axes | None, antennas: Iterable[complex | None]) -> Reading:
    """The reading in the given order, or else the only one. `antennas` are stated values of N, which break ties."""
    for link in RELAY_LINKS:
        if not stored[link].values.size:
            raise HjdistError(f"{stored[link].name} is empty. It needs at least one draw and one antenna.")
    documented = None if order else _documented(stored)
    # Past an ordinary array's size, a last axis that is longer than the first may well be the draws.
    plausible = documented and documented.sizes.antennas <= max(documented.sizes.draws, _ORDINARY_ANTENNAS)
    if documented and plausible and not stored["alice_relay"].matlab:
        return _within_limits([documented], stored)[0]
    orders = [order] if order else _FULL_ORDERS
    readings = _closest(stored, order) if order else [one for each in orders for one in _fitting(stored, each)]
    if not readings:
        raise HjdistError(_mismatch(stored, orders))
    readings = distinct(_within_limits(readings, stored), stored)
    for stated in antennas if len(readings) > 1 else ():
        readings = [reading for reading in readings if reading.sizes.antennas == stated] or readings
    if len(readings) == 1:
        return readings[0]
    # Draws last is MATLAB's habit, so our names vouch for a .mat only where its first axis also looks like draws.
    if documented in readings and documented.sizes.draws > documented.sizes.antennas > 1:
        return documented
    raise HjdistError(_ambiguity(stored, readings))


def _fitting(stored: Mapping[str, Stored], order: Axes) -> list[Reading]:
    return [reading for reading in attempts(stored, order) if not reading.misfits]


def _closest(stored: Mapping[str, Stored], order: Axes) -> list[Reading]:
    readings = _fitting(stored, order)
    best = max((reading.closeness for reading in readings), default=0)
    return list(dict.fromkeys(reading for reading in readings if reading.closeness == best))


def _documented(stored: Mapping[str, Stored]) -> Reading | None:
    """The reading of plain arrays that have our names and our layout, or are one draw taken out of it."""
    if any(stored[link].name != link or stored[link].cell_axes for link in LINKS):
        return None
    for reading in _fitting(stored, AXES):
        sizes = reading.sizes
        shapes = {link: stored[link].values.shape for link in LINKS if stored[link].values.size}
        one_draw = sizes.draws == 1 and sizes.helpers != sizes.antennas
        for start in (0, 1) if one_draw else (0,):
            if all(shape == sizes.shape(own_axes(link))[start:] for link, shape in shapes.items()):
                return reading
    return None


def _allowed(sizes: Sizes) -> bool:
    return sizes.antennas <= MAX_ANTENNAS and sizes.helpers <= MAX_HELPERS


def _within_limits(readings: Sequence[Reading], stored: Mapping[str, Stored]) -> list[Reading]:
    allowed = [reading for reading in readings if _allowed(reading.sizes)]
    if allowed:
        return allowed
    others = [one for order in _FULL_ORDERS for one in _fitting(stored, order) if _allowed(one.sizes)]
    remedy = f"If the axes are in another order, give it:{_options(stored, others)}" if others else "Use fewer."
    raise HjdistError(
        f"the arrays read as {readings[0].sizes}, and the limits are {MAX_HELPERS} helpers and {MAX_ANTENNAS} "
        f"antennas. {remedy}"
    )


def _options(stored: Mapping[str, Stored], readings: Sequence[Reading]) -> str:
    """A line for each reading, with a value of channel_axes that is sure to select it."""
    settled = [
        (order, found[0]) for order in _FULL_ORDERS + _SHORT_ORDERS if len(found := _closest(stored, order)) == 1
    ]
    settled.sort(
        key=lambda pair: (-pair[1].sizes.draws, -len(pair[0]), pair[0] not in _USUAL_ORDERS, -pair[1].closeness)
    )
    orders: dict[Reading, Axes] = {}
    for order, reading in settled:
        if reading in readings:
            orders.setdefault(reading, order)
    return "".join(f"\n  --set channel_axes={','.join(order)}  for {one.sizes}" for one, order in orders.items())


def _ambiguity(stored: Mapping[str, Stored], readings: Sequence[Reading]) -> str:
    return (
        f"{stored['alice_relay'].describe()} and {stored['alice_helper'].describe()}, which can be read in more than "
        f"one way. Give the order of a helper array's axes:{_options(stored, readings)}"
    )


def _mismatch(stored: Mapping[str, Stored], orders: Sequence[Axes]) -> str:
    """Blame the arrays that disagree with the most others."""
    tried = [(order, reading) for order in orders for reading in attempts(stored, order)]
    given = f" with channel_axes={','.join(orders[0])}" if len(orders) == 1 else ""
    if not tried:
        return (
            f"{stored['alice_relay'].describe()} and {stored['alice_helper'].describe()}, which cannot be read{given}. "
            "The relay's links must be draws×N and the helpers' draws×K×N, in any order."
        )
    order, best = min(tried, key=lambda pair: (len(pair[1].misfits), -pair[1].closeness))
    wrong = "; ".join(
        f"{stored[target].describe()}, not {shape_text(best.sizes.shape(own_axes(target, order)))}"
        for target in best.misfits
    )
    agreeing = next((array.describe() for target, array in stored.items() if target not in best.misfits), "none fits")
    return (
        f"the arrays do not match{given}: {wrong}. The rest read as {best.sizes} ({agreeing}). "
        "Give every link and radius the same draws, helpers and antennas."
    )
