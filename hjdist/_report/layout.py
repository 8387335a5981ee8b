"""The figure that the choices of `plot` lead to, and the choices that do not go together."""

from typing import Any

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.outline import Outline
from hjdist._campaign.parsing.plot import Choices
from hjdist._util.errors import HjdistError

DECIBELS = {"db": 0.0, "dbm": 30.0}  # what each scale adds to 10 log10 of a value
# Lists that set a figure's panels apart, as the swept settings do, with the figure that each belongs to.
LEVELS = {"outage": "outage", "outage_rates": "outage-probability"}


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
    """What `figure` comes to for a metric that is a number: mean, cdf, outage, outage-probability or map."""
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
    """Its kind, which may also be convergence or trade-off, and its metric."""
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


def check_layout(campaign: Campaign, choices: Choices) -> None:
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
    if choices.linestyles:
        raise HjdistError(
            f"with 'plot.curves', the line style shows '{name}', so 'plot.linestyles' has no effect. "
            "Tell the schemes apart with 'plot.markers'."
        )


def check_scales(campaign: Campaign, outline: Outline | None, choices: Choices) -> None:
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
