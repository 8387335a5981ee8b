"""Whether each formula agrees with its simulation: a test at every point, with Bonferroni's correction."""

from typing import NamedTuple

import numpy as np
import scipy  # it loads its parts when they are first used

from hjdist._campaign.experiment import Point
from hjdist._report.charts import Chart, Curve, plain_chart, with_formulas
from hjdist._report.text import point_text, significant
from hjdist._report.view import View
from hjdist._results.statistics import TAIL, clopper_pearson
from hjdist._util.arrays import Array
from hjdist._util.errors import counted


class Miss(NamedTuple):
    """A point at which a formula lies outside the widened interval."""

    scheme: str
    point: Point
    formula: float
    simulated: float

    def __str__(self) -> str:
        place = f" at {point_text(self.point)}" if self.point else ""
        return f"{self.scheme}{place}: {significant(self.formula)} against the simulated {significant(self.simulated)}"


class Verdict(NamedTuple):
    sentence: str
    misses: list[Miss]
    agrees: bool


def formula_verdict(view: View) -> Verdict | None:
    """Compare the formulas with the main figure's simulated points, or return None if there are no formulas.

    The intervals are widened so that right formulas lie inside all of them at once in 95% of runs.
    """
    if not view.campaign.formulas:
        return None
    chart = with_formulas(view, plain_chart(view, "main", view.kind, view.main_quantity))
    curves = [(panel.point, curve) for panel in chart.all_panels for curve in panel.curves if curve.formula]
    if not curves:
        return Verdict(
            "No formula is drawn or checked. That takes a mean, or one level of outage, against a setting.", [], False
        )
    count = sum(int(np.count_nonzero(curve.low < curve.high)) for _, curve in curves)
    misses = []
    for place, curve in curves:
        part = {name: value for name, value in place.items() if name in view.campaign.sweep}
        low, high = _widened(view, chart, part, curve, TAIL / max(count, 1))
        values = curve.formula_at_points
        points = view.points_in(part)
        outside = np.flatnonzero((curve.low < curve.high) & ((values < low) | (values > high)))
        misses += [Miss(curve.scheme, points[at], values[at], curve.y[at]) for at in outside]
    return Verdict(_sentence(count, sum(len(curve.y) for _, curve in curves), misses), misses, not misses and count > 0)


def _widened(view: View, chart: Chart, part: Point, curve: Curve, tail: float) -> tuple[Array, Array]:
    """The curve's intervals with this probability in each tail. They are exact for a probability."""
    means = view.means.get(part, scheme=curve.scheme, quantity=chart.quantity)
    assert means is not None
    units = means["units"]
    if chart.is_probability:
        events = np.round(curve.y * (curve.trials - curve.failed))
        counts = zip(events, curve.failed, curve.trials, units, strict=True)
        ends = np.array([(np.nan, np.nan) if np.isnan(each[0]) else clopper_pearson(*each, tail) for each in counts])
        return ends[:, 0], ends[:, 1]
    factor = scipy.special.stdtrit(units - 1, 1 - tail) / scipy.special.stdtrit(units - 1, 1 - TAIL)
    return curve.y - factor * (curve.y - curve.low), curve.y + factor * (curve.high - curve.y)


def _sentence(checked: int, points: int, misses: list[Miss]) -> str:
    if not checked:
        return "The formulas cannot be checked, since no simulated point has an interval."
    of_all = counted(checked, "point")
    if misses:
        sentence = f"A formula differs from the simulation by more than chance explains at {len(misses):,} of {of_all}."
    else:
        sentence = f"The formulas agree with the simulation at {'all ' * (checked > 1)}{of_all}."
    if checked < points:
        sentence += f" Not checked, for lack of an interval: {counted(points - checked, 'point')}."
    return sentence
