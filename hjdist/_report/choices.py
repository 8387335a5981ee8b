"""Resolving and checking `plot`, and the main figure that it leads to. Matplotlib loads only for a look or for TeX."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.outline import DASH_DOT, DASHED, DOTTED, NO_LINE, SOLID, Outline
from hjdist._campaign.parsing.entry import Verbatim, located
from hjdist._campaign.parsing.plot import Choices, keys_of_axis
from hjdist._campaign.parsing.values import read_values
from hjdist._campaign.settings import folded, pairs_text, read_pairs
from hjdist._util.errors import HjdistError, shortened, suggestion, warn

_LINESTYLES = {
    **dict.fromkeys(("solid", "-"), SOLID),
    **dict.fromkeys(("dashed", "--"), DASHED),
    **dict.fromkeys(("dotted", ":"), DOTTED),
    **dict.fromkeys(("dashdot", "-."), DASH_DOT),
    "none": NO_LINE,
}
DECIBELS = {"db": 0.0, "dbm": 30.0}  # what each scale adds to 10 log10 of a value
# Lists that set a figure's panels apart, as the swept settings do, with the figure that each belongs to.
LEVELS = {"outage": "outage", "outage_rates": "outage-probability"}


BY_NAME = ("schemes", "labels", "colours", "markers", "linestyles")  # the keys whose entries a figure may leave unused
FORMULA_WORDS = ("analysis", "simulation")  # in the legend, where `labels` can rename them


class _UnknownName(HjdistError):
    """A name that means nothing in this figure, though it may in another."""


def check_plots(figures: Iterable[Campaign], *, must_use_all: bool) -> None:
    """Refuse the mistakes in a paper's `plot` that can be found before any trial has run."""
    resolved = []
    for campaign in figures:
        if campaign.plot or campaign.figure in ("map", "outage-probability"):
            outline = campaign.experiment.outline(campaign, {})
            resolved.append(resolve_choices(campaign, None if outline is None or outline.may_gain_metrics else outline))
    if must_use_all:
        refuse_unused(resolved)


def unused_entries(figures: Sequence[Choices]) -> dict[str, str]:
    """The entries of `plot` that none of a paper's figures uses, each with a sentence that says so."""
    used = {entry for choices in figures for entry in choices.used}
    return {entry: text for choices in figures for entry, text in choices.unused.items() if entry not in used}


def refuse_unused(figures: Sequence[Choices], earlier: Iterable[Choices] = ()) -> None:
    """Refuse an entry that no figure uses, unless it was among the `earlier` choices already."""
    known = {entry for choices in earlier for entry in (*choices.used, *choices.unused)}
    for entry, text in unused_entries(figures).items():
        if entry not in known:
            raise HjdistError(text)


def usable_choices(campaign: Campaign, outline: Outline) -> Choices:
    """Resolve `plot`, and drop wrong keys with a warning, so that computed trials always get figures."""
    try:
        return resolve_choices(campaign, outline)
    except HjdistError as error:
        warn(f"{error} The figures are drawn without that choice. `hjdist report --set` can correct it.")
    return _without_mistakes(campaign, outline, campaign.plot or {})


def number_choices(
    campaign: Campaign, outline: Outline, keys: Collection[str] = ("x", "y", "xscale", "yscale")
) -> Choices:
    """Resolve only the keys of `plot` that decide the main figure's numbers. Wrong ones are dropped silently."""
    plot = {key: value for key, value in (campaign.plot or {}).items() if key in keys}
    return _without_mistakes(campaign, outline, plot)


def _without_mistakes(campaign: Campaign, outline: Outline, plot: Mapping[str, Any]) -> Choices:
    """Resolve the keys that go with those before them. A wrong axis takes its label, limits and scale with it."""
    kept: dict[str, Any] = {}
    choices = Choices(figure="auto")
    with suppress(HjdistError):
        choices = resolve_choices(campaign.changed({"plot": None}), outline)
    for key, value in plot.items():
        if any(key in keys_of_axis(axis) for axis in ("x", "y") if axis in plot and axis not in kept):
            continue
        with suppress(HjdistError):
            choices = resolve_choices(campaign.changed({"plot": kept | {key: value}}), outline)
            kept[key] = value
    return choices


