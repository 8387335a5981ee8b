"""Which figures a run gets, and the numbers in each. Nothing here draws."""

from dataclasses import dataclass, field

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.experiment import Point
from hjdist._sweep.report.text import spread
from hjdist._sweep.report.view import Columns, View, doubtful
from hjdist._sweep.results.compare import differences

MAX_PANELS = 8
SMALLEST_LOSS = 1e-6  # bit/s/Hz; anything smaller is the solvers' rounding


@dataclass(frozen=True)
class Curve:
    """`low` and `high` enclose `y`. A CDF has its values in `x`; other curves follow the view's x values."""

    scheme: str
    y: Array
    low: Array
    high: Array
    trials: Array
    failed: Array
    doubtful: Array
    x: Array | None = None


@dataclass(frozen=True)
class Panel:
    point: Point
    curves: list[Curve]
    probability: float | None = None


@dataclass(frozen=True)
class Chart:
    name: str
    kind: str  # mean, cdf, outage or loss
    quantity: str
    panels: list[Panel]
    possible_panels: int
    lossless: list[str] = field(default_factory=list)


def charts(view: View) -> list[Chart]:
    """The main figure, then the others."""
    kind = view.kind
    main = view.headline if kind == "mean" else view.outcome
    found = [chart(view, "main", kind, main)]
    found += [chart(view, f"{kind}-{name}", kind, name) for name in view.outline.shown if name != main]
    if kind == "mean" and view.outline.rivals:
        found.append(_loss_chart(view))
    return [each for each in found if each.name == "main" or any(panel.curves for panel in each.panels)]


def chart(view: View, name: str, kind: str, quantity: str, most_panels: int = MAX_PANELS) -> Chart:
    points = view.campaign.points() if kind == "cdf" else view.slices
    probabilities = view.campaign.outage if kind == "outage" else (None,)
    places = [(point, probability) for point in points for probability in probabilities]
    panels = [_panel(view, kind, quantity, *place) for place in spread(places, most_panels)]
    return Chart(name, kind, quantity, panels, len(places))


def _panel(view: View, kind: str, quantity: str, point: Point, probability: float | None) -> Panel:
    curves = []
    for scheme in view.schemes:
        means = view.means.get(point, scheme=scheme, quantity=quantity)
        if means is None:  # this scheme lacks the metric
            continue
        if kind == "mean":
            curves.append(_curve(scheme, means, "mean"))
        elif kind == "outage":
            rows = view.outages.get(point, scheme=scheme, quantity=quantity, probability=probability)
            curves += [_curve(scheme, rows, "outage_rate")] if rows else []
        elif rows := view.cdfs.get(point, scheme=scheme, quantity=quantity):
            curves.append(_curve(scheme, rows, "probability", x=rows["rate"]))
        else:  # every trial failed
            trials = means["trials"][:1]
            blank = dict.fromkeys(("probability", "low", "high"), np.array([np.nan]))
            curves.append(_curve(scheme, blank | {"trials": trials, "failed": trials}, "probability", x=blank["low"]))
    return Panel(point, curves, probability)


def _curve(scheme: str, rows: Columns, column: str, x: Array | None = None) -> Curve:
    low, high = (np.where(rows.get("supported", True), rows[end], np.nan) for end in ("low", "high"))
    return Curve(scheme, rows[column], low, high, rows["trials"], rows["failed"], doubtful(rows, column), x)


def _loss_chart(view: View) -> Chart:
    parts = spread(view.slices, MAX_PANELS)
    schemes, reference = view.outline.rivals, str(view.outline.reference)
    points = [point for part in parts for point in view.points_in(part)]
    gains = view.along_axis(
        differences(view.run, view.run, [(name, reference) for name in schemes], points, view.headline)
    )

    def loss(part: Point, scheme: str) -> Curve:
        rows = gains.get(part, scheme=scheme)
        assert rows is not None
        return _curve(scheme, rows | {"loss": -rows["difference"], "low": -rows["high"], "high": -rows["low"]}, "loss")

    losses = {scheme: [loss(part, scheme) for part in parts] for scheme in schemes}
    equal = [scheme for scheme in schemes if all((abs(curve.y) < SMALLEST_LOSS).all() for curve in losses[scheme])]
    panels = [Panel(part, [losses[name][i] for name in schemes if name not in equal]) for i, part in enumerate(parts)]
    return Chart("loss", "loss", view.headline, panels, len(view.slices), equal)
