"""Which figures a run gets, and the numbers in each. Nothing here draws."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdist._campaign.experiment import Point
from hjdist._report.choices import DECIBELS, LEVELS
from hjdist._report.view import Columns, View, doubtful, is_constant
from hjdist._results.compare import differences
from hjdist._util.arrays import Array, held

PANELS_A_PAGE = 8
SMALLEST_LOSS = 1e-6  # in the headline's unit; anything smaller is the solvers' rounding
_AT_ONE_POINT = ("cdf", "convergence")  # the kinds whose curves each belong to one point of the sweep


@dataclass(frozen=True)
class Curve:
    """One scheme's values along x, with their intervals and counts of trials.

    All arrays have one length. `low` and `high` enclose `y`. Swept words stand at x = 0, 1, 2 and so on.
    """

    scheme: str
    x: Array
    y: Array
    low: Array
    high: Array
    trials: Array
    failed: Array
    infeasible: Array
    doubtful: Array
    x_interval: tuple[Array, Array] | None = None  # where x is a mean too
    limit: Array | None = None  # the upper limit of a probability of 0 on a log scale, and elsewhere NaN
    formula: tuple[Array, Array] | None = None  # x and y of the scheme's closed form, on a grid that includes `x`
    variant: Point = field(default_factory=dict)  # what sets it apart from its scheme's other curves in the panel

    @property
    def formula_at_points(self) -> Array:
        assert self.formula
        return self.formula[1][np.isin(self.formula[0], self.x)]

    @property
    def limited(self) -> Array:
        """A mask of the points that have an upper limit in place of a value."""
        return np.zeros(len(self.y), bool) if self.limit is None else ~np.isnan(self.limit)


@dataclass(frozen=True)
class Panel:
    """The curves of one Axes: one for each scheme and variant, or in a map one for each row."""

    point: Point  # of swept settings, and of `outage` or `outage_rates`
    curves: list[Curve]


@dataclass(frozen=True)
class Chart:
    """One page of a figure. Its scales suit the panels of all pages, and its numbers are in the units shown."""

    stem: str
    kind: str  # mean, cdf, outage, outage-probability, convergence, trade-off, map or loss
    quantity: str
    all_panels: list[Panel]
    is_probability: bool = False
    has_main_x: bool = True  # whether its x axis is that of the main figure
    xscale: str | None = None
    yscale: str | None = None
    is_cut: bool = False  # some values are 0 or less, and so lie off a scale
    page: int = 1
    pages: int = 1
    lossless: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.stem if self.page == 1 else f"{self.stem}-{self.page}"

    @property
    def is_main(self) -> bool:
        return self.stem == "main"

    @property
    def is_at_one_point(self) -> bool:
        """Whether each curve belongs to one point of the sweep, so that all of it counts the same trials."""
        return self.kind in _AT_ONE_POINT

    @property
    def has_decibels(self) -> bool:
        return self.xscale in DECIBELS or self.yscale in DECIBELS

    @property
    def has_swept_x(self) -> bool:
        return not self.is_at_one_point and self.kind != "trade-off"

    @property
    def panels(self) -> list[Panel]:
        size = -(-len(self.all_panels) // self.pages)
        size += size % 2  # the rows have two panels
        return self.all_panels[(self.page - 1) * size : self.page * size]

    @property
    def curves(self) -> list[Curve]:
        return [curve for panel in self.panels for curve in panel.curves]

    @property
    def all_curves(self) -> list[Curve]:
        return [curve for panel in self.all_panels for curve in panel.curves]


def charts(view: View) -> list[Chart]:
    """The pages of all of a run's figures, those of the main figure first."""
    found = [main := main_chart(view)]
    for name in view.outline.shown:
        kind = _further_kind(view, name)
        is_shown = name == main.quantity and main.kind != "trade-off" and (kind != "convergence" or kind == main.kind)
        if not is_shown:
            chart = plain_chart(view, free_stem(f"{kind}-{name}", [each.stem for each in found]), kind, name)
            found.append(_as_chosen(view, chart, main))
    if view.usual_kind == "mean" and (rivals := [name for name in view.drawn if name in view.outline.rivals]):
        found.append(_as_chosen(view, _loss_chart(view, rivals), main))
    return [page for each in found if each.is_main or each.curves for page in paged(each)]


