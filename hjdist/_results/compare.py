"""Paired differences. All schemes and runs with one seed see the same draws, so their randomness cancels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE, Metric
from hjdist._campaign.rows import swept_columns
from hjdist._results.aggregate import ABSENT, whole_units
from hjdist._results.run import Results
from hjdist._results.statistics import INFEASIBLE, Sample
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, suggestion

Pair = tuple[str, str]  # a scheme, and the baseline that is taken from it
_COLUMNS = (
    dict.fromkeys(("scheme", "baseline", "quantity"), pa.string())
    | dict.fromkeys(("trials", "failed", "units"), pa.int64())
    | dict.fromkeys(("difference", "low", "high"), pa.float64())
    | dict.fromkeys(("supported", "all_equal"), pa.bool_())
)
_ROUNDING = 1e-10  # of the values' size. A smaller difference comes from the order of the arithmetic, and counts as 0.
_EQUAL_WITHIN = 1e-6  # of the values' size, which a solver's tolerance stays under


def compare_runs(
    first: Results, second: Results | None, baseline: str | None, scheme: str | None, quantity: str | None
) -> pa.Table:
    """The paired differences within one run or between two, with a row for each point and scheme."""
    quantity = quantity or first.outline.headline
    if second:
        _check_shared_draws(first, second)
    for run in (first, second or first):
        if quantity not in run.outline.metrics:
            choices = ", ".join(run.outline.metrics)
            raise HjdistError(f"{run.folder} has no metric '{quantity}'. Choose one of {choices}.")
    if second is None:
        pairs = _pairs_within(first, scheme, baseline, quantity)
        return differences(first, first, pairs, first.campaign.points(), quantity)
    pairs = _pairs_between(first, second, scheme, baseline, quantity)
    return differences(first, second, pairs, _shared_points(first, second), quantity)


def all_equal(least: Array | float, most: Array | float, rounding: float) -> Array:
    """Whether values with these extremes are one number, but for rounding."""
    return np.asarray(most - least <= np.maximum(2 * rounding, _EQUAL_WITHIN * np.abs(most)))


def default_baseline(run: Results, schemes: Sequence[str], quantity: str) -> str:
    if not run.outline.metrics[quantity].compares_despite_caveat:
        schemes = [name for name in schemes if not run.campaign.outlines[name].caveat] or schemes
    return next((name for name in schemes if name == run.outline.reference), schemes[0])


def schemes_with(run: Results, quantity: str) -> list[str]:
    return [label for label, metrics in run.outline.by_scheme.items() if quantity in metrics]


def differences(
    first: Results, second: Results, pairs: Sequence[Pair], points: Sequence[Point], quantity: str, column: str = ""
) -> pa.Table:
    """The mean of each scheme minus its baseline, draw by draw, with its interval at each point.

    The schemes are those of `first`, and the baselines of `second`. Their `column`, if given, replaces the quantity.
    """
    metric = first.outline.metrics[quantity]
    rows = []
    for point in points:
        draws = shared_draws(first, second, point)
        for scheme, baseline in pairs:
            ours = first.values(point, scheme, quantity, draws)
            theirs = second.values(point, baseline, column or quantity, draws)
            keys = {**point, "scheme": scheme, "baseline": baseline, "quantity": quantity}
            rows.append(keys | _difference(ours, theirs, metric))
    types = swept_columns(first.campaign.table[name] for name in points[0]) | _COLUMNS
    if FEASIBLE in (*first.outline.metrics, *second.outline.metrics):
        types |= {"infeasible": pa.int64()}
    table = pa.table({name: pa.array([row[name] for row in rows], types[name], from_pandas=True) for name in types})
    for side, run in (("scheme", first), ("baseline", second)):
        if any(each.caveat for each in (*first.campaign.outlines.values(), *second.campaign.outlines.values())):
            caveats = [run.campaign.outlines[row[side]].caveat for row in rows]
            table = table.append_column(f"{side}_mark", pa.array(caveats, pa.string()))
    if caveat := metric.caveat or second.outline.metrics[quantity].caveat:
        table = table.append_column("quantity_mark", pa.repeat(caveat, len(table)))
    return table.append_column("partial", pa.repeat(True, len(table))) if first.partial or second.partial else table


def shared_draws(first: Results, second: Results, point: Point) -> int:
    """The number of draws that both runs have at a point, whose settings only one of them may sweep."""
    campaigns = first.campaign, second.campaign
    return min(each.draws_at({name: point[name] for name in each.sweep}) for each in campaigns)


def _difference(ours: Array, theirs: Array, metric: Metric) -> dict[str, Any]:
    # A side with one trial a draw is set against each of the other side's error samples.
    samples = min((side.shape[1] for side in (ours, theirs) if side.shape[1] > 1), default=1)
    ours, theirs = np.broadcast_arrays(ours[:, :samples], theirs[:, :samples])
    if not (present := (ours != ABSENT) & (theirs != ABSENT)).all():
        ours = whole_units(ours, present)
        theirs = whole_units(theirs, present)
    infeasible = (ours == INFEASIBLE) | (theirs == INFEASIBLE)
    gaps = np.subtract(ours, theirs, out=np.full(ours.shape, INFEASIBLE), where=~infeasible)
    rounding = max(metric.rounding, _ROUNDING * _typical_size(ours, theirs))
    gaps[~infeasible & (abs(gaps) <= np.maximum(rounding, _ROUNDING * abs(ours)))] = 0
    paired = Sample(gaps)
    our_least, our_most = Sample(ours).value_range(metric)
    their_least, their_most = Sample(theirs).value_range(metric)
    found = paired.mean_between(our_least - their_most, our_most - their_least, rounding)
    widest = metric.high - metric.low
    low, high = np.clip([found.low, found.high], -widest, widest).tolist()
    counts = {"trials": paired.trials, "failed": paired.failed, "infeasible": paired.infeasible, "units": paired.units}
    interval = {"difference": found.value, "low": low, "high": high, "supported": found.supported}
    equal = paired.trials - paired.failed > 1 and bool(all_equal(paired.least, paired.most, rounding))
    return counts | interval | {"all_equal": equal}


def _typical_size(ours: Array, theirs: Array) -> float:
    """The median magnitude of the values other than 0, on the side where that is larger."""
    sizes = [abs(side[np.isfinite(side) & (side != 0)]) for side in (ours, theirs)]
    return max((float(np.median(each)) for each in sizes if each.size), default=0.0)


def _schemes(run: Results, quantity: str, *named: str | None) -> list[str]:
    """The run's schemes that have this quantity. Each of the named ones must be among them."""
    labels = list(run.campaign.outlines)
    usable = schemes_with(run, quantity)
    for name in filter(None, named):
        if name not in labels:
            hint = suggestion(name, labels, f"It has {', '.join(labels)}.")
            raise HjdistError(f"{run.folder} has no scheme '{name}'. {hint}")
        if name not in usable:
            raise HjdistError(f"'{name}' has no {quantity}. Compare {' or '.join(run.outline.by_scheme[name])}.")
    return usable


