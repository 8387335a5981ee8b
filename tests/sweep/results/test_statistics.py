"""The intervals: their values, and how often they cover the truth."""

import numpy as np
import pytest
from scipy import stats

from hjdist._base.outline import Metric
from hjdist._sweep.results import statistics

RATE, SIGNED = Metric(name="rate", label="rate", low=0), Metric(name="x", label="x")


def Distribution(values, metric=RATE):
    return statistics.Distribution(values, metric)


def test_independent_draws_get_the_textbook_intervals():
    values = np.random.default_rng(0).gamma(9, size=200)
    found, ordered = Distribution(values[:, None].copy()), np.sort(values)
    assert found.mean == pytest.approx((values.mean(), *stats.ttest_1samp(values, 0).confidence_interval()))
    assert found.probability(ordered[19]) == pytest.approx((0.1, *stats.binomtest(20, 200).proportion_ci()))
    for probability in (0.03, 0.2, 0.5, 0.9):
        estimate, supported = found.quantile(probability)
        assert estimate.value == np.quantile(values, probability, method="inverted_cdf")
        assert estimate[1:] == tuple(stats.quantile_test(values, p=probability).confidence_interval())
        assert supported


@pytest.mark.parametrize(("between", "within"), [(1, 0.1), (1, 1), (0, 1)])
def test_intervals_cover_the_truth_although_a_draws_samples_are_alike(between, within):
    random, truth, covered = np.random.default_rng(1), stats.norm(10, np.hypot(between, within)), []
    rate = truth.ppf(0.2)
    for _ in range(600):
        found = Distribution(10 + between * random.normal(size=(40, 1)) + within * random.normal(size=(40, 50)))
        checks = (found.mean, 10), (found.quantile(0.2)[0], rate), (found.probability(rate), 0.2)
        covered.append([estimate.low <= value <= estimate.high for estimate, value in checks])
    assert (np.mean(covered, axis=0) >= 0.93).all()


def test_the_samples_of_a_single_draw_are_its_units():
    values = np.random.default_rng(2).normal(5, size=(1, 300))
    one_channel, independent = Distribution(values.copy()), Distribution(values.T.copy())
    assert (one_channel.units, one_channel.mean) == (300, independent.mean)


@pytest.mark.parametrize(("shape", "supported"), [((121, 1), False), ((122, 1), True), ((20, 1000), False)])
def test_a_quantile_that_the_units_cannot_bracket_is_flagged(shape, supported):
    assert Distribution(np.random.default_rng(3).uniform(1, 2, shape)).quantile(0.03)[1] == supported


def test_failures_are_counted_and_widen_every_interval_but_are_no_zeros():
    values = np.random.default_rng(4).uniform(2, 3, (400, 1))
    solved = Distribution(values[40:].copy())
    values[:40] = np.nan
    found = Distribution(values.copy())
    assert (found.trials, found.failed) == (400, 40)
    assert found.mean.value == pytest.approx(solved.mean.value)
    assert found.mean.low < 0.9 * solved.mean.value and found.mean.high > solved.mean.high
    # Should all 40 failures lie high, the 5% point of 400 trials is among the solved ones' order statistics.
    ordered = np.sort(values[40:, 0])
    high = stats.quantile_test(np.r_[ordered, np.full(40, np.inf)], p=0.05).confidence_interval().high
    assert found.quantile(0.05) == ((solved.quantile(0.05)[0].value, 0, high), False)
    assert found.probability(1).value == 0 and found.probability(1).high > 0.1


def test_nothing_solved_gives_no_estimate():
    found = Distribution(np.full((5, 1), np.nan))
    assert np.isnan([*found.mean, *found.quantile(0.5)[0], *found.probability(1)]).all()
    assert found.steps(10) == []


def test_a_signed_metric_is_not_taken_for_a_rate():
    values = np.random.default_rng(5).normal(-3, size=(30, 1))
    found = Distribution(values.copy(), SIGNED)
    assert found.mean == pytest.approx((values.mean(), *stats.ttest_1samp(values[:, 0], 0).confidence_interval()))
    (_, low, _), supported = found.quantile(0.03)
    assert np.isnan(low) and not supported

    values[:3] = np.nan
    widened = Distribution(values.copy(), SIGNED).mean
    for end, fill, side in ((widened.low, np.nanmin(values), 0), (widened.high, np.nanmax(values), 1)):
        assert end == pytest.approx(
            stats.ttest_1samp(np.nan_to_num(values[:, 0], nan=fill), 0).confidence_interval()[side]
        )