def main_chart(view: View) -> Chart:
    """The main figure, with all its panels on one page."""
    chart = with_formulas(view, plain_chart(view, "main", view.kind, view.main_quantity))
    usual = "log" if view.usual_kind == "outage-probability" and chart.is_probability else None
    return _as_chosen(view, with_yscale(chart, view.choices.yscale or usual), chart)


def table_chart(view: View, quantity: str) -> Chart:
    """A metric along the swept setting, for a table. The main figure's metric keeps its kind and its units."""
    is_main = quantity == view.main_quantity
    kind = view.kind if is_main and view.kind in LEVELS.values() else "mean"
    chart = plain_chart(view, "main" if is_main else f"{kind}-{quantity}", kind, quantity)
    chart = with_formulas(view, chart) if is_main else chart
    scale = view.choices.yscale if is_main else None
    if quantity == view.choices.x_metric or (is_main and view.kind == "cdf"):
        scale = view.choices.xscale
    return with_yscale(chart, scale) if scale in DECIBELS else chart


def plain_chart(view: View, stem: str, kind: str, quantity: str) -> Chart:
    """A chart with a panel for each place, and the numbers as the summary tables have them."""
    if kind == "map":
        panels = _map_panels(view, quantity)
    else:
        panels = [Panel(place, _curves(view, kind, quantity, place)) for place in _places(view, kind)]
    if kind == "convergence":
        panels = _of_one_length(panels)
    is_probability = kind in ("cdf", "outage-probability") or view.metrics[quantity].is_yes_no
    return Chart(stem, kind, quantity, panels, is_probability)


def with_formulas(view: View, chart: Chart) -> Chart:
    """Give the curves of a plain chart of the main figure their formulas."""

    def joined(curve: Curve, place: Point) -> Curve:
        if not (rows := view.formulas and view.formulas.get(place, scheme=curve.scheme)):
            return curve
        x = rows[str(view.axis)].astype(float) if view.has_curves else curve.x
        return dataclasses.replace(curve, formula=(x, rows["value"]))

    panels = [Panel(panel.point, [joined(curve, panel.point) for curve in panel.curves]) for panel in chart.all_panels]
    return dataclasses.replace(chart, all_panels=panels)


def joined_panels(chart: Chart, names: Collection[str]) -> Chart:
    """Join the panels that differ only in these settings, whose curves become variants."""
    panels: dict[tuple[Any, ...], Panel] = {}
    for panel in chart.all_panels:
        rest = {name: value for name, value in panel.point.items() if name not in names}
        variant = {name: value for name, value in panel.point.items() if name in names}
        curves = panels.setdefault(tuple(rest.values()), Panel(rest, [])).curves
        curves += [dataclasses.replace(curve, variant={**curve.variant, **variant}) for curve in panel.curves]
    return dataclasses.replace(chart, all_panels=list(panels.values()))


def in_one_panel(chart: Chart) -> Chart:
    points = [panel.point for panel in chart.all_panels]
    return joined_panels(chart, [name for name in points[0] if any(point[name] != points[0][name] for point in points)])


def with_yscale(chart: Chart, scale: str | None) -> Chart:
    """Convert the means and the ends of their intervals to this scale. The trials are never converted."""
    if scale in (None, "linear"):
        return dataclasses.replace(chart, yscale=scale)
    has_limits = chart.is_probability and chart.kind != "cdf"

    def converted(curve: Curve) -> Curve:
        shown = curve.y > 0
        low, high = (np.where(shown, end, np.nan) for end in (curve.low, curve.high))
        if scale in DECIBELS:  # an interval that reaches 0 has no lower end
            low = np.where(low <= 0, -np.inf, on_scale(low, scale))
        limit = on_scale(np.where(has_limits & (curve.y == 0), curve.high, np.nan), scale)
        formula = curve.formula and (curve.formula[0], on_scale(curve.formula[1], scale))
        y = on_scale(curve.y, scale)
        return dataclasses.replace(curve, y=y, low=low, high=on_scale(high, scale), limit=limit, formula=formula)

    is_cut = any((curve.y <= 0).any() for curve in chart.all_curves) and not (has_limits and chart.kind != "map")
    return dataclasses.replace(_with_curves(chart, converted), yscale=scale, is_cut=chart.is_cut or is_cut)


