"""What `plot` chooses, with every name in it looked up. Matplotlib loads only for a colour or for TeX."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hjdist._base.errors import HjdistError, shortened, suggestion, warn
from hjdist._base.outline import Outline
from hjdist._base.pairs import pairs_text, read_pairs
from hjdist._base.settings import folded
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.parsing.entry import Verbatim, located
from hjdist._sweep.campaign.parsing.values import read_values

Limits = tuple[float | None, float | None]


@dataclass(frozen=True, kw_only=True)
class Choices:
    figure: str | None = None  # in place of the campaign's
    x: str | None = None
    y: str | None = None
    schemes: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # of schemes, swept settings and their words
    colours: Mapping[str, str] = field(default_factory=dict)
    at: Mapping[str, Any] = field(default_factory=dict)  # the only value to draw, of swept settings and of `outage`
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Limits | None = None
    ylim: Limits | None = None
    yscale: str | None = None
    bands: bool | str = "auto"


def check_plot(campaign: Campaign) -> None:
    """Refuse all that is known to be wrong before any trial has run."""
    if campaign.plot or campaign.figure == "map":
        outline = campaign.experiment.outline(campaign, {})
        chosen(campaign, None if outline is None or outline.may_gain_metrics else outline)


def usable_choices(campaign: Campaign, outline: Outline) -> Choices:
    """For trials that are computed, which a wrong name must not leave without figures."""
    try:
        return chosen(campaign, outline)
    except HjdistError as error:
        warn(f"{error} The figures are drawn without that choice. `hjdist report --set` can correct it.")
    try:
        return chosen(campaign.changed({"plot": {**(campaign.plot or {}), "y": None}}), outline)
    except HjdistError:
        return Choices(figure="auto" if campaign.figure == "map" else None)


def chosen(campaign: Campaign, outline: Outline | None, *, check_tex: bool = True) -> Choices:
    """Without an outline, the metric is taken on trust."""
    keys = dict(campaign.plot or {})
    labels, colours = keys.get("labels", {}), keys.get("colours", {})
    keys["schemes"] = tuple(dict.fromkeys(_scheme(campaign, "schemes", name) for name in keys.get("schemes", ())))
    keys["labels"] = {_labelled(campaign, name): label for name, label in labels.items()}
    keys["colours"] = {_scheme(campaign, "colours", name): _colour(name, colour) for name, colour in colours.items()}
    keys["at"] = dict(_pinned(campaign, name, value) for name, value in keys.get("at", {}).items())
    if "x" in keys:
        keys["x"] = _swept(campaign, "x", keys["x"])
    choices = Choices(**keys, figure=campaign.figure)

    free = [name for name in campaign.sweep if name not in choices.at]
    if choices.x in choices.at:
        raise HjdistError(f"'{choices.x}' is the x axis, so 'plot.at' cannot hold it at one value.")
    if campaign.sweep and not free and campaign.figure in ("mean", "outage"):
        raise HjdistError("'plot.at' leaves no swept setting for the x axis. Leave one out.")
    if campaign.figure == "map" and sum(len(campaign.sweep[name]) > 1 for name in free) < 2:
        raise HjdistError("'figure' is map, which needs two swept settings with several values each. Sweep another.")
    if choices.yscale == "log" and any(end is not None and end <= 0 for end in choices.ylim or ()):
        raise HjdistError("'plot.ylim' must be above 0 when 'plot.yscale' is log. Write null for an open end.")
    if choices.y is not None and outline:
        _check_metric(campaign, outline, choices.y, choices.schemes)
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


def _labelled(campaign: Campaign, name: str) -> str:
    if _matching_schemes(campaign, name):
        return _scheme(campaign, "labels", name)
    words = [value for values in campaign.sweep.values() for value in values if isinstance(value, str)]
    name = pairs_text(pairs) if (pairs := read_pairs(name)) else name
    if name not in (*campaign.sweep, *words):
        raise _unknown("labels", name, "scheme or swept setting", [*campaign.outlines, *campaign.sweep, *words])
    return name


def _pinned(campaign: Campaign, typed: str, text: str) -> tuple[str, Any]:
    name = typed if typed == "outage" else _swept(campaign, "at", typed)
    there = campaign.outage if name == "outage" else campaign.sweep[name]
    with located("'plot.at'"):
        values, _ = read_values(Verbatim(text), campaign.table[name])
    if len(values) != 1 or values[0] not in there:
        raise HjdistError(f"'plot.at' needs one of the values of '{name}', {shortened(str(list(there)))}, not {text}.")
    return name, values[0]


def _check_metric(campaign: Campaign, outline: Outline, name: str, schemes: Collection[str]) -> None:
    if name in campaign.sweep and name not in outline.metrics:
        raise HjdistError(
            f"'plot.y' names the setting '{name}', but takes a metric, such as {outline.headline}. "
            "Choose the x axis with 'plot.x'. A map has the next swept setting on its other axis."
        )
    if name not in outline.metrics:
        raise _unknown("y", name, "metric", outline.metrics)
    if not any(name in outline.by_scheme[scheme] for scheme in schemes or campaign.outlines):
        raise HjdistError(
            f"'plot.y' is {name}, which none of the schemes to draw has. Choose another metric or scheme."
        )


def _colour(scheme: str, colour: str) -> str:
    from matplotlib.colors import get_named_colors_mapping, is_color_like

    if not is_color_like(colour):
        hint = suggestion(colour, get_named_colors_mapping(), "Use a Matplotlib colour, such as red or '#0072B2'.")
        raise HjdistError(f"'plot.colours' gives {scheme} the unknown colour {shortened(colour)!r}. {hint}")
    return colour


def _check_tex(key: str, text: str) -> None:
    from matplotlib.mathtext import MathTextParser

    from hjdist._sweep.report.fonts import DRAWING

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
