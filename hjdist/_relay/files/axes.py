"""Find what each axis of a channel file's arrays means: list every reading that fits, and take it only if it is alone.

A reading gives the sizes of the system, and names the axes of each array. Arrays may lack their axes of length 1, so a
reading names only the longer ones. A target is the name of a link or of its radius.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from hjdist._relay.files.variables import Variable, has_parts, join_parts, shape_text
from hjdist._relay.system.channels import HELPER_LINKS, LINKS
from hjdist._relay.system.scenario import MAX_ANTENNAS, MAX_EVES, MAX_HELPERS
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, counted

Axes = tuple[str, ...]
Variables = Mapping[str, Variable]  # by target
Hints = Sequence[tuple[str, Collection[complex]]]  # a size, and the values that the user or the file gives for it

STANDARD_AXES: Axes = ("draws", "helpers", "antennas")
ALL_ARRAYS = ""  # the key of the order that holds for every array without one of its own
_ALL_AXES: Axes = ("draws", "helpers", "eves", "eve_antennas", "antennas")
# The orders in which `Channels` holds one Eve, several, and Eves with arrays, and MATLAB's reverse of each.
_DRAWS_FIRST = [STANDARD_AXES, ("draws", "helpers", "eves", "antennas"), _ALL_AXES]
_DRAWS_LAST = [order[::-1] for order in _DRAWS_FIRST]
_NETWORK_WORDS = ("eves", "eve_antennas", "helper_antennas")
_SPELLINGS = {
    **{word: axis for axis in STANDARD_AXES + _NETWORK_WORDS for word in (axis, axis[:-1])},
    **{"trials": "draws", "k": "helpers", "n": "antennas", "nt": "antennas"},
    **{"m": "eves", "eavesdroppers": "eves", "ne": "eve_antennas", "nh": "helper_antennas"},
}
_NATIVE_ANTENNAS = 32
_MAX_OFFERS = 12


@dataclass(frozen=True)
class Order:
    """One entry of the setting channel_axes."""

    words: Axes = ()
    is_complex: bool = False  # a further, last axis holds the real and imaginary parts

    @property
    def axes(self) -> Axes:
        return tuple(word.removeprefix("helper_") for word in self.words)

    def __str__(self) -> str:
        return ",".join((*self.words, "complex") if self.is_complex else self.words)


Stated = Mapping[str, Order]  # by target, and under ALL_ARRAYS


class Sizes(NamedTuple):
    draws: int = 1
    helpers: int = 1
    eves: int = 1
    eve_antennas: int = 1
    antennas: int = 1
    helper_antennas: int = 1

    def shape(self, target: str, axes: Axes) -> tuple[int, ...]:
        return tuple(getattr(self, _size_name(target, axis)) for axis in axes)

    def long_axes(self, target: str, order: Axes = _ALL_AXES) -> Axes:
        return tuple(axis for axis in _axes_of(target, order) if self.shape(target, (axis,)) != (1,))

    @property
    def unequal_arrays(self) -> bool:
        return self.helpers > 0 and self.helper_antennas != self.antennas

    @property
    def has_eve_axes(self) -> bool:
        return self.eves > 1 or self.eve_antennas > 1

    @property
    def within_limits(self) -> bool:
        antennas = max(self.antennas, self.helper_antennas, self.eve_antennas)
        return antennas <= MAX_ANTENNAS and self.helpers <= MAX_HELPERS and self.eves <= MAX_EVES

    def __str__(self) -> str:
        text = f"{counted(self.draws, 'draw')}, {counted(self.helpers, 'helper')}"
        if self.unequal_arrays:
            text += f" with {counted(self.helper_antennas, 'antenna')}"
        text += f", {counted(self.antennas, 'antenna')}"
        if self.has_eve_axes:
            text += f", {counted(self.eves, 'Eve')} with {counted(self.eve_antennas, 'antenna')}"
        return text


@dataclass(frozen=True)
class Reading:
    sizes: Sizes
    axes: Mapping[str, Axes]  # for each target, its axes that are longer than 1
    order: Axes = field(compare=False)  # the order under which it was found


def parse_axes(text: str) -> dict[str, Order]:
    """Parse channel_axes into the order of all arrays, under ALL_ARRAYS, and those of single ones, by their names."""
    pieces = re.split(r"([\w.]+)\s*=", text)
    entries = dict(zip([ALL_ARRAYS, *pieces[1::2]], pieces[::2], strict=True))
    if len(entries) < len(pieces[::2]):
        raise HjdistError(f"'channel_axes' gives one variable two orders in '{text}'. Keep one.")
    stated = {}
    for name, entry in entries.items():
        words = [word for word in re.findall(r"[^\s,;×*\[\]()'\"]+", entry.lower()) if word != "x"]
        is_complex = words[-1:] == ["complex"]
        axis_words = words[:-1] if is_complex else words
        order = Order(tuple(_SPELLINGS.get(word.replace("-", "_"), "") for word in axis_words), is_complex)
        if words and all(order.words) and len(set(order.axes)) == len(order.axes):
            stated[name] = order
        elif words or name or len(entries) == 1:
            raise HjdistError(
                "'channel_axes' must name draws, helpers and antennas once each, in the order of a helper array's "
                f"axes, such as antennas,helpers,draws, not '{text}'. "
                "A network may add eves and eve_antennas, or have helper_antennas in the place of antennas."
            )
    return stated


def arrange(variables: Variables, stated: Stated, hints: Hints) -> dict[str, Array]:
    """Return the arrays with the axes of `Channels`. Unless exactly one reading fits, raise with settings to paste."""
    joined = _join_complex(variables, stated)
    readings = _readings(joined, stated, hints)
    if not readings:
        raise HjdistError(_mismatch(variables, stated, hints))
    if len(readings) > 1:
        parts = (
            " If the last axis holds real and imaginary parts, call it 'complex'." if _may_be_complex(joined) else ""
        )
        shown = ("alice_relay", "helper_eve" if joined["helper_eve"].values.size else "relay_eve")
        raise HjdistError(
            f"{_describe(joined, shown)}, which can be read in more than one way.{parts} "
            f"Give the order of the axes:{_offers(readings, joined, stated, hints)}"
        )
    reading = _with_absent_helpers(readings[0], joined["alice_helper"])
    return {target: _arranged(target, variable, reading) for target, variable in joined.items()}


def _readings(variables: Variables, stated: Stated, hints: Hints, *, may_share: bool = False) -> list[Reading]:
    """List the distinct readings that the shapes, the stated orders and the hints leave open.

    With `may_share`, any array may lack the draws. Otherwise only an order of its own can say that it does.
    """
    found = [reading for reading in _fitting(variables, stated, may_share) if reading.sizes.within_limits]
    has_order = bool(_order(stated).axes)
    stated_sizes = dict(hints).get("helper_antennas", ())

    def is_expected(reading: Reading) -> bool:
        """A network must be named, or else be in the order of `Channels` or its reverse."""
        sizes = reading.sizes
        unstated_size = sizes.unequal_arrays and sizes.helper_antennas not in stated_sizes
        needs_name = unstated_size or (has_order and sizes.has_eve_axes)
        return _names_network(stated) or not needs_name or _is_standard(reading, variables, stated)

    if may_share:
        # Any draws could also be Eves who are the same in all draws, which is not worth offering.
        found = [each for each in found if not each.sizes.has_eve_axes and not each.sizes.unequal_arrays] or found
    if has_order:
        found = _most_literal(list(filter(is_expected, found)), variables, stated)
    elif not all(reading.sizes.unequal_arrays for reading in found):
        found = list(filter(is_expected, found))
    elif found and not may_share:
        # Helpers whose links are the same for all draws would look like helpers of another size.
        shared = _readings(variables, stated, (), may_share=True)
        found += [reading for reading in shared if not reading.sizes.unequal_arrays]
    for name, values in hints:
        found = [reading for reading in found if getattr(reading.sizes, name) in values] or found
    if not has_order:
        found = [reading for reading in found if _is_native(reading, variables, stated)] or found
    distinct: list[Reading] = []
    for reading in found:
        if not any(_same_arrays(reading, other, variables) for other in distinct):
            distinct.append(reading)
    return distinct


def _fitting(variables: Variables, stated: Stated, may_share: bool) -> Iterator[Reading]:
    """Yield the readings that fit every shape. The same one may come under several orders."""
    has_helpers = any(variables[link].values.size for link in HELPER_LINKS if link in variables)
    options = {
        target: list(_options(target, variable, _order(stated, target).axes, may_share))
        for target, variable in variables.items()
        if not _is_one_radius(target, variable) and (has_helpers or variable.values.size)
    }
    general = _order(stated).axes
    for sizes in _agreed_sizes(options, has_helpers):
        known = sizes._asdict().items()
        meanings = {target: [axes for axes, own in each if own.items() <= known] for target, each in options.items()}
        long = {axis for target in options for axis in sizes.long_axes(target)}
        for order in _orders_to_try(general, long):
            chosen = {
                target: _following(target, variables[target], each, order, stated) for target, each in meanings.items()
            }
            if not general:
                # One array shows the order, and the others may depart from it.
                leader = "helper_eve" if "helper_eve" in chosen else next(iter(chosen))
                chosen |= {target: meanings[target] for target in chosen if not chosen[target] and target != leader}
            if all(chosen.values()):
                for rank in range(max(map(len, chosen.values()))):
                    yield Reading(sizes, {target: each[rank % len(each)] for target, each in chosen.items()}, order)


def _options(
    target: str, variable: Variable, own_order: Axes, may_share: bool
) -> Iterator[tuple[Axes, dict[str, int]]]:
    """Yield each way to name one array's long axes, with the sizes that it implies."""
    all_axes = _axes_of(target)
    named = (*own_order, "helpers") if variable.by_helper else own_order
    allowed = [axis for axis in all_axes if axis in named or not own_order]
    may_lack_draws = may_share or "draws" not in allowed or (variable.by_helper and target not in LINKS)
    for axes in permutations(allowed, len(variable.long_shape)):
        lengths = {axis: 1 for axis in all_axes if axis != "draws" or not may_lack_draws}
        lengths |= zip(axes, variable.long_shape, strict=True)
        if "antennas" in axes[: variable.long_cell_axes] or 0 in lengths.values():
            continue
        if variable.by_helper and (lengths.get("helpers") != len(variable.values) or "helpers" in axes[1:]):
            continue
        yield axes, {_size_name(target, axis): length for axis, length in lengths.items()}


