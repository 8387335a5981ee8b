"""The robust schemes: reference values, guarantees, hard draws, and the built-in solver against Clarabel."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXPECTED, judged, reference_case

import hjdist
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.rank_one import factor
from hjdist._relay.schemes.reduced import robust_solves
from hjdist._relay.schemes.solve import sdp_batch, solve_batch
from hjdist._relay.system.draws import perturb
from hjdist._relay.system.score import achieved_rate

ROBUST = [name for name, scheme in SCHEMES.items() if scheme.robust]
PROBLEMS = ["robust-sdr", "robust-eqv", "robust-no-jamming", "robust-exact"]
CASES = [name for name, case in EXPECTED.items() if "bound" in case]
ratios = st.floats(np.log(1e-3), np.log(0.6)).map(np.exp)
scenarios = st.builds(
    hjdist.Scenario,
    antennas=st.integers(1, 8),
    helpers=st.integers(0, 8),
    ps_dbm=st.floats(0, 50),
    pr_dbm=st.floats(0, 50),
    error_eve=ratios,
    error_legitimate=ratios,
)
seeds = st.integers(0, 10**6)


def solve_all(channels, scenario):
    results = solve_batch(ROBUST, channels, scenario, Options())
    assert {status for result in results.values() for status in result.status} == {"ok"}
    return results


@pytest.mark.parametrize("scheme", ROBUST)
@pytest.mark.parametrize("name", CASES)
def test_reference_values(name, scheme):
    (channels, scenario), case = reference_case(name), EXPECTED[name]
    solution = hjdist.solve(channels, scheme, scenario=scenario)
    rate, overdraft = judged(channels, scenario, solution.W, solution.Q)
    assert overdraft.max() <= 1e-9
    np.testing.assert_allclose(solution.rate, rate, rtol=0, atol=1e-6)
    if scheme not in ("non-robust", "robust-outage"):
        np.testing.assert_allclose(solution.bound, case["bound"][SCHEMES[scheme].problem.name], rtol=0, atol=1e-3)
    if scheme in case["rate"]:
        np.testing.assert_allclose(rate, case["rate"][scheme], rtol=0, atol=2e-5)
    if SCHEMES[scheme].tight and scheme != "robust-exact":  # whose bound is its scored rate
        assert (rate >= solution.bound - 2e-5).all()


@pytest.mark.parametrize(
    ("solver", "draws"), [("builtin", 4), ("clarabel", 4), pytest.param("scs", 1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["robust-paper", "robust-two-antennas"])
def test_reference_cells(name, solver, draws):
    channels, scenario = reference_case(name)
    solution = hjdist.solve(channels[:draws], "robust-sdr", gamma_e=2.0, scenario=scenario, solver=solver)
    np.testing.assert_allclose(solution.gamma_b, EXPECTED[name]["cells"]["robust-sdr"]["2.0"][:draws], rtol=1e-5)


@given(scenarios, seeds, st.sampled_from(PROBLEMS), st.floats(-3, 3))
def test_the_builtin_solver_agrees_with_clarabel_and_its_slope_with_a_difference(scenario, seed, problem, exponent):
    channels, cap = hjdist.draw(1, errors=True, seed=seed, scenario=scenario), 10**exponent

    def cell(solver, cap):
        return sdp_batch(SCHEMES[problem], channels, scenario, Options(solver=solver)).cells([0], [cap])[0]

    ours = cell("builtin", cap)
    assert ours.gamma_b == pytest.approx(cell("clarabel", cap).gamma_b, rel=1e-5, abs=1e-7)
    sides = [(cell("builtin", cap * np.exp(step)).gamma_b - ours.gamma_b) / step for step in (-0.01, 0.01)]
    assert min(sides) - 2e-3 * (1 + ours.gamma_b) <= ours.slope <= max(sides) + 2e-3 * (1 + ours.gamma_b)


def test_clarabel_takes_over_where_the_builtin_solver_has_no_certificate(monkeypatch):
    channels = hjdist.draw(2, errors=True)
    expected = hjdist.solve(channels, "robust-exact", gamma_e=1.0)
    monkeypatch.setattr(robust_solves, "_AIM", 1e-2)
    solution = hjdist.solve(channels, "robust-exact", gamma_e=1.0)
    assert (set(expected.solver), set(solution.solver)) == ({"builtin"}, {"clarabel"})
    np.testing.assert_allclose(solution.rate, expected.rate, rtol=0, atol=2e-5)


@pytest.mark.slow
@given(scenarios, seeds, st.floats(-60, 60))
def test_what_every_robust_design_guarantees(scenario, seed, decibels):
    """The three properties share one solve of all the schemes."""
    channels = hjdist.draw(1, errors=True, seed=seed, scenario=scenario)
    results = solve_all(channels, scenario)
    assert_no_sampled_error_falls_below_the_worst_case(results, channels, scenario, seed)
    assert_no_scheme_and_no_search_beats_the_exact_design(results, channels, scenario)
    assert_scaling_all_powers_and_noises_changes_no_bound(results, channels, scenario, decibels)


def assert_scaling_all_powers_and_noises_changes_no_bound(results, channels, scenario, decibels):
    louder = {name: getattr(scenario, name) + decibels for name in ("ps_dbm", "pr_dbm", "noise_dbm")}
    for name, scaled in solve_all(channels, dataclasses.replace(scenario, **louder)).items():
        assert scaled.bound[0] == pytest.approx(results[name].bound[0], abs=2e-5)


def assert_no_sampled_error_falls_below_the_worst_case(results, channels, scenario, seed):
    copies = np.zeros(1000, int)
    actual = perturb(channels[copies], seed, copies, np.arange(1000))
    for result in results.values():
        assert achieved_rate(result.design[copies], actual, scenario).min() >= result.rate[0] - 1e-9


def assert_no_scheme_and_no_search_beats_the_exact_design(results, channels, scenario):
    for result in results.values():
        assert result.rate[0] <= results["robust-exact"].rate[0] + 1e-4
    # The search over cells shares neither the path nor the scorer.
    searched = solve_batch(["robust-exact"], channels, scenario, Options(search="grid", grid_tolerance=1e-6))
    assert results["robust-exact"].rate[0] == pytest.approx(searched["robust-exact"].bound[0], abs=1e-4)


@given(scenarios, seeds, st.sampled_from(PROBLEMS))
def test_the_search_finds_the_best_of_a_dense_scan(scenario, seed, problem):
    channels, options = hjdist.draw(1, errors=True, seed=seed, scenario=scenario), Options()
    batch = sdp_batch(SCHEMES[problem], channels, scenario, options)
    best = max(cell.objective for cell in batch.cells([0] * 60, np.geomspace(1e-4, 1e7, 60))) / (2 * np.log(2))
    for search, tolerance in (("adaptive", 2e-5), ("grid", 1e-4)):
        found = solve_batch([problem], channels, scenario, dataclasses.replace(options, search=search))[problem]
        assert found.bound[0] >= best - tolerance


def test_the_papers_relaxation_can_peak_again_at_a_high_cap():
    channels, scenario = reference_case("robust-paper")
    bounded, unbounded = (
        hjdist.solve(channels[3], "robust-no-jamming", scenario=scenario, gamma_e_max=end) for end in (403, None)
    )
    assert bounded.bound[0] == 0
    assert unbounded.gamma_e[0] > 403
    assert judged(channels[3], scenario, unbounded.W, unbounded.Q)[0][0] >= unbounded.bound[0] > 0.17


@pytest.mark.parametrize("size", [{}, {"antennas": 1, "ps_dbm": 40}, {"antennas": 2, "helpers": 0}], ids=str)
def test_zero_error_gives_the_perfect_csi_optimum(size):
    scenario = hjdist.Scenario(error_eve=0, error_legitimate=0, **size)
    channels = hjdist.draw(12, errors=True, scenario=scenario)
    results = solve_all(channels, scenario)
    optimal, alone = (hjdist.solve(channels, name, scenario=scenario).rate for name in ("optimal", "no-jamming"))
    for name, result in results.items():
        expected = alone if name == "robust-no-jamming" else optimal
        np.testing.assert_allclose(result.bound, expected, rtol=0, atol=2e-5)
        if name != "robust":  # Algorithm II gives up the relay's own noise
            np.testing.assert_allclose(result.rate, expected, rtol=0, atol=4e-5)


def covering(channels, link, share=1.1):
    return {f"eps_{link}": share * (abs(getattr(channels, link)) ** 2).sum(-1)}


HARD = {
    "Eve's ball covers Bob": lambda c: {"eps_relay_eve": 1.1 * (abs(c.relay_eve - c.relay_bob) ** 2).sum(-1)},
    "Eve's ball covers the origin": lambda c: covering(c, "relay_eve") | covering(c, "helper_eve"),
    "Bob's ball covers the origin": lambda c: covering(c, "relay_bob"),
    "Bob's ball nearly does": lambda c: covering(c, "relay_bob", 0.98),
    "no helper is sure of any energy": lambda c: covering(c, "alice_helper"),
    "parallel channels": lambda c: {"relay_eve": 0.3j * c.relay_bob, "helper_eve": 3 * c.helper_bob},
    "Eve is Bob": lambda c: {"relay_eve": c.relay_bob, "helper_eve": c.helper_bob},
    "zero channels to Eve": lambda c: {"relay_eve": 0 * c.relay_eve, "helper_eve": 0 * c.helper_eve},
    "zero channels from the helpers to Bob": lambda c: {"helper_bob": 0 * c.helper_bob},
    "no first hop": lambda c: {"alice_relay": 0 * c.alice_relay},
}


@pytest.mark.parametrize("antennas", [1, 2, 3])
@pytest.mark.parametrize("case", HARD)
def test_hard_draws_get_a_right_answer(case, antennas):
    scenario = hjdist.Scenario(antennas=antennas, helpers=2, ps_dbm=40, pr_dbm=20)
    channels = hjdist.draw(2, errors=True, scenario=scenario)
    channels = dataclasses.replace(channels, **HARD[case](channels))
    results = solve_all(channels, scenario)
    exact = hjdist.solve(channels, "robust-exact", scenario=scenario)
    rate, overdraft = judged(channels, scenario, exact.W, exact.Q)
    assert overdraft.max() <= 1e-9
    np.testing.assert_allclose([rate, rate], [exact.rate, exact.rate_ceiling], rtol=0, atol=1e-4)
    assert all((result.rate <= rate + 1e-4).all() for result in results.values())
    if case in ("Bob's ball covers the origin", "Eve is Bob", "no first hop"):
        assert (rate == 0).all()


def test_a_tiny_cap_is_not_taken_for_a_zero_optimum():
    scenario = hjdist.Scenario(helpers=1, ps_dbm=50, pr_dbm=42, error_legitimate=0)
    solution = hjdist.solve(
        hjdist.draw(1, errors=True, seed=146, scenario=scenario), "robust-exact", gamma_e=1e-8, scenario=scenario
    )
    assert solution.gamma_b[0] == pytest.approx(solution.sinr_bob[0], rel=1e-4)
    assert solution.gamma_b[0] > 0.01


def test_two_antennas_with_power_to_spare_and_a_worst_channel_near_a_null():
    scenario = hjdist.Scenario(
        antennas=2, helpers=4, ps_dbm=39.5946, pr_dbm=48.7521, error_eve=0.0588294, error_legitimate=0.587846
    )
    channels = hjdist.draw(1847, errors=True, scenario=scenario)[1846]
    solution, searched = (hjdist.solve(channels, "robust-exact", **how) for how in ({}, {"solver": "clarabel"}))
    assert solution.rate[0] == pytest.approx(searched.bound[0], abs=1e-4)
    assert searched.rate[0] == pytest.approx(searched.bound[0], abs=1e-4)
    assert solution.rate[0] > 0.26


def test_algorithm_two_keeps_only_the_beam_and_jams_at_least_as_hard():
    scenario = hjdist.Scenario(ps_dbm=40, pr_dbm=20, error_eve=0.01)
    channels = hjdist.draw(10, errors=True, scenario=scenario)
    rank_one, relaxed = (hjdist.solve(channels, name, scenario=scenario) for name in ("robust", "robust-sdr"))
    assert (np.linalg.matrix_rank(rank_one.W) <= 1).all() and (np.linalg.matrix_rank(relaxed.W) > 1).any()
    beams = [np.einsum("dij,dj->di", solution.W, channels.alice_relay) for solution in (rank_one, relaxed)]
    np.testing.assert_allclose(*beams, atol=1e-9)
    with_old_jamming = hjdist.score(channels, rank_one.W, relaxed.Q, scenario=scenario)
    assert (rank_one.sinr_eve <= with_old_jamming.sinr_eve * (1 + 1e-5)).all()
    assert (rank_one.sinr_bob >= rank_one.gamma_b * (1 - 1e-5)).all()


def test_without_radii_each_link_takes_its_ratio_of_its_own_norm():
    channels = hjdist.Channels(**hjdist.draw(3).arrays())  # drawn ones would get the radii of their model
    ratio = {"relay_bob": 0.01, "helper_bob": 0.01, "alice_helper": 0.01, "relay_eve": 0.2, "helper_eve": 0.03}
    radii = {name: eps for link in ratio for name, eps in covering(channels, link, ratio[link]).items()}
    found = hjdist.solve(channels, "robust-exact", error_eve=0.2, error_helper_eve=0.03).rate
    np.testing.assert_allclose(
        found, hjdist.solve(dataclasses.replace(channels, **radii), "robust-exact").rate, atol=1e-5
    )


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_formula_for_a_real_matrix_of_order_two_gives_lapacks_factor(rank):
    columns = np.random.default_rng(rank).normal(size=(50, 2, rank)) * [[1], [1e-4]]
    matrices = columns @ columns.swapaxes(1, 2)
    by_formula, by_lapack = factor(matrices), factor(matrices + 0j)
    np.testing.assert_allclose(by_formula @ by_formula.swapaxes(1, 2), matrices, rtol=0, atol=1e-14)
    np.testing.assert_allclose(abs(by_formula), abs(by_lapack), rtol=0, atol=1e-7)
