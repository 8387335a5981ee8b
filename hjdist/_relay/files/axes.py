"""Choosing the one reading of a channel file's axes, or saying what would settle it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

from hjdist._relay.files.formats.stored import Stored, shape_text
from hjdist._relay.files.parts import has_parts
from hjdist._relay.files.readings import (
    AXES,
    NETWORK_AXES,
    Axes,
    FileReading,
    Sizes,
    attempts,
    distinct,
    follows,
    own_axes,
)
from hjdist._relay.system.channels import LINKS, RELAY_LINKS
from hjdist._relay.system.scenario import MAX_ANTENNAS, MAX_HELPERS
from hjdist._util.errors import HjdistError

PARTS = "complex"  # the word for a last axis of real and imaginary parts
_ORDINARY_ANTENNAS = 64
_USUAL_ORDERS = [AXES, AXES[::-1]]
_FULL_ORDERS = list(permutations(AXES))
_SHORT_ORDERS = [*permutations(AXES, 2), *permutations(AXES, 1)]
_LETTERS = {"draws": "d", "helpers": "k", "antennas": ":"}
_SPELLINGS = {
    **{word: axis for axis in AXES + NETWORK_AXES for word in (axis, axis[:-1])},
    **{"trials": "draws", "k": "helpers", "n": "antennas", "nt": "antennas"},
    **{"m": "eves", "eavesdroppers": "eves", "ne": "eve_antennas", "nh": "helper_antennas"},
}


class StatedAxes(NamedTuple):
    """The order of an array's axes, and whether real and imaginary parts follow on a last one."""

    order: Axes
    in_parts: bool


def parse_axes(text: str) -> dict[str, StatedAxes]:
    """The setting channel_axes: under "" what it says of all arrays, and under its name what it says of one."""
    pieces = re.split(r"([\w.]+)\s*=", text)
    texts = dict(zip(["", *pieces[1::2]], pieces[::2], strict=True))
    if len(texts) < len(pieces[::2]):
        raise HjdistError(f"'channel_axes' gives one variable two orders in '{text}'. Keep one.")
    stated = {}
    for name, own_text in texts.items():
        words = [word for word in re.findall(r"[^\s,;×*\[\]()'\"]+", own_text.lower()) if word != "x"]
        in_parts = words[-1:] == [PARTS]
        order = tuple(_SPELLINGS.get(word.replace("-", "_"), "") for word in (words[:-1] if in_parts else words))
        is_an_order = all(order) and len({axis.removeprefix("helper_") for axis in order}) == len(order)
        if is_an_order and (order or in_parts):
            stated[name] = StatedAxes(order, in_parts)
        elif words or name or len(texts) == 1:
            raise HjdistError(
                "'channel_axes' must name draws, helpers and antennas once each, in the order of a helper array's "
                f"axes, such as antennas,helpers,draws, not '{text}'. "
                "A network may add eves and eve_antennas, or have helper_antennas in the place of antennas."
            )
    return stated


def fits(stored: Mapping[str, Stored], order: Axes | None) -> bool:
    return any(_fitting(stored, each) for each in ([order] if order else _FULL_ORDERS))


def departures(stored: Mapping[str, Stored], reading: FileReading, order: Axes | None) -> list[str]:
    """A sentence for each array that is read otherwise than its owner said, or as the same for all draws."""
    found = []
    for target, meaning in reading.meanings:
        array, sizes = stored[target], reading.sizes
        if array.stated_axes or meaning is None or not array.values.size:
            continue
        own = ",".join(meaning or ("antennas",)) + (f",{PARTS}" if array.from_parts else "")
        remedy = f"If that is right, add {target}={own} to channel_axes."
        if target in LINKS and sizes.draws > 1 and "draws" not in meaning:
            found.append(f"{array.describe()}, and is taken to be the same for all {sizes.draws:,} draws. {remedy}")
        elif order and not follows(array, meaning, order):
            tie = " As K = N, a helper array with those two axes swapped would go unnoticed."
            found.append(
                f"{array.describe()}, which departs from channel_axes={','.join(order)}. "
                f"It is read as {'×'.join(meaning)}. {remedy}{tie if sizes.helpers == sizes.antennas > 1 else ''}"
            )
    return found


def choose_reading(stored: Mapping[str, Stored], order: Axes | None, antennas: Iterable[complex | None]) -> FileReading:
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


def _fitting(stored: Mapping[str, Stored], order: Axes) -> list[FileReading]:
    return [reading for reading in attempts(stored, order) if not reading.misfits]


def _closest(stored: Mapping[str, Stored], order: Axes) -> list[FileReading]:
    readings = _fitting(stored, order)
    best = max((reading.closeness for reading in readings), default=0)
    return list(dict.fromkeys(reading for reading in readings if reading.closeness == best))


def _documented(stored: Mapping[str, Stored]) -> FileReading | None:
    """The reading of plain arrays that have our names and our layout, or are one draw taken out of it."""
    if any(stored[link].name != link or stored[link].cell_axes for link in LINKS):
        return None
    for reading in _fitting(stored, AXES):
        sizes = reading.sizes
        with_draws = [link for link, axes in reading.meanings if sizes.draws == 1 or "draws" in (axes or ())]
        plain = [link for link in LINKS if stored[link].values.size and not stored[link].stated_axes]
        shapes = {link: stored[link].values.shape for link in plain if link in with_draws}
        one_draw = sizes.draws == 1 and sizes.helpers != sizes.antennas
        for start in (0, 1) if one_draw else (0,):
            if shapes and all(shape == sizes.shape(own_axes(link))[start:] for link, shape in shapes.items()):
                return reading
    return None


