"""Paired differences. All schemes and runs with one seed see the same draws, so the fading cancels."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.numbering import layout_of
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._sweep.campaign.campaign import Point
from hjdist._sweep.results.aggregate import swept_columns, trial_values
from hjdist._sweep.results.run import Results
from hjdist._sweep.results.statistics import mean_interval, unit_rows
from hjdist._sweep.store.inputs import judged_under_errors, scheme_label
from hjdist._sweep.store.parts import point_key
from hjdist._sweep.store.record import stored_trials
from hjdist._sweep.store.rows import QUANTITIES

Pair = tuple[str, str]  # a scheme, and the baseline that is taken from it
_COLUMNS = (
    dict.fromkeys(("scheme", "baseline", "quantity"), pa.string())
    | dict.fromkeys(("trials", "failed", "units"), pa.int64())
    | dict.fromkeys(("difference", "low", "high"), pa.float64())
)


def compare(
    first: Results | str | Path,
    second: Results | str | Path | None = None,
    *,
    baseline: str | None = None,
    scheme: str | None = None,
    quantity: str = "rate",
) -> pa.Table:
    """Mean paired differences in bit/s/Hz, with 95% intervals, one row for each point and scheme.

    With one run, `difference` is each scheme minus `baseline`, which is `optimal` or else the first scheme. With two,
    it is a scheme in `first` minus the same scheme (or `baseline`) in `second`, on the points and draws that both
    have. `scheme` keeps only that scheme, and `quantity` is rate, achieved or bound.

    `failed` counts the `trials` in which either side failed. They are left out of `difference`, and `low` and `high`
    are widened to allow for them. `units` is the number of independent samples behind the interval.
    """
    if quantity not in QUANTITIES:
        raise HjdistError(f"there is no quantity '{quantity}'. Choose one of {', '.join(QUANTITIES)}.")
    first = first if isinstance(first, Results) else Results(first)
    if second is None:
        pairs = _pairs_within(first, scheme, baseline, quantity)
        return differences(first, first, pairs, first.campaign.points(), quantity)
    second = second if isinstance(second, Results) else Results(second)
    _check_shared_draws(first, second)
    pairs = _pairs_between(first, second, scheme, baseline, quantity)
    return differences(first, second, pairs, _shared_points(first, second), quantity)


def default_baseline(schemes: Sequence[str]) -> str:
    return "optimal" if "optimal" in schemes else schemes[0]


def differences(
    first: Results, second: Results, pairs: Sequence[Pair], points: Sequence[Point], quantity: str
) -> pa.Table:
    draws = min(first.campaign.draws, second.campaign.draws)
    ours = _Trials(first, draws, quantity)
    theirs = ours if second is first else _Trials(second, draws, quantity)
    rows = [
        {**point, "scheme": scheme, "baseline": baseline, "quantity": quantity}
        | _difference(ours.values(point, scheme), theirs.values(point, baseline))
        for point in points
        for scheme, baseline in pairs
    ]
    types = swept_columns(points[0]) | _COLUMNS
    return pa.table({name: pa.array([row[name] for row in rows], types[name], from_pandas=True) for name in types})


class _Trials:
    def __init__(self, run: Results, draws: int, quantity: str) -> None:
        campaign = run.campaign
        self._parts, self._swept, self._draws, self._quantity = (
            stored_trials(run.folder, run.record),
            campaign.sweep,
            draws,
            quantity,
        )
        self._layouts = {
            scheme_label(entry): layout_of(campaign, judged_under_errors(campaign, entry)) for entry in campaign.schemes
        }

    def values(self, point: Point, scheme: str) -> Array:
        key = point_key({name: point[name] for name in self._swept}), scheme
        return trial_values(self._parts, key, self._layouts[scheme], self._draws, self._quantity)


def _difference(ours: Array, theirs: Array) -> dict[str, Any]:
    # A side with one trial a draw is set against each of the other side's error samples.
    samples = min((side.shape[1] for side in (ours, theirs) if side.shape[1] > 1), default=1)
    paired = ours[:, :samples] - theirs[:, :samples]
    best, worst = (float(np.fmax.reduce(side, axis=None, initial=0.0)) for side in (ours, theirs))
    mean, low, high = mean_interval(paired, -worst, best)
    counts = {"trials": paired.size, "failed": int(np.isnan(paired).sum()), "units": len(unit_rows(paired))}
    return counts | {"difference": mean, "low": low, "high": high}


def _schemes(run: Results, quantity: str, *named: str | None) -> list[str]:
    """The run's schemes that have this quantity. Each of the named ones must be among them."""
    labels = [scheme_label(entry) for entry in run.campaign.schemes]
    usable = [label for label in labels if quantity != "bound" or label in SCHEMES]
    for name in named:
        if name is not None and name not in labels:
            hint = suggestion(name, labels, f"It has {', '.join(labels)}.")
            raise HjdistError(f"{run.folder} has no scheme '{name}'. {hint}")
        if name is not None and name not in usable:
            raise HjdistError(f"'{name}' is not a built-in scheme, so it has no bound. Compare rate or achieved.")
    return usable


def _pairs_within(run: Results, scheme: str | None, baseline: str | None, quantity: str) -> list[Pair]:
    schemes = _schemes(run, quantity, scheme, baseline)
    if len(schemes) < 2:
        raise HjdistError(f"{run.folder} has no two schemes with a {quantity}. Add a scheme, or name a second run.")
    baseline = baseline or default_baseline([name for name in schemes if name != scheme])
    if scheme == baseline:
        raise HjdistError(f"'{scheme}' is both the scheme and the baseline. Name two different schemes.")
    return [(name, baseline) for name in schemes if name != baseline and scheme in (None, name)]


def _pairs_between(
    first: Results, second: Results, scheme: str | None, baseline: str | None, quantity: str
) -> list[Pair]:
    ours, theirs = _schemes(first, quantity, scheme), _schemes(second, quantity, baseline or scheme)
    pairs = [(name, baseline or name) for name in ours if scheme in (None, name) and (baseline or name) in theirs]
    if not pairs:
        raise HjdistError(
            f"{first.folder} and {second.folder} share no scheme. Name a scheme of the second as the baseline."
        )
    return pairs


def _check_shared_draws(first: Results, second: Results) -> None:
    if first.record.channels_digest != second.record.channels_digest:
        cause = "their channels do not come from the same file"
    elif first.campaign.seed != second.campaign.seed:
        cause = f"their seeds are {first.campaign.seed} and {second.campaign.seed}"
    else:
        return
    raise HjdistError(
        f"{first.folder} and {second.folder} do not share their draws: {cause}. "
        "Run both with the same 'seed' and 'channels'."
    )


def _shared_points(first: Results, second: Results) -> list[Point]:
    """A setting that only one run sweeps is matched with the other run's fixed value."""
    campaigns = first.campaign, second.campaign
    shared = {}
    for name in {**campaigns[0].sweep, **campaigns[1].sweep}:
        ours, theirs = (campaign.sweep.get(name) or (getattr(campaign.scenario, name),) for campaign in campaigns)
        shared[name] = tuple(value for value in ours if value in theirs)
        if not shared[name]:
            raise HjdistError(
                f"{first.folder} and {second.folder} share no value of '{name}'. Add a common value to one of them."
            )
    return dataclasses.replace(campaigns[0], sweep=shared).points()