def _agreed_sizes(options: Mapping[str, Sequence[tuple[Axes, dict[str, int]]]], has_helpers: bool) -> list[Sizes]:
    agreed: list[dict[str, int]] = [{} if has_helpers else {"helpers": 0}]
    for each in options.values():
        merged = [
            sizes | own
            for sizes, (_, own) in product(agreed, each)
            if all(sizes.get(name, length) == length for name, length in own.items())
        ]
        agreed = list({frozenset(sizes.items()): sizes for sizes in merged}.values())
    return list(dict.fromkeys(Sizes(**sizes) for sizes in agreed))


def _orders_to_try(general: Axes, long: Collection[str]) -> list[Axes]:
    if not general:
        any_order = permutations(axis for axis in _ALL_AXES if axis in long)
        return [order for order in (*_DRAWS_FIRST, *_DRAWS_LAST, *any_order) if set(long) <= set(order)]
    return next((orders for orders in (_DRAWS_FIRST, _DRAWS_LAST) if orders[0] == general), [general])


def _following(target: str, variable: Variable, meanings: Sequence[Axes], order: Axes, stated: Stated) -> list[Axes]:
    """Select the meanings of an array's axes that follow its order. Cells and their contents may do so separately."""
    orders = [_order(stated, target).axes or order]
    if not _order(stated, target).axes and (of_link := _order(stated, target.removeprefix("eps_")).axes):
        orders.append(of_link)  # a radius may as well be in the order of its link
    first = int(variable.by_helper and len(variable.values) > 1)
    cells = variable.long_cell_axes
    whole = [axes for axes in meanings if any(_in_order(axes[first:], each) for each in orders)]
    return whole or [
        axes
        for axes in meanings
        if any(_in_order(axes[first:cells], each) and _in_order(axes[cells:], each) for each in orders)
    ]


