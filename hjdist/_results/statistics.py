"""Means, probabilities and quantiles of a metric, with 95% intervals that suit how it was sampled.

The independent units are the draws, however many error samples each has. With a single draw they are its error
samples, and the interval speaks of that draw alone. A failed trial is left out of the estimate, but the interval
is widened to cover any value for it from the metric's lower limit, or else the smallest value seen, to the largest.
An infeasible trial is no failure: it is left out altogether, and the statistics speak of the feasible ones.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # it loads its parts when they are first used

from hjdist._campaign.outline import Metric
from hjdist._util.arrays import Array

INFEASIBLE = np.inf  # in place of a trial's value, since no stored one is infinite
TAIL = 0.025
_CHUNK = 1 << 18
# Of a mean, which is the units' skewness over the root of their number. k equal values among zeros give 1/√k.
_SLIGHT_SKEW = 0.1  # up to here, Student's interval misses hardly more often than it should
_STRONG_SKEW = 0.5  # beyond it a few units make the variance, and larger ones may be unseen
_FEWEST_OUTLYING = 8  # units that must then stand out from the rest, for any interval to hold


class Estimate(NamedTuple):
    """A value and the ends of its 95% confidence interval. NaN stands for what the sample cannot give."""

    value: float
    low: float
    high: float

    @property
    def supported(self) -> bool:
        return bool(self.low < self.high)


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


class Sample:
    """A metric's values, shaped (draws, samples), with NaN for a failed trial and INFEASIBLE for one left out."""

    def __init__(self, values: Array) -> None:
        rows = values if len(values) > 1 else values.reshape(-1, 1)
        self.infeasible = int(np.count_nonzero(values == INFEASIBLE))
        self.rows = rows[(rows != INFEASIBLE).any(1)] if self.infeasible else rows  # one for each independent unit
        self.units = len(self.rows)
        self.trials = values.size - self.infeasible
        self.failed = int(np.count_nonzero(np.isnan(values)))
        counted = self.rows[self.rows != INFEASIBLE] if self.infeasible else self.rows
        self.least = float(np.fmin.reduce(counted, axis=None, initial=np.nan))
        self.most = float(np.fmax.reduce(counted, axis=None, initial=np.nan))

    def value_range(self, metric: Metric) -> tuple[float, float]:
        """The least and the largest value that a failed trial is taken to have."""
        least = metric.low if np.isfinite(metric.low) else self.least
        return least, metric.high if np.isfinite(metric.high) else float(np.fmax(self.most, least))

    def mean(self, metric: Metric) -> Estimate:
        if self.failed == self.trials:
            return UNKNOWN
        if metric.is_yes_no or (self.least, self.most) == (0, 1):
            events = int(np.count_nonzero(self.rows == 1))
            if events + np.count_nonzero(self.rows == 0) + self.failed == self.trials:
                return self.share(events)
        mean = self.mean_between(*self.value_range(metric), metric.rounding)
        return Estimate(mean.value, *np.clip([mean.low, mean.high], metric.low, metric.high).tolist())

    def share(self, events: int) -> Estimate:
        """The probability of an event that was seen `events` times, with the exact Clopper–Pearson interval.

        That is conservative with error samples, since a draw's share of events varies less than a coin does.
        """
        if self.failed == self.trials:
            return UNKNOWN
        interval = clopper_pearson(events, self.failed, self.trials, self.units)
        return Estimate(events / (self.trials - self.failed), *interval)

    def mean_between(self, worst: float, best: float, rounding: float) -> Estimate:
        """The mean, with an interval for whose ends a failed trial counts as `worst` or `best`."""
        if self.rows.size == self.trials or self.failed == self.trials:
            return _mean_interval(self.rows, worst, best, rounding)
        # Where the draws differ in how many of their trials are feasible, the mean is a ratio of two sums. Its
        # linear approximation gives the trials the same mean, and the units the variance that the ratio has.
        counts = self.rows != INFEASIBLE
        mean = float(np.nanmean(self.rows[counts]))
        weight = self.rows.size / self.trials
        rows = np.where(counts, mean + weight * (self.rows - mean), mean)
        return _mean_interval(rows, mean + weight * (worst - mean), mean + weight * (best - mean), rounding)


def clopper_pearson(events: int, failed: int, trials: int, units: int, tail: float = TAIL) -> tuple[float, float]:
    """The exact interval of a probability, for whose upper end the failed trials count as events."""
    fewest, most = (units * count / trials for count in (events, events + failed))
    low = scipy.special.betaincinv(fewest, units - fewest + 1, tail) if fewest > 0 else 0.0
    high = scipy.special.betaincinv(most + 1, units - most, 1 - tail) if most < units else 1.0
    return float(low), float(high)