def resolve_choices(campaign: Campaign, outline: Outline | None, *, check_tex: bool = True) -> Choices:
    """Look up every name in `plot`, and refuse what is wrong. Without an outline, the metrics are taken on trust.

    A label or a style for something that this figure lacks is left out, and listed in `unused`.
    """
    keys = dict(campaign.plot or {})
    labels = keys.get("labels", {})
    used = set()
    unused = {}

    def looked_up(key: str, find: Callable[[str], str]) -> dict[str, str]:
        found = {}
        for name in keys.get(key, ()):
            try:
                found[name] = find(name)
                used.add(f"{key}.{name}")
            except _UnknownName as error:
                unused[f"{key}.{name}"] = str(error)
        return found

    schemes = looked_up("schemes", partial(_scheme, campaign, "schemes"))
    if unused and not schemes:
        raise HjdistError(next(iter(unused.values())))
    keys["schemes"] = tuple(dict.fromkeys(schemes.values()))
    named = looked_up("labels", partial(_labelled, campaign, outline))
    keys["labels"] = {found: labels[name] for name, found in named.items()}
    for key, read in (("colours", _colour), ("markers", _marker), ("linestyles", _linestyle)):
        styled = looked_up(key, partial(_scheme, campaign, key))
        keys[key] = {found: read(name, keys[key][name]) for name, found in styled.items()}
    keys["at"] = dict(_pinned(campaign, name, value) for name, value in keys.get("at", {}).items())
    if "x" in keys:
        name = keys.pop("x")
        keys |= {"x_metric": name} if _is_metric(campaign, outline, name) else {"x": _swept(campaign, "x", name)}
    if "curves" in keys and keys["curves"] not in LEVELS:
        keys["curves"] = _swept(campaign, "curves", keys["curves"])
    choices = Choices(**keys, figure=campaign.figure, used=frozenset(used), unused=unused)

    _check_layout(campaign, choices)
    for key, name in (("x", choices.x_metric), ("y", choices.y)):
        if name is not None and outline:
            _check_metric(campaign, outline, key, name, choices.schemes)
    _check_scales(campaign, outline, choices)
    texts = {"xlabel": choices.xlabel, "ylabel": choices.ylabel} | {f"labels.{name}": labels[name] for name in labels}
    for key, text in texts.items():
        if check_tex and text and "$" in text:
            _check_tex(key, text)
    return choices


def _unknown(key: str, name: str, what: str, known: Collection[str]) -> HjdistError:
    hint = f"{suggestion(name, known)} There {'is' if len(known) == 1 else 'are'} {', '.join(known) or 'none'}."
    return _UnknownName(f"'plot.{key}' names {shortened(name)!r}, which is no {what} of this campaign. {hint.strip()}")


def _matching_schemes(campaign: Campaign, name: str) -> list[str]:
    """The labels that a name can mean: exactly, in another spelling or with a folder, or as a function's name."""
    labels = campaign.outlines
    if name in labels:
        return [name]
    alike = [label for label in labels if folded(label) == folded(Path(name).name)]
    return alike or [label for label in labels if label.rpartition(":")[2] == name]


def _scheme(campaign: Campaign, key: str, name: str) -> str:
    found = _matching_schemes(campaign, name)
    if len(found) > 1:
        raise HjdistError(f"in 'plot.{key}', {name!r} could be {' or '.join(found)}. Spell it exactly.")
    if not found:
        raise _unknown(key, name, "scheme", campaign.outlines)
    return found[0]