def _in_order(axes: Axes, order: Axes) -> bool:
    return axes == tuple(axis for axis in order if axis in axes)


def _most_literal(readings: Sequence[Reading], variables: Variables, stated: Stated) -> list[Reading]:
    """Keep the readings under which the most links have their axes of length 1 just where the stated order has them."""

    def is_literal(link: str, reading: Reading) -> bool:
        axes = _axes_of(link, _order(stated, link).axes or reading.order)
        return variables[link].values.shape == reading.sizes.shape(link, axes)

    counts = [sum(is_literal(link, reading) for link in LINKS if link in reading.axes) for reading in readings]
    best = [reading for reading, count in zip(readings, counts, strict=True) if count == max(counts)]
    whole = [reading for reading in best if _has_every_axis(reading, variables, stated)]
    # In MATLAB, draws×K×1 looks the same as the draws×N of a single helper.
    if not _names_network(stated) and all(reading.sizes.unequal_arrays for reading in whole):
        return best
    return whole or best


def _has_every_axis(reading: Reading, variables: Variables, stated: Stated) -> bool:
    """Say whether the links have all the axes of their order, but for the last ones of length 1 that MATLAB drops."""
    for link in (link for link in LINKS if link in reading.axes):
        wanted = reading.sizes.shape(link, _axes_of(link, _order(stated, link).axes or reading.order))
        shape = variables[link].values.shape
        dropped = (1,) * (len(wanted) - len(shape)) if variables[link].matlab else ()
        if shape + dropped != wanted:
            return False
    return True


