"""What a run looks like in MLflow: a parent, and a child for each curve."""

import dataclasses
import hashlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Point
from hjdist._mlflow.links import MainChart
from hjdist._report.charts import main_chart
from hjdist._report.choices import DECIBELS, number_choices
from hjdist._report.text import evenly_spaced, plain_names, plain_value, point_text, unique_stems, value_text
from hjdist._report.view import View
from hjdist._store.manifest import Manifest
from hjdist._util.arrays import Array
from hjdist._util.printing import printable

RUNNING = "RUNNING"
FINISHED = "FINISHED"
FAILED = "FAILED"
KILLED = "KILLED"
MAIN_METRIC = "hjdist.main_metric"
MAIN_CHART = "hjdist.main_chart"  # the fields of a MainChart, as JSON
POSITION = "hjdist.position"  # of a child among its parent's, from 0. Only those with curves have it.
MOST_CHILDREN = 120
_MOST_POINTS = 8  # of a child, that get a CDF or a series
_MOST_INDICES = 200
_STEPS_A_UNIT = 1000
_PARENTS_OWN = ("largest_gap", "open_gaps")
_LONGEST_KEY = 250
_LONGEST_VALUE = 6000
CUT = "..."  # stands in a key that was too long
_LARGEST_STEP = 2**53  # the browser holds steps as doubles


@dataclass
class RunContents:
    """The contents of one MLflow run. `key` tells it from its campaign's other runs, and is empty for the parent."""

    key: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: list[tuple[str, float, int]] = field(default_factory=list)  # key, value, step
    status: str | None = None  # set once all its trials are in

    def with_short_keys(self) -> "RunContents":
        params = {_short_key(key): value for key, value in self.params.items()}
        metrics = [(_short_key(key), value, step) for key, value, step in self.metrics]
        return dataclasses.replace(self, params=params, metrics=metrics)


def _short_key(key: str) -> str:
    """Shorten a key that is too long for MLflow to its two ends, with a digest between them that keeps it unique."""
    if len(key) <= _LONGEST_KEY:
        return key
    digest = hashlib.sha256(key.encode()).hexdigest()[:8]
    return CUT.join([key[:118], digest, key[-118:]])


class Steps:
    """The swept values as MLflow's integer steps: scaled by a power of ten, or failing that numbered."""

    def __init__(self, view: View) -> None:
        self.values = [0]
        self.suffix = ""
        self.meaning = ""
        if view.axis is None:
            return
        scale = None if isinstance(view.xs[0], str) else _whole_scale(np.array(view.xs, float))
        if scale is None:
            self.values = list(range(len(view.xs)))
            self.suffix = f"_vs_{view.axis}_index"
            self.meaning = f"the position of {view.axis} in {value_text(view.xs)}, from 0"
        else:
            self.values = [round(x * scale) for x in view.xs]
            self.suffix = f"_vs_{view.axis}" + f"_x{scale}" * (scale > 1)
            self.meaning = view.axis + f" × {scale}" * (scale > 1)


def _whole_scale(xs: Array) -> int | None:
    for scale in (10**power for power in range(10)):
        scaled = xs * scale
        whole = np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0) and len(set(scaled.round())) == len(xs)
        if whole and abs(scaled).max() < _LARGEST_STEP:
            return scale
    return None


def parent_of(campaign: Campaign, manifest: Manifest) -> RunContents:
    """The contents of the parent run that are known before any trial."""
    params = _settings(campaign, manifest) | {"sweep": _param(tuple(campaign.sweep))}
    tags = {f"version.{name}": version for name, version in manifest.versions.items()}
    return RunContents("", params, tags)


def progress_metrics(trials: int, failed: int, wanted: int) -> list[tuple[str, float, int]]:
    return [("trials", float(trials), 0), ("failed", float(failed), 0), ("progress", trials / max(wanted, 1), 0)]