def _swept(campaign: Campaign, key: str, name: str) -> str:
    found = campaign.table.name_of(name, ()) if campaign.table.knows(name) else name
    if found not in campaign.sweep:
        raise _unknown(key, name, "swept setting", campaign.sweep)
    return found


def _is_metric(campaign: Campaign, outline: Outline | None, name: str) -> bool:
    """Whether the name means a metric. Until the metrics are known, any name does that is no setting's."""
    if name in campaign.sweep:
        return False
    if outline:
        is_near = suggestion(name, outline.metrics) and not suggestion(name, campaign.sweep)
        return name in outline.metrics or bool(is_near and not campaign.table.knows(name))
    return not campaign.table.knows(name)


def _labelled(campaign: Campaign, outline: Outline | None, name: str) -> str:
    if _matching_schemes(campaign, name):
        return _scheme(campaign, "labels", name)
    words = [value for values in campaign.sweep.values() for value in values if isinstance(value, str)]
    name = pairs_text(pairs) if (pairs := read_pairs(name)) else name
    known = [*campaign.outlines, *campaign.sweep, *words, *(outline.metrics if outline else ())]
    known += FORMULA_WORDS if campaign.formulas else ()
    if name not in known and (outline or not name.isidentifier() or name in campaign.experiment.settings):
        raise _unknown("labels", name, "scheme or swept setting or metric", known)
    return name


def _pinned(campaign: Campaign, typed: str, text: str) -> tuple[str, Any]:
    name = typed if typed in LEVELS else _swept(campaign, "at", typed)
    there = getattr(campaign, name) if name in LEVELS else campaign.sweep[name]
    with located("'plot.at'"):
        values, _ = read_values(Verbatim(text), campaign.table[name])
    if len(values) != 1 or values[0] not in there:
        raise HjdistError(f"'plot.at' needs one of the values of '{name}', {shortened(str(list(there)))}, not {text}.")
    return name, values[0]


def _check_metric(campaign: Campaign, outline: Outline, key: str, name: str, schemes: Collection[str]) -> None:
    if name in campaign.sweep and name not in outline.metrics:
        raise HjdistError(
            f"'plot.y' names the setting '{name}', but takes a metric, such as {outline.headline}. "
            "Choose the x axis with 'plot.x'. A map has the next swept setting on its other axis."
        )
    if name not in outline.metrics:
        raise _unknown(key, name, "metric", outline.metrics)
    if not any(name in outline.by_scheme[scheme] for scheme in schemes or campaign.outlines):
        raise HjdistError(
            f"'plot.{key}' is {name}, which none of the schemes to draw has. Choose another metric or scheme."
        )


def _colour(scheme: str, colour: str) -> str:
    from matplotlib.colors import get_named_colors_mapping, is_color_like

    if not is_color_like(colour):
        hint = suggestion(colour, get_named_colors_mapping(), "Use a Matplotlib colour, such as red or '#0072B2'.")
        raise HjdistError(f"'plot.colours' gives {scheme} the unknown colour {shortened(colour)!r}. {hint}")
    return colour


def _marker(scheme: str, marker: str) -> str:
    from matplotlib.markers import MarkerStyle

    by_name = {name: symbol for symbol, name in MarkerStyle.markers.items() if isinstance(symbol, str)}
    if marker not in by_name and marker not in MarkerStyle.markers:
        hint = suggestion(marker, by_name, "Use a Matplotlib marker, such as o, s, '^' or x, or none.")
        raise HjdistError(f"'plot.markers' gives {scheme} the unknown marker {shortened(marker)!r}. {hint}")
    return by_name.get(marker, marker)


def _linestyle(scheme: str, linestyle: str) -> tuple[float, ...]:
    if linestyle.lower() not in _LINESTYLES:
        raise HjdistError(
            f"'plot.linestyles' gives {scheme} the unknown style {shortened(linestyle)!r}. "
            "Use solid, dashed, dotted, dashdot or none."
        )
    return _LINESTYLES[linestyle.lower()]


