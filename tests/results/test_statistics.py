"""The intervals: their values, and how often they cover the truth."""

import numpy as np
import pytest
from scipy import stats

import hjdist
from hjdist._campaign.outline import Metric
from hjdist._results import statistics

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


LAWS = {
    "normal": (lambda random, size: random.normal(5, size=size), 5),
    "exponential": (lambda random, size: random.exponential(size=size), 1),
    "left tail": (lambda random, size: -random.exponential(size=size), -1),
    **{
        f"positive {share:.0%} of the time": (
            lambda random, size, share=share: random.exponential(size=size) * (random.random(size) < share),
            share,
        )
        for share in (0.02, 0.1, 0.3)
    },
    "rare event": (lambda random, size: 1.0 * (random.random(size) < 0.05), 0.05),
}


def misses(samples, truth, metric):
    """The share of samples whose interval is given and is wrong, and the share that get none."""
    means = [Distribution(sample[:, None].copy(), metric).mean for sample in samples]
    assert all(mean.supported or np.isnan([mean.low, mean.high]).all() for mean in means)
    wrong = [mean.supported and not mean.low <= truth <= mean.high for mean in means]
    return np.mean(wrong), np.mean([not mean.supported for mean in means])


@pytest.mark.parametrize("units", [50, 500])
@pytest.mark.parametrize("law", LAWS)
def test_the_interval_of_a_skewed_mean_holds_or_is_not_given(law, units):
    sample, truth = LAWS[law]
    wrong, withheld = misses(sample(np.random.default_rng(6), (1500, units)), truth, SIGNED)
    assert wrong < 0.065  # 5%, and 2.7 standard errors of this simulation
    assert withheld < 0.02 or law.startswith(("positive", "rare"))


def test_rates_that_are_mostly_zero_get_no_false_interval():
    rates = hjdist.solve(hjdist.draw(100_000, antennas=1, helpers=0, eve_distance_m=1)).rate
    assert misses(rates.reshape(-1, 50), rates.mean(), RATE)[0] < 0.05
    wrong, withheld = misses(np.random.default_rng(7).choice(rates, (600, 2000)), rates.mean(), RATE)
    assert wrong < 0.07 and withheld < 0.02


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_values_that_all_agree_get_no_interval(value):
    assert not Distribution(np.full((50, 1), value)).mean.supported


YES_NO = Metric(name="x", label="x", is_yes_no=True, low=0, high=1)


@pytest.mark.parametrize("events", [0, 1, 17, 20])
def test_a_yes_no_metric_gets_the_exact_binomial_interval(events):
    values = (np.arange(20) < events).astype(float)[:, None]
    exact = pytest.approx((events / 20, *stats.binomtest(events, 20).proportion_ci()))
    assert Distribution(values.copy(), YES_NO).mean == exact
    if 0 < events < 20:  # zeros and ones that were not returned as flags, as in the trials of earlier releases
        assert Distribution(values, SIGNED).mean == exact


def test_failed_answers_may_be_either():
    found = Distribution(np.array([0.0] * 18 + [np.nan] * 2)[:, None], YES_NO).mean
    assert found == pytest.approx((0, 0, stats.binomtest(2, 20).proportion_ci().high))


@pytest.mark.parametrize(("probability", "draws"), [(0.85, 20), (0.5, 50), (0.01, 100), (0.999, 500)])
def test_the_interval_of_a_probability_covers(probability, draws):
    """Summed over every possible count, so that it is exact."""
    counts = np.arange(draws + 1)
    means = [Distribution((np.arange(draws) < count).astype(float)[:, None], YES_NO).mean for count in counts]
    covers = [mean.low <= probability <= mean.high for mean in means]
    assert stats.binom.pmf(counts, draws, probability)[covers].sum() >= 0.95


@pytest.mark.parametrize(("probability", "target"), [(0.3, 10), (0.02, 10), (0.02, 100), (0.004, 30)])
def test_the_interval_of_a_probability_covers_where_draws_are_added_until_enough_events_are_seen(probability, target):
    random = np.random.default_rng(8)
    covered = []
    for _ in range(1000):
        values = random.random(20) < probability
        while values.sum() < target:
            values = np.r_[values, random.random(len(values)) < probability]
        mean = statistics.Sample(values.astype(float)[:, None]).mean(YES_NO)
        covered.append(mean.low <= probability <= mean.high)
    assert np.mean(covered) >= 0.935  # 95%, less two standard errors of this simulation


def test_infeasible_trials_are_as_if_they_had_not_been_drawn():
    values = np.random.default_rng(9).normal(size=(300, 1))
    values[::7] = np.nan
    feasible = np.arange(300) % 3 > 0
    alone = Distribution(values[feasible], SIGNED)
    found = Distribution(np.where(feasible[:, None], values, statistics.INFEASIBLE), SIGNED)
    assert (found.trials, found.infeasible, found.failed, found.units) == (200, 100, alone.failed, 200)
    assert (found.mean, found.probability(0), found.steps(9)) == (alone.mean, alone.probability(0), alone.steps(9))
    assert found.quantile(0.5) == alone.quantile(0.5)
    assert np.isnan(Distribution(np.full((5, 1), statistics.INFEASIBLE)).mean).all()


@pytest.mark.parametrize("samples", [1, 10])
def test_the_interval_of_a_mean_over_feasible_trials_covers(samples):
    """A trial is feasible where its value is under 0.5, so a draw's share of them goes with its values."""
    random = np.random.default_rng(10)
    truth = stats.truncnorm(-np.inf, 0.5).mean()
    covered = []
    for _ in range(1000):
        values = 0.8 * random.normal(size=(150, 1)) + 0.6 * random.normal(size=(150, samples))
        mean = Distribution(np.where(values < 0.5, values, statistics.INFEASIBLE), SIGNED).mean
        assert mean.value == pytest.approx(values[values < 0.5].mean())
        covered.append(mean.low <= truth <= mean.high)
    assert 0.93 <= np.mean(covered) <= 0.975
