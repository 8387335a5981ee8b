"""Which figures a run gets, and the numbers in each. Nothing here draws."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.experiment import Point
from hjdist._sweep.report.view import Columns, View, doubtful
from hjdist._sweep.results.compare import differences

PANELS_A_PAGE = 8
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
    """It has a curve for each scheme, or in a map one scheme's curve for each row."""

    point: Point
    curves: list[Curve]
    probability: float | None = None


@dataclass(frozen=True)
class Chart:
    """One page of a figure. Its scales suit the panels of all pages."""

    stem: str
    kind: str  # mean, cdf, outage, map or loss
    quantity: str
    all_panels: list[Panel]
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
    def has_main_x(self) -> bool:
        """Whether its x axis is that of the main figure."""
        return self.is_main or self.kind != "cdf"

    @property
    def panels(self) -> list[Panel]:
        size = -(-len(self.all_panels) // self.pages)
        size += size % 2  # the rows have two panels
        return self.all_panels[(self.page - 1) * size : self.page * size]

    @property
    def curves(self) -> list[Curve]:
        return [curve for panel in self.panels for curve in panel.curves]


def charts(view: View) -> list[Chart]:
    """Every page of the main figure, then of the others."""
    found = [main := main_chart(view)]
    others = [name for name in view.outline.shown if name != main.quantity]
    found += [_chart(view, f"{view.kind}-{name}", view.kind, name) for name in others]
    if view.kind == "mean" and (rivals := [name for name in view.drawn if name in view.outline.rivals]):
        found.append(_loss_chart(view, rivals))
    return [page for each in found if each.is_main or each.curves for page in paged(each)]


def main_chart(view: View) -> Chart:
    """All on one page."""
    return _chart(view, "main", view.kind, view.main_quantity)


def places(view: View, kind: str) -> list[tuple[Point, float | None]]:
    """The point and the outage probability of each panel."""
    points = view.campaign.points() if kind == "cdf" else view.slices
    only = view.choices.at.get("outage")
    probabilities: Sequence[float | None] = ([only] if only else view.campaign.outage) if kind == "outage" else [None]
    return list(itertools.product(_chosen(view, points), probabilities))


def panel_at(view: View, kind: str, quantity: str, point: Point, probability: float | None) -> Panel:
    curves = []
    for scheme in view.drawn:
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


def paged(chart: Chart) -> list[Chart]:
    count = -(-len(chart.all_panels) // PANELS_A_PAGE)
    return [dataclasses.replace(chart, page=page, pages=count) for page in range(1, count + 1)]


def _chosen(view: View, points: Sequence[Point]) -> list[Point]:
    at = view.choices.at
    return [point for point in points if all(at.get(name, value) == value for name, value in point.items())]


def _chart(view: View, stem: str, kind: str, quantity: str) -> Chart:
    if kind == "map":
        return Chart(stem, kind, quantity, _map_panels(view, quantity))
    return Chart(stem, kind, quantity, [panel_at(view, kind, quantity, *place) for place in places(view, kind)])


def _map_panels(view: View, quantity: str) -> list[Panel]:
    rows: dict[tuple[Any, ...], list[Curve]] = {}
    across = view.map_axis
    for point in sorted(_chosen(view, view.slices), key=lambda point: point[across]):
        rest = tuple((name, value) for name, value in point.items() if name != across)
        for curve in panel_at(view, "mean", quantity, point, None).curves:
            rows.setdefault((rest, curve.scheme), []).append(curve)
    return [Panel(dict(rest), curves) for (rest, _), curves in rows.items()]


def _curve(scheme: str, rows: Columns, column: str, x: Array | None = None) -> Curve:
    low, high = (np.where(rows.get("supported", True), rows[end], np.nan) for end in ("low", "high"))
    return Curve(scheme, rows[column], low, high, rows["trials"], rows["failed"], doubtful(rows, column), x)


def _loss_chart(view: View, schemes: list[str]) -> Chart:
    parts, reference = _chosen(view, view.slices), str(view.outline.reference)
    points = [point for part in parts for point in view.points_in(part)]
    gains = view.along_axis(
        differences(view.run, view.run, [(name, reference) for name in schemes], points, view.headline)
    )

    def loss(part: Point, scheme: str) -> Curve:
        rows = gains.get(part, scheme=scheme)
        assert rows is not None
        return _curve(scheme, rows | {"loss": -rows["difference"], "low": -rows["high"], "high": -rows["low"]}, "loss")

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
    return Chart("loss", "loss", view.headline, panels, lossless=equal)
