"""The ceiling: it holds for every design whatever the duals are, it certifies the optima, and it can fail to."""

import dataclasses

import numpy as np
import pytest
from support import EXPECTED, hjdist_command, local_run, reference_case

import hjdist
from benchmarks import hard_draws
from hjdist._relay.schemes import ceiling, global_optimum
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.plane_reduction import reduce_channels
from hjdist._relay.schemes.reduced import robust_exact
from hjdist._relay.schemes.reduced.robust_exact import QUICK
from hjdist._relay.schemes.reduced.robust_programs import ball_duals
from hjdist._relay.schemes.solve import solve_batch
from hjdist._relay.schemes.span_reduction import network_of_planes

OPTIMA = {"optimal": 1e-6, "robust-exact": 1e-5}  # and the gap that each may leave
SCENARIO = hjdist.Scenario(pr_dbm=20, ps_dbm=40)


def spoiled_weights(weights, factor):
    """Each number times one of `factor(shape)`."""
    errors = (ceiling.Errors(*(each * factor(each.shape) for each in group)) for group in weights[1:])
    return ceiling.Weights(weights.filters * factor(weights.filters.shape), *errors)


def ceiling_from(network, weights):
    return ceiling.highest_rate([ceiling.make_dual_feasible(network, weights, 1e-7)[1]], network.rho, network.nu)[0]


@pytest.mark.parametrize(
    ("name", "scheme"), [(n, s) for n, case in EXPECTED.items() for s in OPTIMA if s in case["rate"]]
)
def test_the_ceiling_lies_just_over_the_reference_optimum(name, scheme):
    channels, scenario = reference_case(name)
    solution = hjdist.solve(channels, scheme, scenario=scenario)
    room = solution.rate_ceiling - EXPECTED[name]["rate"][scheme]
    assert room.min() >= -1e-6 and room.max() <= 3e-5  # the reference values are rounded, and found by a search
    assert (solution.open_gap == 0).all()


@pytest.mark.slow
def test_on_random_scenarios_the_optima_are_certified_and_no_scheme_passes_them():
    found = hard_draws.survey(40, hard_draws.ALL_SCHEMES)
    assert found.faults == []
    assert 0 < found.counts["robust-exact"]["with no rate"] < 40


@pytest.mark.parametrize(
    "settings", [{"error_eve": 1}, {"error_legitimate": 0.6}, {"antennas": 1, "helpers": 0}], ids=str
)
def test_draws_with_no_rate_are_certified_mostly_by_one_path(settings):
    scenario = hjdist.Scenario(**{"eve_distance_m": 2, "helpers": 2, **settings})
    channels = hjdist.draw(100, errors=True, scenario=scenario)
    designed = solve_batch(["robust-exact"], channels, scenario, Options())["robust-exact"]
    without = designed[np.flatnonzero(designed.rate == 0)]
    assert len(without.rate) > 30 and without.rate_ceiling.max() <= 1e-9
    assert (without.solves <= 1).mean() > 0.9


@pytest.mark.parametrize("antennas", [1, 2, 3])
@pytest.mark.parametrize("noise", [1e-2, 1, 1e3, np.nan])
def test_spoiled_duals_leave_a_gap_and_never_a_wrong_ceiling(noise, antennas):
    channels = hjdist.draw(40, errors=True, antennas=antennas, scenario=SCENARIO)
    rate, random = hjdist.solve(channels, "robust-exact").rate, np.random.default_rng(0)
    network, weights, *_ = robust_exact.path(channels, SCENARIO, QUICK)
    spoiled = spoiled_weights(weights, lambda shape: 1 + noise * random.standard_normal(shape))
    assert np.median(ceiling_from(network, weights) - rate) < 1e-5
    room = ceiling_from(network, spoiled) - rate
    assert room.min() >= -1e-12 and np.median(room[rate > 0]) > 1e-5