def without_interval_marks(chart: Chart) -> Chart:
    """The chart with no point marked for too few samples, and no upper limit in place of a value."""

    def plain(curve: Curve) -> Curve:
        limit = None if curve.limit is None else np.full(len(curve.y), np.nan)
        return dataclasses.replace(curve, doubtful=np.zeros_like(curve.doubtful), limit=limit)

    return _with_curves(chart, plain)


def on_scale(values: Array, scale: str | None) -> Array:
    """The values for a log scale or in decibels, with NaN for those that are 0 or less."""
    positive = np.where(values > 0, values, np.nan)
    return 10 * np.log10(positive) + DECIBELS[scale] if scale in DECIBELS else positive


def paged(chart: Chart) -> list[Chart]:
    count = -(-len(chart.all_panels) // PANELS_A_PAGE)
    return [dataclasses.replace(chart, page=page, pages=count) for page in range(1, count + 1)]


def _with_xscale(chart: Chart, scale: str | None) -> Chart:
    if scale in (None, "linear"):
        return dataclasses.replace(chart, xscale=scale)

    def converted(curve: Curve) -> Curve:
        interval = curve.x_interval and (on_scale(curve.x_interval[0], scale), on_scale(curve.x_interval[1], scale))
        formula = curve.formula and (on_scale(curve.formula[0], scale), curve.formula[1])
        return dataclasses.replace(curve, x=on_scale(curve.x, scale), x_interval=interval, formula=formula)

    is_cut = any((curve.x <= 0).any() for curve in chart.all_curves)
    return dataclasses.replace(_with_curves(chart, converted), xscale=scale, is_cut=chart.is_cut or is_cut)


def _with_curves(chart: Chart, change: Callable[[Curve], Curve]) -> Chart:
    panels = [Panel(panel.point, list(map(change, panel.curves))) for panel in chart.all_panels]
    return dataclasses.replace(chart, all_panels=panels)


def _as_chosen(view: View, chart: Chart, main: Chart) -> Chart:
    """Apply the choices that act on more than the main figure: the x scale and `curves`."""
    if chart.is_main or (chart.has_swept_x and main.has_swept_x):
        chart = _with_xscale(chart, view.choices.xscale)
    else:
        chart = dataclasses.replace(chart, has_main_x=False)
    return joined_panels(chart, [view.choices.curves]) if view.choices.curves else chart


def _further_kind(view: View, quantity: str) -> str:
    """The kind of figure that suits a metric other than the main figure's."""
    metric = view.metrics[quantity]
    if metric.is_list:
        return "convergence"
    if metric.is_yes_no and view.usual_kind != "map":
        return "mean"
    # The thresholds are in the unit of one metric.
    return "mean" if view.usual_kind == "outage-probability" and not metric.outage_label else view.usual_kind


def free_stem(stem: str, others: Iterable[str]) -> str:
    """A file stem that is no other's in any letter case, since some file systems take `R` and `r` for one."""
    taken = {other.casefold() for other in others}
    while stem.casefold() in taken:
        stem += "_"
    return stem


def _places(view: View, kind: str) -> list[Point]:
    places = view.campaign.points() if kind in _AT_ONE_POINT else view.slices
    for name in (name for name, figure in LEVELS.items() if figure == kind):
        places = [{**place, name: level} for place in places for level in getattr(view.campaign, name)]
    at = view.choices.at
    return [place for place in places if all(at.get(name, value) == value for name, value in place.items())]


def _curves(view: View, kind: str, quantity: str, place: Point) -> list[Curve]:
    needed = {quantity, view.choices.x_metric} if kind == "trade-off" else {quantity}
    schemes = [scheme for scheme in view.drawn if needed <= set(view.outline.by_scheme[scheme])]
    found = (_scheme_curve(view, kind, {**place, "scheme": scheme, "quantity": quantity}) for scheme in schemes)
    return [curve for curve in found if curve]


def _scheme_curve(view: View, kind: str, keys: Point) -> Curve | None:
    scheme = keys["scheme"]
    means = view.means.get(keys)
    if means is None:
        return None
    if kind == "mean":
        return _curve(scheme, _swept_x(view), means, "mean")
    if kind == "trade-off":
        across = view.means.get(keys, quantity=view.choices.x_metric)
        assert across is not None
        x = _curve(scheme, _swept_x(view), across, "mean")
        y = _curve(scheme, x.y, means, "mean")
        failed = np.maximum(x.failed, y.failed)
        return dataclasses.replace(y, x_interval=(x.low, x.high), failed=failed, doubtful=x.doubtful | y.doubtful)
    if kind == "outage":
        rows = view.outages.get(keys, probability=keys["outage"])
        return _curve(scheme, _swept_x(view), rows, "outage_rate") if rows else None
    if kind == "outage-probability":
        rows = view.outage_probabilities.get(keys, rate=keys["outage_rates"])
        return _curve(scheme, _swept_x(view), rows, "probability") if rows else None
    here = [view.xs.index(keys[view.axis]) if view.axis else 0]
    if kind == "cdf" and (rows := view.cdfs.get(keys)):
        return _curve(scheme, rows["rate"], rows, "probability")
    if kind == "convergence" and (rows := view.series.get(keys)):
        index = np.arange(len(rows["mean"]))
        # The trials often share their starting value, and may share all.
        rows["supported"] = rows["supported"] | (index == 0) | means["all_equal"][here]
        return _curve(scheme, index, rows, "mean")
    nothing = {name: column[here] for name, column in means.items()}  # every trial failed, or was infeasible
    return _curve(scheme, np.array([np.nan if kind == "cdf" else 0]), nothing, "mean")


def _swept_x(view: View) -> Array:
    return np.array(view.xs, float) if view.has_curves else np.arange(max(len(view.xs), 1))


def _curve(scheme: str, x: Array, rows: Columns, column: str) -> Curve:
    # A band narrows to the value where all trials agree on it.
    without_interval = np.where(is_constant(rows, column) & (rows["failed"] == 0), rows[column], np.nan)
    low, high = (np.where(rows.get("supported", True), rows[end], without_interval) for end in ("low", "high"))
    infeasible = rows.get("infeasible", 0 * rows["trials"])
    return Curve(scheme, x, rows[column], low, high, rows["trials"], rows["failed"], infeasible, doubtful(rows, column))


def _of_one_length(panels: list[Panel]) -> list[Panel]:
    length = max((len(curve.x) for panel in panels for curve in panel.curves), default=0)

    def lengthened(curve: Curve) -> Curve:
        arrays = {name: value for name, value in vars(curve).items() if isinstance(value, np.ndarray)}
        longer: dict[str, Any] = {name: held(value, length) for name, value in arrays.items()}
        longer["x"] = np.arange(length)
        return dataclasses.replace(curve, **longer)

    return [Panel(panel.point, list(map(lengthened, panel.curves))) for panel in panels]


def _map_panels(view: View, quantity: str) -> list[Panel]:
    rows: dict[tuple[Any, ...], list[Curve]] = {}
    across = view.map_axis
    order = view.in_order(across)
    for point in sorted(_places(view, "mean"), key=lambda point: order.index(point[across])):
        rest = tuple((name, value) for name, value in point.items() if name != across)
        for curve in _curves(view, "mean", quantity, point):
            rows.setdefault((rest, curve.scheme), []).append(curve)
    return [Panel(dict(rest), curves) for (rest, _), curves in rows.items()]


def _loss_chart(view: View, schemes: list[str]) -> Chart:
    parts = _places(view, "mean")
    pairs = [(name, str(view.outline.reference)) for name in schemes]
    points = [point for part in parts for point in view.points_in(part)]
    gains = view.along_axis(differences(view.run, view.run, pairs, points, view.headline))

    def loss(part: Point, scheme: str) -> Curve:
        rows = gains.get(part, scheme=scheme)
        assert rows is not None
        turned = {"loss": -rows["difference"], "low": -rows["high"], "high": -rows["low"]}
        return _curve(scheme, _swept_x(view), rows | turned, "loss")

    def visible(curve: Curve) -> Curve:
        shown = curve.y >= SMALLEST_LOSS
        y, low, high = (np.where(shown, each, np.nan) for each in (curve.y, curve.low, curve.high))
        low = np.maximum(low, SMALLEST_LOSS / 10)
        return dataclasses.replace(curve, y=y, low=low, high=high, doubtful=curve.doubtful & shown)

    losses = {scheme: [loss(part, scheme) for part in parts] for scheme in schemes}
    equal = [scheme for scheme in schemes if all((abs(curve.y) < SMALLEST_LOSS).all() for curve in losses[scheme])]
    panels = [
        Panel(part, [visible(losses[name][i]) for name in schemes if name not in equal]) for i, part in enumerate(parts)
    ]
    return Chart("loss", "loss", view.headline, panels, yscale="log", lossless=equal)