def logged_runs(view: View, campaign: Campaign | None = None) -> list[RunContents]:
    """The contents of a campaign's parent run, and then of its children. The view may show only part of `campaign`."""
    campaign = campaign or view.campaign
    run = view.run
    steps = Steps(view)
    parts = evenly_spaced(view.slices, max(MOST_CHILDREN // len(view.schemes), 1))
    about = f"In the child runs, the step of *{steps.suffix} is {steps.meaning}." if view.axis else ""
    if len(parts) < len(view.slices):
        about += f" They cover {len(parts)} of {len(view.slices)} combinations of the other settings."
    parent = parent_of(campaign, run.manifest)
    main = main_metric(view)
    parent.tags |= {MAIN_METRIC: _short_key(main), "hjdist.steps": _param(about)}

    rows = view.totals()
    (stored, wanted) = run.progress
    parent.metrics = progress_metrics(stored, sum(row["failed"] for row in rows), wanted) + _headlines(view, rows)
    if gaps := [row["largest_gap"] for row in rows if row["largest_gap"] is not None]:
        parent.metrics.append(("largest_gap", max(gaps), 0))
    if view.outline.limited_by:
        parent.metrics.append(("open_gaps", float(sum(row["open_gaps"] for row in rows)), 0))
    settings = _settings(campaign, run.manifest)
    settings = {name: value for name, value in settings.items() if name not in ("schemes", "plot")}
    figure = _as_plotted(view)
    children = [_child(view, figure, steps, settings, part, scheme) for part in parts for scheme in view.schemes]
    converted = _converted_curves(view, figure, steps)
    chart, x_of_step = _main_chart(view, figure, steps, main)
    parent.tags[MAIN_CHART] = json.dumps(chart)
    for position, child in enumerate(children):
        child.metrics += converted.get(child.key, [])
        curve = [(x_of_step(step), value) for key, value, step in child.metrics if key == main]
        child.metrics += [(chart.x, x, index) for index, (x, _) in enumerate(curve)]
        child.metrics += [(chart.y, y, index) for index, (_, y) in enumerate(curve)]
        child.tags[POSITION] = str(position)
    if not run.partial:
        failed = failed_schemes(rows)
        parent.status = FAILED if failed else FINISHED
        for child, scheme in zip(children, view.schemes * len(parts), strict=True):
            child.status = FAILED if scheme in failed else FINISHED
    return [parent, *children]


def _main_chart(view: View, figure: View, steps: Steps, main: str) -> tuple[MainChart, Callable[[int], float]]:
    """The main metric as a pair of metrics, x and y, whose keys hold no scale. Also returns the x of each step.

    Campaigns whose steps have different scales can then share one axis, in its own unit.
    """
    stem, _, across = main.rpartition("_vs_")
    x_of_step: Callable[[int], float] = float
    if view.axis and main.endswith(steps.suffix) and view.has_curves:
        stem, across = main.removesuffix(steps.suffix), view.axis
        x_of_step = dict(zip(steps.values, map(float, view.xs), strict=True)).__getitem__
    elif view.axis and main.endswith(steps.suffix):  # only the same words may share an axis
        stem = main.removesuffix(steps.suffix)
        across = f"position_in_{view.axis}_{plain_value(value_text(view.xs))}"
    elif scaled := re.fullmatch(r"(.+)_x([\dpem]+)", across):
        scale = float(scaled[2].replace("p", ".").replace("m", "-"))
        across, x_of_step = scaled[1], lambda step: step / scale
    names = plain_names(view.schemes)
    quantity = _stems(view).get(figure.main_quantity)
    headlines = [_short_key(_headline_key(quantity, names[scheme])) for scheme in view.schemes[:8] if quantity]
    y, x = _short_key(f"figure/{stem}_by_{across}"), _short_key(f"figure/{across}")
    return MainChart(y, x, headlines), x_of_step


def _headline_key(stem: str, scheme: str) -> str:
    return f"{stem}_{scheme[-100:] or 'scheme'}"


def failed_schemes(totals: list[dict[str, Any]]) -> set[str]:
    """The schemes that have nothing but failures."""
    return {row["scheme"] for row in totals} - {row["scheme"] for row in totals if row["failed"] < row["trials"]}


def _settings(campaign: Campaign, manifest: Manifest) -> dict[str, str]:
    settings = campaign.settings() | dict(campaign.sweep)
    if campaign.target_interval is not None and manifest.summary is None:
        del settings["draws"]  # not known yet, and a parameter cannot change
    return {name: _param(value) for name, value in settings.items()}


def _headlines(view: View, totals: list[dict[str, Any]]) -> list[tuple[str, float, int]]:
    """The parent's metrics: each scheme's failures, and its means averaged over all points, or NaN if one lacks."""
    values: dict[tuple[str, str], list[float | None]] = defaultdict(list)
    stems = _stems(view)
    for row in view.run.table("curves").select(["scheme", "quantity", "mean"]).to_pylist():
        if row["quantity"] in stems:
            values[stems[row["quantity"]], row["scheme"]].append(row["mean"])
    if view.error_samples or view.usual_kind != "mean":
        for row in view.run.table("outage").select(["scheme", "quantity", "probability", "outage_rate"]).to_pylist():
            if row["quantity"] == view.outcome:
                values[_outage_key(view.outcome, row["probability"]), row["scheme"]].append(row["outage_rate"])
    singles = {key: float(np.array(each, float).mean()) for key, each in values.items()}
    for row in totals:
        singles["failed", row["scheme"]] = singles.get(("failed", row["scheme"]), 0.0) + row["failed"]

    named: dict[str, float] = {}
    names = plain_names(view.schemes)
    for (stem, scheme), value in singles.items():
        name = _headline_key(stem, names[scheme])
        while name in named or name in _PARENTS_OWN:  # two labels may differ only in what a key cannot hold
            name += "_"
        named[name] = value
    return [(name, value, 0) for name, value in named.items()]


def main_metric(view: View) -> str:
    """The metric whose chart matches the main figure."""
    figure = _as_plotted(view)
    quantity = figure.main_quantity
    first_x = view.xs[0] if view.xs else None
    if figure.kind == "convergence":
        return _series_key(view, quantity, first_x)
    if view.usual_kind == "cdf" or len(view.xs) < 2:
        return _cdf_key(view, first_x)
    if key := _converted_key(view, figure):
        return key
    if figure.kind == "outage":
        return _outage_key(quantity, view.campaign.outage[0]) + Steps(view).suffix
    if figure.kind == "outage-probability":
        return _probability_key(quantity, view.campaign.outage_rates[0]) + Steps(view).suffix
    return _stems(view)[quantity] + Steps(view).suffix


def _as_plotted(view: View) -> View:
    """A view with the main figure's metrics and scales, but along the same swept setting as `view`."""
    choices = number_choices(view.campaign, view.outline)
    xscale = choices.xscale if choices.x_metric else None
    return View(view.run, dataclasses.replace(choices, x=None, xscale=xscale))


def _converted_key(view: View, figure: View) -> str:
    """The key of the main figure's curves, if it is a trade-off or a mean in decibels."""
    choices = figure.choices
    if figure.kind not in ("mean", "trade-off") or not view.axis:
        return ""
    stem = _stems(view)[figure.main_quantity] + f"_in_{choices.yscale}" * (choices.yscale in DECIBELS)
    if choices.x_metric is None:
        return stem + Steps(view).suffix if choices.yscale in DECIBELS else ""
    across = choices.x_metric + f"_in_{choices.xscale}" * (choices.xscale in DECIBELS)
    return f"{stem}_vs_{across}_x{_scale_text(_trade_off_scale(figure))}"


def _trade_off_scale(figure: View) -> float:
    in_decibels = figure.choices.xscale in DECIBELS
    return _STEPS_A_UNIT if in_decibels else _step_scale(figure, str(figure.choices.x_metric))


def _converted_curves(view: View, figure: View, steps: Steps) -> dict[str, list[tuple[str, float, int]]]:
    """The metric of `_converted_key`, by the key of the child that gets it."""
    if not (name := _converted_key(view, figure)):
        return {}
    scale = _trade_off_scale(figure) if figure.kind == "trade-off" else None
    metrics = {}
    for panel in main_chart(figure).all_panels:
        for curve in panel.curves:
            places = np.round(curve.x * scale) if scale else np.array(steps.values)
            heights = {int(x): float(y) for x, y in zip(places, curve.y, strict=True) if np.isfinite(x + y)}
            metrics[_child_key(curve.scheme, panel.point)] = [(name, y, x) for x, y in heights.items()]
    return metrics


def _stems(view: View) -> dict[str, str]:
    return unique_stems(view.outline.shown, ("", "_low", "_high"), ["failed"])


def _step_scale(view: View, quantity: str) -> float:
    """The factor that turns a metric's values into steps: 1000, or another power of ten for tiny or huge ones."""
    largest = view.largest(quantity)
    if largest == 0 or 0.1 <= largest <= 1e9:
        return _STEPS_A_UNIT
    return _STEPS_A_UNIT / 10.0 ** math.floor(math.log10(largest))


def _scale_text(scale: float) -> str:
    return plain_value(float(f"{scale:g}"))


def _param(value: Any) -> str:
    return printable(value_text(value), _LONGEST_VALUE)


def _outage_key(quantity: str, probability: float) -> str:
    return f"{quantity}_outage_{value_text(probability)}"


def _probability_key(quantity: str, threshold: float) -> str:
    return f"{quantity}_outage_probability_{plain_value(threshold)}"


def _place(view: View, x: Any) -> str:
    """The part of a key that names the swept value, for a metric whose steps are something else."""
    place = f"_at_{view.axis}_{plain_value(x)}" if len(view.xs) > 1 else ""
    if isinstance(x, str) and sum(plain_value(each) == plain_value(x) for each in view.xs) > 1:
        place += f"_number_{sorted(view.xs).index(x) + 1}"
    return place


def _cdf_key(view: View, x: Any) -> str:
    return f"cdf{_place(view, x)}_vs_{view.outcome}_x{_scale_text(_step_scale(view, view.outcome))}"


def _series_key(view: View, quantity: str, x: Any) -> str:
    return f"{quantity}_series{_place(view, x)}_vs_index"


def _child_key(scheme: str, part: Point) -> str:
    return ", ".join(filter(None, [scheme, point_text(part)]))


def _child(view: View, figure: View, steps: Steps, settings: dict[str, str], part: Point, scheme: str) -> RunContents:
    key = _child_key(scheme, part)
    params = settings | {name: _param(value) for name, value in {"scheme": scheme, **part}.items()}
    child = RunContents(key, params, {"hjdist.step": _param(steps.meaning)} if view.axis else {})

    def add(name: str, values: Array) -> None:
        pairs = zip(values.tolist(), steps.values, strict=True)
        child.metrics += [(name + steps.suffix, float(value), step) for value, step in pairs if not np.isnan(value)]

    for quantity, stem in _stems(view).items():
        if rows := view.means.get(part, scheme=scheme, quantity=quantity):
            for column, suffix in (("mean", ""), ("low", "_low"), ("high", "_high")):
                add(stem + suffix, rows[column])
            if view.axis and not np.isnan(average := float(rows["mean"].mean())):
                child.metrics.append((stem, average, 0))
            if quantity == view.headline:
                add("failed", rows["failed"])
    for quantity in dict.fromkeys([view.outcome, *[figure.main_quantity] * (figure.kind == "outage")]):
        for probability in view.campaign.outage:
            if rows := view.outages.get(part, scheme=scheme, quantity=quantity, probability=probability):
                name = _outage_key(quantity, probability)
                add(name, rows["outage_rate"])
                if not rows["supported"].all():
                    add(f"{name}_supported", rows["supported"])
    for threshold in view.campaign.outage_rates if figure.kind == "outage-probability" else ():
        if rows := view.outage_probabilities.get(part, scheme=scheme, quantity=figure.main_quantity, rate=threshold):
            for column, suffix in (("probability", ""), ("low", "_low"), ("high", "_high")):
                add(_probability_key(figure.main_quantity, threshold) + suffix, rows[column])
    for point in evenly_spaced(view.points_in(part), _MOST_POINTS):
        child.metrics += _metrics_at(view, point, scheme)
    return child


def _metrics_at(view: View, point: Point, scheme: str) -> Iterator[tuple[str, float, int]]:
    """The CDF and the series of one point."""
    x = point.get(str(view.axis))
    has_cdf = view.usual_kind == "cdf" or len(view.xs) < 2
    if has_cdf and (rows := view.cdfs.get(point, scheme=scheme, quantity=view.outcome)):
        # Of the values that share a step, the last has the probability that belongs to it.
        places = np.ceil(rows["rate"] * _step_scale(view, view.outcome)).tolist()
        heights = dict(zip(places, rows["probability"].tolist(), strict=True))
        name = _cdf_key(view, x)
        yield from ((name, height, int(step)) for step, height in heights.items())
    for quantity in (name for name, metric in view.metrics.items() if metric.is_list):
        if rows := view.series.get(point, scheme=scheme, quantity=quantity):
            name = _series_key(view, quantity, x)
            indices = evenly_spaced(np.flatnonzero(~np.isnan(rows["mean"])).tolist(), _MOST_INDICES)
            yield from ((name, float(rows["mean"][index]), index) for index in indices)