@pytest.mark.parametrize("factor", [1e-9, 0.9, 1.1, 1e9])
def test_a_spoiled_price_leaves_a_gap_and_never_a_wrong_ceiling(factor):
    channels = hjdist.draw(40, scenario=SCENARIO)
    reduction, rate = reduce_channels(channels, SCENARIO), hjdist.solve(channels).rate
    price = SCHEMES["optimal"].problem.closed_form(reduction, None)[3]
    room = ceiling.closed_form_ceiling(reduction, factor * price)[0] - rate
    assert room.min() >= -1e-12 and np.median(room) > 1e-6


def test_the_maximum_over_the_caps_is_bounded_from_above():
    random, channels = np.random.default_rng(1), hjdist.draw(30, errors=True, scenario=SCENARIO)
    network, weights, *_ = robust_exact.path(channels, SCENARIO, QUICK)
    _, limit = ceiling.make_dual_feasible(
        network, spoiled_weights(weights, lambda shape: random.uniform(0.8, 1.2, shape)), 0.0
    )
    b11, b12, _, b22 = limit.bob.reshape(-1, 4).T[..., None]
    (larger, smaller), phi = limit.gains.T[..., None], limit.phi[:, None]
    caps, nu = np.geomspace(1e-6, 1e8, 3000), network.nu[:, None]
    first, second = phi + larger / caps, phi + smaller / caps
    trace, determinant = b11 / first + b22 / second, (b11 * b22 - b12**2) / (first * second)
    ratios = trace / 2 + np.sqrt(trace**2 / 4 - determinant)
    sampled = (np.log2((1 + ratios) / (1 + nu * ratios) * (1 + nu * caps) / (1 + caps)) / 2).max(-1)
    room = ceiling.highest_rate([limit], network.rho, network.nu)[0] - sampled
    assert room.min() >= -1e-12 and room.max() < 1e-5


@pytest.mark.parametrize("scheme", OPTIMA)
def test_a_spoiled_design_leaves_a_gap(scheme):
    channels = hjdist.draw(20, errors=scheme == "robust-exact", scenario=SCENARIO)
    best = hjdist.solve(channels, scheme)
    for relay, is_open in ((best.W, False), (0.99 * best.W, True)):
        rate = hjdist.score(channels, relay, best.Q).rate
        assert (ceiling.is_open(rate, best.rate_ceiling, scheme == "optimal") == is_open).all()


def test_where_the_paths_fail_the_search_finds_and_certifies_the_design(monkeypatch):
    channels = hjdist.draw(8, errors=True, scenario=SCENARIO)
    expected = solve_batch(["robust-exact"], channels, SCENARIO, Options())["robust-exact"]
    monkeypatch.setattr(robust_exact, "PRESETS", [QUICK._replace(iterations=4)] * 2)
    found = solve_batch(["robust-exact"], channels, SCENARIO, Options())["robust-exact"]
    assert (expected.solves == 1).all() and (found.solves > 2).all() and (found.open_gap == 0).all()
    np.testing.assert_allclose(found.rate, expected.rate, rtol=0, atol=1e-5)


def test_what_one_eves_solver_leaves_open_is_closed_as_a_network(monkeypatch):
    monkeypatch.setattr(robust_exact, "ball_duals", lambda *given: [np.round(each, 2) for each in ball_duals(*given)])
    found = solve_batch(["robust-exact"], hjdist.draw(2, errors=True, scenario=SCENARIO), SCENARIO, Options())
    assert (found["robust-exact"].open_gap == 0).all() and (found["robust-exact"].solves > 14).all()


def test_the_closed_form_ceiling_is_the_general_one():
    reduction = reduce_channels(hjdist.draw(40, scenario=SCENARIO), SCENARIO)
    price = SCHEMES["optimal"].problem.closed_form(reduction, None)[3] * np.geomspace(0.01, 1, 40)
    by_formula, weights = ceiling.closed_form_ceiling(reduction, price)
    np.testing.assert_allclose(ceiling_from(network_of_planes(reduction), weights), by_formula, rtol=0, atol=1e-6)