def _allowed(sizes: Sizes) -> bool:
    return sizes.antennas <= MAX_ANTENNAS and sizes.helpers <= MAX_HELPERS


def _within_limits(readings: Sequence[FileReading], stored: Mapping[str, Stored]) -> list[FileReading]:
    allowed = [reading for reading in readings if _allowed(reading.sizes)]
    if allowed:
        return allowed
    others = [one for order in _FULL_ORDERS for one in _fitting(stored, order) if _allowed(one.sizes)]
    remedy = f"If the axes are in another order, give it:{_options(stored, others)}" if others else "Use fewer."
    raise HjdistError(
        f"the arrays read as {readings[0].sizes}, and the limits are {MAX_HELPERS} helpers and {MAX_ANTENNAS} "
        f"antennas. {remedy}"
    )


def _options(stored: Mapping[str, Stored], readings: Sequence[FileReading]) -> str:
    """A line for each reading, with a value of channel_axes that is sure to select it."""
    settled = [
        (order, found[0]) for order in _FULL_ORDERS + _SHORT_ORDERS if len(found := _closest(stored, order)) == 1
    ]
    settled.sort(
        key=lambda pair: (-pair[1].sizes.draws, -len(pair[0]), pair[0] not in _USUAL_ORDERS, -pair[1].closeness)
    )
    orders: dict[FileReading, Axes] = {}
    for order, reading in settled:
        if reading in readings:
            orders.setdefault(reading, order)
    return "".join(
        f"\n  --set channel_axes={_setting(order, stored)}  for {one.sizes}{_example(one, orders, stored)}"
        for one, order in orders.items()
    )


def _setting(order: Axes, stored: Mapping[str, Stored]) -> str:
    """The value of channel_axes with this order, and with all that is settled already."""
    words = list(order)
    if any(array.from_parts and not array.stated_axes for array in stored.values()):
        words.append(PARTS)
    for target, array in stored.items():
        if array.stated_axes:
            words.append(f"{target}={','.join(array.stated_axes)}{f',{PARTS}' if array.from_parts else ''}")
    return ",".join(words)


def _example(reading: FileReading, offered: Iterable[FileReading], stored: Mapping[str, Stored]) -> str:
    """What tells a reading from others of the same sizes: where an array has the entries of helper k in draw d."""
    rivals = [dict(other.meanings) for other in offered if other != reading and other.sizes == reading.sizes]
    examples = []
    for target, meaning in sorted(reading.meanings, key=lambda pair: "helper" not in pair[0]):
        if any(rival[target] != meaning for rival in rivals):
            rivals = [rival for rival in rivals if rival[target] == meaning]
            array, letters = stored[target], iter(_LETTERS[axis] for axis in meaning or ())
            index = tuple(next(letters) if size > 1 else int(array.matlab) for size in array.values.shape)
            whose = "helper k in draw d" if "helpers" in (meaning or ()) else "draw d"
            examples.append(f"{array.pattern.replace('%d', '%s') % index} is {whose}")
    return f", where {' and '.join(examples)}" if examples else ""


def _main_arrays(stored: Mapping[str, Stored]) -> str:
    return " and ".join(stored[link].describe() for link in ("alice_relay", "alice_helper") if stored[link].values.size)


def _ambiguity(stored: Mapping[str, Stored], readings: Sequence[FileReading]) -> str:
    parts = all(has_parts(stored[link]) for link in RELAY_LINKS)
    return (
        f"{_main_arrays(stored)}, which can be read in more than one way. "
        + (f"If the last axis holds real and imaginary parts, call it '{PARTS}'. " if parts else "")
        + f"Give the order of a helper array's axes:{_options(stored, readings)}"
    )


def _mismatch(stored: Mapping[str, Stored], orders: Sequence[Axes]) -> str:
    """Blame the arrays that disagree with the most others."""
    tried = [(order, reading) for order in orders for reading in attempts(stored, order)]
    given = f" with channel_axes={','.join(orders[0])}" if len(orders) == 1 else ""
    if not tried:
        return (
            f"{_main_arrays(stored)}, which cannot be read{given}. "
            "The relay's links must be draws×N and the helpers' draws×K×N, in any order."
        )
    order, best = min(tried, key=lambda pair: (len(pair[1].misfits), -pair[1].closeness))
    shapes = {each: best.sizes.shape(own_axes(each, stored[each].stated_axes or order)) for each in best.misfits}
    wrong = "; ".join(f"{stored[target].describe()}, not {shape_text(shapes[target])}" for target in best.misfits)
    agreeing = next((array.describe() for target, array in stored.items() if target not in best.misfits), "none fits")
    return (
        f"the arrays do not match{given}: {wrong}. The rest read as {best.sizes} ({agreeing}). "
        "Give every link and radius the same draws, helpers and antennas."
    )