def _is_standard(reading: Reading, variables: Variables, stated: Stated) -> bool:
    """Say whether the links are plain arrays with every axis of `Channels`, in its order or in the reverse."""
    return (
        reading.order in _DRAWS_FIRST + _DRAWS_LAST
        and not any(variables[link].cell_axes or link in stated for link in LINKS if link in reading.axes)
        and all(_in_order(axes, reading.order) for axes in reading.axes.values())
        and _has_every_axis(reading, variables, stated)
    )


def _is_native(reading: Reading, variables: Variables, stated: Stated) -> bool:
    """Say whether the file is what np.savez(path, **channels.arrays()) writes, which has no room to state its axes.

    Arrays that were transposed, or came from MATLAB, are column-major. A long last axis may well be the draws.
    """
    as_saved = all(
        variable.name == target and not variable.matlab and variable.values.flags.c_contiguous
        for target, variable in variables.items()
        if target in LINKS
    )
    ordinary = reading.sizes.antennas <= max(reading.sizes.draws, _NATIVE_ANTENNAS)
    return as_saved and ordinary and reading.order in _DRAWS_FIRST and _is_standard(reading, variables, stated)


def _same_arrays(one: Reading, other: Reading, variables: Variables) -> bool:
    return one.sizes == other.sizes and all(
        np.array_equal(_arranged(target, variables[target], one), _arranged(target, variables[target], other))
        for target, axes in one.axes.items()
        if axes != other.axes[target]
    )


def _with_absent_helpers(reading: Reading, link: Variable) -> Reading:
    """Set Nh where there are no helpers. It is N, unless a network's empty link is draws×0×Nh."""
    sizes = reading.sizes
    if sizes.helpers:
        return reading
    shows_size = sizes.has_eve_axes and link.values.shape[:-1] == (sizes.draws, 0)
    antennas = link.values.shape[-1] if shows_size else 0
    return replace(reading, sizes=sizes._replace(helper_antennas=antennas or sizes.antennas))


def _arranged(target: str, variable: Variable, reading: Reading) -> Array:
    """Return one array with all its axes, in the order of `Channels`."""
    wanted = _axes_of(target)
    shape = reading.sizes.shape(target, wanted)
    if 0 in shape:
        return np.zeros(shape)
    axes = reading.axes.get(target, ())
    values = variable.values if target in LINKS else variable.values.real
    values = values.squeeze().transpose([axes.index(axis) for axis in wanted if axis in axes])
    values = values.reshape([length if axis in axes else 1 for axis, length in zip(wanted, shape, strict=True)])
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def _mismatch(variables: Variables, stated: Stated, hints: Hints) -> str:
    """Explain why no reading fits, and offer those that would with another channel_axes."""
    joined = _join_complex(variables, stated)
    general = _order(stated)
    given = f" with channel_axes={general}" if general.words else ""
    if too_large := [each.sizes for each in _fitting(joined, stated, False) if not each.sizes.within_limits]:
        cause = (
            f"the arrays read as {too_large[0]}, and the limits are {MAX_HELPERS} helpers, {MAX_ANTENNAS} antennas "
            f"and {MAX_EVES} Eves."
        )
    else:
        cause = f"the arrays do not match{given}: {_odd_array(joined, stated, hints) or _describe(joined, joined)}."
    complex_or_not = [general.is_complex, True] if _may_be_complex(joined) else [general.is_complex]
    for may_share, words, is_complex in product((False, True), (general.words, ()), complex_or_not):
        relaxed = {**stated, ALL_ARRAYS: Order(words, is_complex)}
        joined = _join_complex(variables, relaxed)
        if readings := _readings(joined, relaxed, hints, may_share=may_share):
            offers = _offers(readings, joined, {**stated, ALL_ARRAYS: replace(general, is_complex=is_complex)}, hints)
            return f"{cause} If one of these is what you mean, give it:{offers}"
    return f"{cause} Give every link and radius the same draws, helpers, Eves and antennas, within the limits."