def test_a_gap_that_stays_open_is_shown_and_the_design_is_kept(monkeypatch):
    channels = hjdist.draw(4, errors=True, scenario=SCENARIO)
    expected = hjdist.solve(channels, "robust-exact").rate
    monkeypatch.setattr(global_optimum, "is_quick", lambda *_: False)
    monkeypatch.setattr(robust_exact, "ball_duals", lambda *given: [np.round(each, 2) for each in ball_duals(*given)])
    solution = hjdist.solve(channels, "robust-exact")
    np.testing.assert_allclose(solution.rate, expected, rtol=0, atol=1e-5)
    np.testing.assert_array_equal(solution.open_gap, solution.rate_ceiling - solution.rate)
    assert solution.open_gap.min() > 1e-5 and set(solution.status) == {"ok"} and "4 not certified" in repr(solution)


@pytest.mark.parametrize(
    "settings", [{"method": "reduced"}, {"search": "grid"}, {"solver": "clarabel"}, {"method": "full"}], ids=str
)
@pytest.mark.parametrize("scheme", OPTIMA)
def test_every_method_and_search_reports_the_ceiling(scheme, settings):
    channels = hjdist.draw(1, errors=scheme == "robust-exact", antennas=2, helpers=1, scenario=SCENARIO)
    solution = hjdist.solve(channels, scheme, **settings)
    np.testing.assert_array_equal(solution.rate_ceiling, hjdist.solve(channels, scheme).rate_ceiling)
    gap = (solution.rate_ceiling - solution.rate)[0]
    assert 0 <= gap < 1e-4 and solution.open_gap[0] == (gap if gap > OPTIMA[scheme] else 0)


def test_a_fixed_cap_has_the_ceiling_but_claims_no_optimum():
    channels = hjdist.draw(3)
    solution = hjdist.solve(channels, gamma_e=1.0)
    np.testing.assert_array_equal(solution.rate_ceiling, hjdist.solve(channels).rate_ceiling)
    assert np.isnan(solution.open_gap).all()


def test_the_command_writes_the_ceiling_and_tells_of_open_gaps(tmp_path):
    np.savez(tmp_path / "in.npz", **hjdist.draw(3).arrays())
    words = ("solve", tmp_path / "in.npz", "--scheme", "optimal", "--out", tmp_path / "out.npz")
    assert "3 not certified: up to" in hjdist_command(*words, "--set", "grid=linear", "--set", "grid_max=2").stdout
    stored = np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(stored["open_gap"], stored["rate_ceiling"] - stored["rate"])


@pytest.mark.parametrize("search", ["auto", "grid"])
def test_trials_have_the_ceiling_for_the_two_optima_alone(tmp_path, search):
    schemes = [*OPTIMA, "structured", "non-robust"]
    trials = local_run(tmp_path, schemes=schemes, draws=3, search=search).trials.to_pandas()
    optima = trials.scheme.isin(OPTIMA)
    assert trials[~optima][["rate_ceiling", "open_gap"]].isna().all(axis=None)
    assert (trials.rate_ceiling - trials.rate)[optima].between(0, 1e-4).all()
    assert trials.open_gap[optima].between(0, 0 if search == "auto" else 1e-4).all()


@pytest.mark.parametrize("scheme", ["robust-exact", "robust", "robust-eqv", "optimal"])
def test_a_draws_result_does_not_depend_on_its_batch_or_its_lane(scheme):
    # Distances and errors so far apart give neighbours that end early, late, with no rate, or in a second path.
    parts = [
        hjdist.draw(7, errors=True, seed=seed, helpers=2, eve_distance_m=metres, error_eve=error).arrays()
        for seed, (metres, error) in enumerate([(5, 0.1), (1, 0.9), (300, 1e-3)])
    ]
    channels = hjdist.Channels(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    scenario, order = dataclasses.replace(SCENARIO, helpers=2), np.random.default_rng(0).permutation(21)
    whole = hjdist.solve(channels, scheme, scenario=scenario)
    for draws in (order, order[:1], order[1:4], order[4:13]):
        part = hjdist.solve(channels[draws], scheme, scenario=scenario)
        for name in ("rate", "bound", "rate_ceiling", "W", "Q"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[draws], name)