def _mean_interval(rows: Array, worst: float, best: float, rounding: float) -> Estimate:
    """The mean of (units, samples) values, with Student's interval, corrected for skewness.

    The ends are NaN where the units all agree to within `rounding`, or a few of them carry the whole mean.
    """
    units = len(rows)
    # In chunks, so that ten million trials need no second copy.
    chunks = [rows[start : start + _CHUNK] for start in range(0, units, _CHUNK)]
    solved = sum(int(np.count_nonzero(~np.isnan(chunk))) for chunk in chunks)
    if not solved:
        return UNKNOWN
    total = sum(float(np.nansum(chunk)) for chunk in chunks)
    skew = _skew_of_mean(chunks, total / solved, rounding)
    if np.isnan(skew) or (abs(skew) > _STRONG_SKEW and _outlying_units(chunks) < _FEWEST_OUTLYING):
        return Estimate(total / solved, np.nan, np.nan)
    ends = []
    for fill, sign in ((worst, -1), (best, 1)):
        centre = (total + fill * (rows.size - solved)) / rows.size
        squares = sum(float(((np.nan_to_num(chunk, nan=fill).mean(1) - centre) ** 2).sum()) for chunk in chunks)
        ends.append(centre + sign * _critical_value(units, sign * skew) * np.sqrt(squares / (units - 1) / units))
    return Estimate(total / solved, float(ends[0]), float(ends[1]))


def _skew_of_mean(chunks: list[Array], mean: float, rounding: float) -> float:
    """The skewness of the units' solved means over the root of their number, or NaN where they do not vary."""
    squares = cubes = largest = 0.0
    for chunk in chunks:
        deviations = _solved_means(chunk) - mean
        squares = squares + float((deviations**2).sum())
        cubes = cubes + float((deviations**2 * deviations).sum())
        largest = max(largest, float(abs(deviations).max(initial=0)))
    varies = largest > max(rounding, 1e-12 * abs(mean)) and squares > 0
    return cubes / squares / np.sqrt(squares) if varies else np.nan


def _outlying_units(chunks: list[Array]) -> int:
    """The number of units that lie off the median by over 1% of the most that any does."""
    means = np.concatenate([_solved_means(chunk) for chunk in chunks])
    offsets = abs(means - np.median(means))
    return int(np.count_nonzero(offsets > 0.01 * offsets.max()))


def _solved_means(rows: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.nansum(rows, axis=1)[counts > 0] / counts[counts > 0]


def _critical_value(units: int, skew: float) -> float:
    """The standard errors from the mean to one end of its interval. `skew` is positive if that side has the tail.

    It is Student's quantile t, and on the side of a marked tail the inverse of Hall's cubic transformation (On the
    Removal of Skewness by Transformation, 1992): (1 − ∛(1 − s (t + s/6))) · 3/s. That turns steep as the root's
    argument nears 0, so it is held to 2 t.
    """
    student = float(scipy.special.stdtrit(units - 1, 1 - TAIL))
    if skew <= _SLIGHT_SKEW:
        return student
    hall = float(1 - np.cbrt(1 - skew * (student + skew / 6))) * 3 / skew
    return min(max(hall, student), 2 * student)


class Distribution:
    """The exact empirical distribution of the values that `Sample` takes. It may sort them in place."""

    def __init__(self, values: Array, metric: Metric) -> None:
        self._sample = sample = Sample(values)
        self.units = sample.units
        self.trials = sample.trials
        self.failed = sample.failed
        self.infeasible = sample.infeasible
        self.mean = sample.mean(metric)
        self._least = metric.low if np.isfinite(metric.low) else np.nan
        ordered = sample.rows.reshape(-1)
        ordered.sort()
        self._solved = ordered[: self.trials - self.failed]

    def probability(self, threshold: float) -> Estimate:
        """P(value ≤ threshold)."""
        return self._sample.share(int(np.searchsorted(self._solved, threshold, side="right")))

    def quantile(self, probability: float) -> tuple[Estimate, bool]:
        """The least x with P(value ≤ x) ≥ probability, and whether there are enough units to bracket it."""
        solved = self._solved
        if not len(solved):
            return UNKNOWN, False
        first, last = _ranks(self.units, probability)
        low_index = (first - 1) * self.trials // self.units - self.failed
        high_index = math.ceil(last * self.trials / self.units) - 1
        low = solved[low_index] if low_index >= 0 else self._least
        high = solved[high_index] if high_index < len(solved) else np.nan
        supported = low_index >= 0 and high_index < len(solved)
        return Estimate(self.value_at(probability), float(low), float(high)), supported

    def value_at(self, probability: float) -> float:
        return float(self._solved[max(int(np.ceil(probability * len(self._solved) - 1e-9)) - 1, 0)])

    def steps(self, count: int) -> list[float]:
        """Up to `count` + 1 of the values, evenly spaced in probability: where to sample the CDF."""
        return sorted({self.value_at(step / count) for step in range(count + 1)}) if len(self._solved) else []


@cache
def _ranks(units: int, probability: float) -> tuple[int, int]:
    """The order statistics, counted from 1, that enclose the quantile with at least 95% confidence."""
    low, high = np.ceil(scipy.special.bdtrik([TAIL, 1 - TAIL], units, probability))
    if (1 - probability) ** units > TAIL:
        low = 0
    return int(low), int(high) + 1