def _check_tex(key: str, text: str) -> None:
    from matplotlib.mathtext import MathTextParser

    from hjdist._report.styles import DRAWING

    if len(re.findall(r"(?<!\\)\$", text)) % 2:
        raise HjdistError(f"'plot.{key}' has a $ without its partner: {shortened(text)}. Write a dollar sign as \\$.")
    try:
        with DRAWING:
            MathTextParser("path").parse(text)
    except (ValueError, RecursionError) as error:
        cause = re.sub(r"^\w+Exception: |\s*\(at char.*", "", str(error).strip().splitlines()[-1])
        raise HjdistError(
            f"'plot.{key}' has TeX that Matplotlib cannot typeset: {shortened(text)} ({shortened(cause)}). "
            "Correct it, or use plain text."
        ) from None


def ranked_settings(campaign: Campaign, choices: Choices) -> list[str]:
    """The swept settings, with the x axis first, and then the one that runs up the side of a map."""
    sweep = campaign.sweep

    def rank(name: str) -> tuple[bool, ...]:
        is_taken = name in choices.at or name == choices.curves
        return name != choices.x, is_taken, len(sweep[name]) == 1, not is_number(sweep[name][0])

    return sorted(sweep, key=rank)


def is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)


def usual_figure(campaign: Campaign, choices: Choices) -> str:
    """The kind of figure for a metric that is a number: mean, cdf, outage, outage-probability or map."""
    figure = choices.figure or campaign.figure
    if figure != "auto" and (figure != "outage" or campaign.outage):
        return figure
    if choices.x_metric is not None:
        return "mean"
    axis = next(iter(ranked_settings(campaign, choices)), None)
    if axis is not None and (axis in choices.at or axis == choices.curves):
        return "cdf"
    sampled = any(each.numbering.trials_per_draw > 1 for each in campaign.outlines.values())
    values = campaign.sweep[axis] if axis else ()
    if not (len(values) > 1 and is_number(values[0])) and choices.x is None:
        return "cdf" if campaign.draws > 1 or sampled else "mean"
    return "outage" if sampled and campaign.draws == 1 and campaign.outage else "mean"


def main_figure(campaign: Campaign, outline: Outline, choices: Choices) -> tuple[str, str]:
    """The main figure's kind and metric. The kind may also be convergence or trade-off."""
    figure = usual_figure(campaign, choices)
    held = [name for scheme in choices.schemes or campaign.outlines for name in outline.by_scheme[scheme]]
    name = choices.y or (outline.headline if figure in ("mean", "map") else outline.outcome)
    if choices.y is None and name == choices.x_metric:
        name = next((other for other in outline.shown if other != name), name)
    metric = outline.metrics[name if name in held else held[0]]
    if choices.x_metric is not None:
        return "trade-off", metric.name
    if metric.is_list and choices.x is None and (choices.figure or campaign.figure) in ("auto", "mean"):
        return "convergence", metric.name
    return "mean" if metric.is_yes_no and figure != "map" else figure, metric.name


def _check_layout(campaign: Campaign, choices: Choices) -> None:
    figure = campaign.figure
    free = [name for name in campaign.sweep if name not in choices.at and name != choices.curves]
    if choices.x in choices.at:
        raise HjdistError(f"'{choices.x}' is the x axis, so 'plot.at' cannot hold it at one value.")
    if choices.curves is not None:
        _check_curves(figure, choices, choices.curves)
    if campaign.sweep and not free and figure in ("mean", "outage", "outage-probability"):
        key = "curves" if choices.curves in campaign.sweep else "at"
        raise HjdistError(f"'plot.{key}' leaves no swept setting for the x axis. Leave one out.")
    if figure == "map" and sum(len(campaign.sweep[name]) > 1 for name in free) < 2:
        raise HjdistError("'figure' is map, which needs two swept settings with several values each. Sweep another.")
    if figure == "outage-probability" and not campaign.outage_rates:
        raise HjdistError("'figure' is outage-probability, which needs a threshold in 'outage_rates'. Give one.")
    if choices.x_metric is not None and figure not in ("auto", "mean"):
        raise HjdistError(f"'plot.x' names no swept setting, which it must where 'figure' is {figure}.")
    if choices.x_metric is not None and not free:
        raise HjdistError(
            f"'plot.x' is {choices.x_metric}, which is no swept setting. A metric can be the x axis, "
            "but it needs a swept setting to give its points. Sweep one."
        )


