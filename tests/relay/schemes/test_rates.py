"""What a reported rate means, far from the paper's settings: weak links, lost axes, high caps and a cap of 0."""

import dataclasses

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import judged

import hjdist
from hjdist._relay.schemes.catalogue import SCHEMES

ratios = st.floats(np.log(1e-3), np.log(0.6)).map(np.exp)
scenarios = st.builds(
    hjdist.Scenario,
    antennas=st.integers(1, 4),
    helpers=st.integers(0, 3),
    ps_dbm=st.floats(0, 40),
    pr_dbm=st.floats(0, 40),
    noise_dbm=st.floats(-90, -40),
    error_eve=ratios,
    error_legitimate=ratios,
)
# Each of these leaves some plane without one of its axes.
SHAPES = {
    "as drawn": lambda c: {},
    "helpers in line": lambda c: {"helper_eve": 0.8j * c.helper_bob},
    "relay in line": lambda c: {"relay_eve": 0.3j * c.relay_bob},
    "helpers miss Bob": lambda c: {"helper_bob": 0 * c.helper_bob},
    "helpers miss Eve": lambda c: {"helper_eve": 0 * c.helper_eve},
}


@pytest.mark.slow
@settings(max_examples=10)
@given(scenarios, st.integers(0, 10**6), st.sampled_from(list(SHAPES)), st.sampled_from(["auto", "reduced"]))
@example(hjdist.Scenario(antennas=1, noise_dbm=-90), 0, "as drawn", "auto")
@example(hjdist.Scenario(antennas=1, noise_dbm=-90), 0, "as drawn", "reduced")
@example(hjdist.Scenario(antennas=1, helpers=0), 0, "as drawn", "auto")
@example(hjdist.Scenario(noise_dbm=-70), 0, "helpers in line", "auto")
@example(hjdist.Scenario(noise_dbm=-70), 0, "helpers miss Eve", "auto")
def test_every_schemes_rate_is_the_score_of_its_own_matrices(scenario, seed, shape, method):
    for name, scheme in SCHEMES.items():
        if scenario.antennas >= max(scheme.min_antennas, scheme.min_helper_antennas):
            channels = hjdist.draw(1, errors=scheme.robust, seed=seed, scenario=scenario)
            channels = dataclasses.replace(channels, **SHAPES[shape](channels))
            solution = hjdist.solve(channels, name, scenario=scenario, method=method)
            csi = "imperfect" if scheme.robust else "perfect"
            scored = hjdist.score(channels, solution.W, solution.Q, scenario=scenario, own_csi=csi)
            rate, overdraft = judged(channels, scenario, solution.W, solution.Q)
            assert overdraft.max() <= 1e-9, name
            np.testing.assert_allclose(solution.rate, rate, rtol=0, atol=1e-6, equal_nan=False, err_msg=name)
            np.testing.assert_allclose(solution.rate, scored.rate, rtol=0, atol=1e-6, err_msg=name)


def test_a_silent_helper_does_not_jam_bob():
    channels = hjdist.draw(200, errors=True, antennas=1)
    assert hjdist.solve(channels, "non-robust", noise_dbm=-90).rate.mean() == pytest.approx(0.784, abs=1e-3)


def far_apart(metres):
    return hjdist.Scenario(alice_distance_m=metres, bob_distance_m=metres, eve_distance_m=metres)


@pytest.mark.parametrize("search", ["adaptive", "grid"])
@pytest.mark.parametrize("metres", [1e3, 1e5])
def test_a_small_worst_case_rate_is_found(metres, search):
    channels = hjdist.draw(40, errors=True, scenario=far_apart(metres))
    exact = hjdist.solve(channels, "robust-exact", search=search)
    assert (exact.rate > 0).sum() == 33
    for other in ("non-robust", "robust-sdr"):
        assert (exact.rate >= 0.998 * hjdist.solve(channels, other).rate).all()