def _odd_array(variables: Variables, stated: Stated, hints: Hints) -> str | None:
    """Describe an array without which the others would fit."""
    for target, variable in reversed(list(variables.items())):
        rest = {other: each for other, each in variables.items() if other != target}
        if readings := _readings(rest, stated, hints):
            best = max(readings, key=lambda reading: reading.sizes.draws)
            wanted = best.sizes.shape(target, _axes_of(target, _order(stated, target).axes or best.order))
            return f"{variable.describe()}, not {shape_text(wanted)}. The rest read as {best.sizes}"
    return None


def _offers(readings: Sequence[Reading], variables: Variables, stated: Stated, hints: Hints) -> str:
    """Return a line for each reading, with a value of channel_axes that selects it."""
    lines = []
    for reading in sorted(readings, key=lambda reading: -reading.sizes.draws)[:_MAX_OFFERS]:
        for setting in _settings_for(reading, variables, stated):
            selected = _readings(variables, setting, hints)
            if len(selected) == 1 and _same_arrays(reading, selected[0], variables):
                text = ",".join(f"{target}={order}" if target else str(order) for target, order in setting.items())
                shared = [link for link in LINKS if link in reading.axes and "draws" not in reading.axes[link]]
                note = f", and the same {', '.join(shared)} in all draws" if shared and reading.sizes.draws > 1 else ""
                lines.append(f"\n  --set channel_axes={text}  for {reading.sizes}{note}")
                break
    more = f"\n  and {len(readings) - len(lines)} more" if len(readings) > len(lines) else ""
    return "".join(lines) + more


def _settings_for(reading: Reading, variables: Variables, stated: Stated) -> list[Stated]:
    """List values of channel_axes that may select this reading, from the shortest. They keep the stated entries."""
    sizes = reading.sizes
    general = _order(stated)
    long = {axis for target in reading.axes for axis in sizes.long_axes(target)}
    exact = tuple(axis for axis in reading.order if axis in long)
    if sizes.unequal_arrays:
        exact = tuple("helper_antennas" if axis == "antennas" else axis for axis in exact)
    settings: list[Stated] = []
    for words in filter(None, (general.words, STANDARD_AXES, STANDARD_AXES[::-1], exact)):
        order = Order(words, general.is_complex)
        departing = [target for target, axes in reading.axes.items() if axes != sizes.long_axes(target, order.axes)]
        for targets in ((), departing, reading.axes):
            entries = {
                target: Order(reading.axes[target] or ("antennas",), _is_complex(target, variables[target], stated))
                for target in targets
            }
            settings.append({ALL_ARRAYS: order, **{name: own for name, own in stated.items() if name}, **entries})
    return sorted(settings, key=len)


def _join_complex(variables: Variables, stated: Stated) -> dict[str, Variable]:
    return {
        target: join_parts(variable) if _is_complex(target, variable, stated) else variable
        for target, variable in variables.items()
    }


def _is_complex(target: str, variable: Variable, stated: Stated) -> bool:
    if target in stated:
        return stated[target].is_complex
    return _order(stated).is_complex and target in LINKS and variable.values.size > 0


def _may_be_complex(variables: Variables) -> bool:
    return all(has_parts(variables[link]) for link in LINKS if variables[link].values.size)


def _is_one_radius(target: str, variable: Variable) -> bool:
    return target not in LINKS and variable.values.size == 1 and not variable.by_helper


def _describe(variables: Variables, targets: Collection[str]) -> str:
    return ", ".join(variables[target].describe() for target in targets)


def _names_network(stated: Stated) -> bool:
    return any(word in _NETWORK_WORDS for order in stated.values() for word in order.words)


def _order(stated: Stated, target: str = ALL_ARRAYS) -> Order:
    return stated.get(target, Order())


@cache
def _axes_of(target: str, order: Axes = _ALL_AXES) -> Axes:
    """Return the axes that a link or a radius has, in this order."""
    to_eves = target.endswith("eve")
    has = {"helpers": "helper" in target, "eves": to_eves, "eve_antennas": to_eves, "antennas": target in LINKS}
    return tuple(axis for axis in order if has.get(axis, True))


def _size_name(target: str, axis: str) -> str:
    return "helper_antennas" if axis == "antennas" and "helper" in target else axis