def _pairs_within(run: Results, scheme: str | None, baseline: str | None, quantity: str) -> list[Pair]:
    schemes = _schemes(run, quantity, scheme, baseline)
    if len(schemes) < 2:
        raise HjdistError(f"{run.folder} has no two schemes with a {quantity}. Add a scheme, or name a second run.")
    baseline = baseline or default_baseline(run, [name for name in schemes if name != scheme], quantity)
    if scheme == baseline:
        raise HjdistError(f"'{scheme}' is both the scheme and the baseline. Name two different schemes.")
    return [(name, baseline) for name in schemes if name != baseline and scheme in (None, name)]


def _pairs_between(
    first: Results, second: Results, scheme: str | None, baseline: str | None, quantity: str
) -> list[Pair]:
    ours = _schemes(first, quantity, scheme)
    theirs = _schemes(second, quantity, baseline or scheme)
    pairs = [(name, baseline or name) for name in ours if scheme in (None, name) and (baseline or name) in theirs]
    if not pairs:
        raise HjdistError(
            f"{first.folder} and {second.folder} share no scheme. Name a scheme of the second as the baseline."
        )
    return pairs


def _check_shared_draws(first: Results, second: Results) -> None:
    if (first.manifest.model is None) != (second.manifest.model is None):
        cause = "only one of them runs a model of your own"
    elif not _have_the_same_data(first, second):
        cause = "their draws do not come from the same file"
    elif first.campaign.seed != second.campaign.seed:
        cause = f"their seeds are {first.campaign.seed} and {second.campaign.seed}"
    else:
        return
    raise HjdistError(
        f"{first.folder} and {second.folder} do not share their draws: {cause}. "
        "Run both with the same 'seed', and with the same file of draws if they use one."
    )


def _have_the_same_data(first: Results, second: Results) -> bool:
    """Whether the runs' files of draws agree on the draws that both use. One may have been appended to."""
    digests = first.manifest.data_digest, second.manifest.data_digest
    if digests[0] == digests[1] or not (first.manifest.data_draws and second.manifest.data_draws):
        return digests[0] == digests[1]
    draws = min(first.campaign.most_draws, second.campaign.most_draws)
    return first.data_digest(draws) == second.data_digest(draws)


def _shared_points(first: Results, second: Results) -> list[Point]:
    """The points that both runs have. A setting that only one sweeps is matched with the other's fixed value."""
    campaigns = first.campaign, second.campaign
    shared = {}
    for name in {**campaigns[0].sweep, **campaigns[1].sweep}:
        ours, theirs = (campaign.sweep.get(name) or (campaign.values.get(name),) for campaign in campaigns)
        shared[name] = tuple(value for value in ours if value in theirs and value is not None)
        if not shared[name]:
            raise HjdistError(
                f"{first.folder} and {second.folder} share no value of '{name}'. Add a common value to one of them."
            )
    return dataclasses.replace(campaigns[0], sweep=shared).points()
