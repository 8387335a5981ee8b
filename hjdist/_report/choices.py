"""What `plot` chooses, with every name in it looked up. Matplotlib loads only for a colour or for TeX."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.outline import DASH_DOT, DASHED, DOTTED, NO_LINE, SOLID, Outline
from hjdist._campaign.parsing.entry import Verbatim, located
from hjdist._campaign.parsing.plot import Choices, keys_of_axis
from hjdist._campaign.parsing.values import read_values
from hjdist._campaign.settings import folded, pairs_text, read_pairs
from hjdist._report.layout import LEVELS, check_layout, check_scales
from hjdist._util.errors import HjdistError, shortened, suggestion, warn

_LINESTYLES = {
    **dict.fromkeys(("solid", "-"), SOLID),
    **dict.fromkeys(("dashed", "--"), DASHED),
    **dict.fromkeys(("dotted", ":"), DOTTED),
    **dict.fromkeys(("dashdot", "-."), DASH_DOT),
    "none": NO_LINE,
}


def check_plot(campaign: Campaign) -> None:
    """Refuse all that is known to be wrong before any trial has run."""
    if campaign.plot or campaign.figure in ("map", "outage-probability"):
        outline = campaign.experiment.outline(campaign, {})
        chosen(campaign, None if outline is None or outline.may_gain_metrics else outline)


def usable_choices(campaign: Campaign, outline: Outline) -> Choices:
    """For trials that are computed, which a wrong name must not leave without figures."""
    try:
        return chosen(campaign, outline)
    except HjdistError as error:
        warn(f"{error} The figures are drawn without that choice. `hjdist report --set` can correct it.")
    return _without_mistakes(campaign, outline, campaign.plot or {})


def number_choices(
    campaign: Campaign, outline: Outline, keys: Collection[str] = ("x", "y", "xscale", "yscale")
) -> Choices:
    """Only the choices that say which numbers the main figure has. A wrong one is dropped without a word."""
    plot = {key: value for key, value in (campaign.plot or {}).items() if key in keys}
    return _without_mistakes(campaign, outline, plot)


def _without_mistakes(campaign: Campaign, outline: Outline, plot: Mapping[str, Any]) -> Choices:
    """Each key is kept if it goes with those before it. A wrong axis takes its label, limits and scale with it."""
    kept: dict[str, Any] = {}
    choices = Choices(figure="auto")
    with suppress(HjdistError):
        choices = chosen(campaign.changed({"plot": None}), outline)
    for key, value in plot.items():
        if any(key in keys_of_axis(axis) for axis in ("x", "y") if axis in plot and axis not in kept):
            continue
        with suppress(HjdistError):
            choices = chosen(campaign.changed({"plot": kept | {key: value}}), outline)
            kept[key] = value
    return choices


def chosen(campaign: Campaign, outline: Outline | None, *, check_tex: bool = True) -> Choices:
    """Without an outline, the metrics are taken on trust."""
    keys = dict(campaign.plot or {})
    labels = keys.get("labels", {})
    keys["schemes"] = tuple(dict.fromkeys(_scheme(campaign, "schemes", name) for name in keys.get("schemes", ())))
    keys["labels"] = {_labelled(campaign, outline, name): label for name, label in labels.items()}
    for key, read in (("colours", _colour), ("markers", _marker), ("linestyles", _linestyle)):
        keys[key] = {_scheme(campaign, key, name): read(name, text) for name, text in keys.get(key, {}).items()}
    keys["at"] = dict(_pinned(campaign, name, value) for name, value in keys.get("at", {}).items())
    if "x" in keys:
        name = keys.pop("x")
        keys |= {"x_metric": name} if _is_metric(campaign, outline, name) else {"x": _swept(campaign, "x", name)}
    if "curves" in keys and keys["curves"] not in LEVELS:
        keys["curves"] = _swept(campaign, "curves", keys["curves"])
    choices = Choices(**keys, figure=campaign.figure)

    check_layout(campaign, choices)
    for key, name in (("x", choices.x_metric), ("y", choices.y)):
        if name is not None and outline:
            _check_metric(campaign, outline, key, name, choices.schemes)
    check_scales(campaign, outline, choices)
    texts = {"xlabel": choices.xlabel, "ylabel": choices.ylabel} | {f"labels.{name}": labels[name] for name in labels}
    for key, text in texts.items():
        if check_tex and text and "$" in text:
            _check_tex(key, text)
    return choices


def _unknown(key: str, name: str, what: str, known: Collection[str]) -> HjdistError:
    hint = f"{suggestion(name, known)} There {'is' if len(known) == 1 else 'are'} {', '.join(known) or 'none'}."
    return HjdistError(f"'plot.{key}' names {shortened(name)!r}, which is no {what} of this campaign. {hint.strip()}")


def _matching_schemes(campaign: Campaign, name: str) -> list[str]:
    """By its label, else with the folder of its file, in another spelling, or by its function's name alone."""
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
    """While the metrics are not known, any name may be one, unless it is a setting's."""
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
    if name not in known and (outline or not name.isidentifier()):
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

    from hjdist._report.fonts import DRAWING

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