def _check_curves(figure: str, choices: Choices, name: str) -> None:
    if name == choices.x or name in choices.at:
        key = "x" if name == choices.x else "at"
        raise HjdistError(f"'plot.curves' and 'plot.{key}' both name '{name}'. Choose another swept setting for one.")
    if figure == "map":
        raise HjdistError("'figure' is map, which has no curves. Leave out 'plot.curves'.")
    if name in LEVELS and figure != LEVELS[name]:
        raise HjdistError(f"'plot.curves' is {name}, which only the figure {LEVELS[name]} has. Set 'figure' to that.")


def _check_scales(campaign: Campaign, outline: Outline | None, choices: Choices) -> None:
    for axis, scale, limits in (("x", choices.xscale, choices.xlim), ("y", choices.yscale, choices.ylim)):
        if scale == "log" and any(end is not None and end <= 0 for end in limits or ()):
            raise HjdistError(
                f"'plot.{axis}lim' must be above 0 when 'plot.{axis}scale' is log. Write null for an open end."
            )
    if outline is None:  # a list or a CDF may yet take the x axis
        if choices.x or (campaign.figure not in ("auto", "mean", "cdf") and campaign.sweep):
            _check_swept_scale(campaign, ranked_settings(campaign, choices)[0], choices.xscale)
        return
    kind, name = main_figure(campaign, outline, choices)
    metric = outline.metrics[name]
    is_probability = kind in ("cdf", "outage-probability") or metric.is_yes_no
    _check_unit(
        "y", choices.yscale, "a probability" if is_probability else name, "1" if is_probability else metric.unit
    )
    if kind in ("cdf", "trade-off"):
        across = outline.metrics[choices.x_metric or name]
        _check_unit("x", choices.xscale, across.name, across.unit)
    elif kind == "convergence":
        if choices.xscale in DECIBELS:
            raise HjdistError(f"'plot.xscale' is {choices.xscale}, but the x axis is an index. Use linear or log.")
    elif campaign.sweep:
        _check_swept_scale(campaign, ranked_settings(campaign, choices)[0], choices.xscale)
        if kind == "map" and choices.xscale in DECIBELS:
            raise HjdistError(f"'plot.xscale' is {choices.xscale}, but a map's x axis is linear or log.")
    elif choices.xscale not in (None, "linear"):
        raise HjdistError(f"'plot.xscale' is {choices.xscale}, but nothing is swept along the x axis. Leave it out.")


def _check_swept_scale(campaign: Campaign, name: str, scale: str | None) -> None:
    if scale in (None, "linear"):
        return
    _check_unit("x", scale, name, campaign.table[name].shown_unit)
    if wrong := [value for value in campaign.sweep[name] if not is_number(value) or value <= 0]:
        raise HjdistError(
            f"'plot.xscale' is {scale}, which needs numbers above 0, but '{name}' is swept over {wrong[0]!r}. "
            "Use linear."
        )


def _check_unit(axis: str, scale: str | None, name: str, unit: str) -> None:
    if scale in DECIBELS and unit.startswith("dB"):
        raise HjdistError(f"'plot.{axis}scale' is {scale}, but {name} is in {unit} already. Leave it out.")
    if scale == "dbm" and unit not in ("", "W"):
        raise HjdistError(f"'plot.{axis}scale' is dbm, which converts from watts, but {name} is not in watts. Use db.")