@pytest.mark.parametrize(("method", "search"), [("reduced", "adaptive"), ("reduced", "grid"), ("full", "adaptive")])
@pytest.mark.parametrize("metres", [1e3, 1e5])
def test_a_small_rate_by_sdp_is_that_of_the_closed_form(metres, method, search):
    channels = hjdist.draw(1 if method == "full" else 10, helpers=1, antennas=2, scenario=far_apart(metres))
    found = hjdist.solve(channels, method=method, search=search)
    np.testing.assert_allclose(found.rate, hjdist.solve(channels).rate, rtol=2e-3)


@pytest.mark.parametrize("scheme", ["robust-sdr", "robust-eqv", "robust-no-jamming", "robust-exact"])
@pytest.mark.parametrize("far", [{"alice_distance_m": 1e5}, {"bob_distance_m": 1e4, "eve_distance_m": 3e4}], ids=str)
def test_with_one_weak_hop_the_search_finds_the_best_of_a_scan(far, scheme):
    channels = hjdist.draw(3, errors=True, helpers=2, **far)
    best = np.max([hjdist.solve(channels, scheme, gamma_e=cap).bound for cap in np.geomspace(1e-9, 1e-3, 25)], axis=0)
    assert 0 < best.max() < 1e-3
    assert (hjdist.solve(channels, scheme).bound >= 0.998 * best).all()


def test_no_default_limit_on_the_cap_hides_a_rate():
    channels = hjdist.draw(40, errors=True, pr_dbm=30)
    free, limited = (
        hjdist.solve(channels, "robust-no-jamming", pr_dbm=30, **end) for end in ({}, {"gamma_e_max": 403})
    )
    hidden = (limited.rate == 0) & (free.rate > 1)
    assert hidden.any() and (free.gamma_e[hidden] > 403).all()
    assert limited.gamma_e.max() <= 403


@pytest.mark.parametrize("radii", [True, False], ids=["drawn radii", "balls that touch the origin"])
@pytest.mark.parametrize("powers", [{}, {"pr_dbm": 40}, {"pr_dbm": 60, "ps_dbm": 50, "error_eve": 0.01}], ids=str)
def test_a_ball_that_nearly_holds_the_origin_gives_no_rate_and_no_failure(powers, radii):
    in_sight = {"eve_angle_deg": 30, "rician_factor": 1e9, "helper_rician_factor": 1e9}
    scenario = hjdist.Scenario(error_legitimate=1, **in_sight, **powers)
    solution = hjdist.solve(hjdist.draw(30, errors=radii, scenario=scenario), "robust-exact", scenario=scenario)
    assert set(solution.status) == {"ok"}
    assert solution.rate.max() < 1e-6


@pytest.mark.parametrize(
    ("scheme", "method"),
    [
        *((name, method) for name in ("optimal", "non-robust") for method in ("closed-form", "reduced", "full")),
        ("structured", "full"),
        *((name, method) for name in ("robust", "robust-eqv", "robust-exact") for method in ("reduced", "full")),
    ],
)
def test_at_a_cap_of_zero_every_method_zero_forces_at_full_power(scheme, method):
    exact_links = {"error_relay_eve": 0, "error_helper_bob": 0, "error_alice_helper": 0}
    scenario = hjdist.Scenario(antennas=2, helpers=2, **exact_links)
    channels = hjdist.draw(2, errors=True, scenario=scenario)
    found = hjdist.solve(channels, scheme, gamma_e=0, method=method, scenario=scenario)
    expected = hjdist.solve(channels, "zero-forcing", scenario=scenario).Q
    assert (found.rate > 0).all()
    np.testing.assert_allclose(found.Q, expected, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("method", ["reduced", "full"])
@pytest.mark.parametrize(("scheme", "error"), [("robust", 0.01), ("robust-exact", 0.01), ("robust-no-jamming", 0)])
def test_at_a_cap_of_zero_a_helper_that_might_reach_bob_or_may_not_jam_is_silent(scheme, error, method):
    scenario = hjdist.Scenario(antennas=2, helpers=2, error_relay_eve=0, error_helper_bob=error)
    channels = hjdist.draw(2, errors=True, scenario=scenario)
    found = hjdist.solve(channels, scheme, gamma_e=0, method=method, scenario=scenario)
    assert (found.rate > 0).all() and not found.Q.any()
