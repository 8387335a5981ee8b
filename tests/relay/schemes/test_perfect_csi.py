"""The perfect-CSI schemes: reference values, the agreement of the methods, and properties of the optimum."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from support import EXPECTED, judged, reference_case

import hjdist
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.reduced import perfect
from hjdist._sdp.solver_choice import SolveFailed

CASES = [(name, scheme) for name, case in EXPECTED.items() if "bound" not in case for scheme in case["rate"]]
ORDERED = ("optimal", "zero-forcing", "isotropic", "no-jamming")
METHODS = st.sampled_from(["closed-form", "reduced"])
scenarios = st.builds(
    hjdist.Scenario,
    antennas=st.integers(2, 6),
    helpers=st.integers(0, 6),
    ps_dbm=st.floats(-20, 50),
    pr_dbm=st.floats(-20, 45),
    eta=st.floats(0, 0.8),
    noise_eve_dbm=st.floats(-60, -40),
)
seeds = st.integers(0, 10**6)


def rates(channels, scenario, scheme="optimal", **settings):
    solution = hjdist.solve(channels, scheme, scenario=scenario, **settings)
    assert list(solution.status) == ["ok"] * len(channels), solution.detail
    return solution.rate


@pytest.mark.parametrize("method", ["closed-form", "reduced"])
@pytest.mark.parametrize(("name", "scheme"), CASES)
def test_reference_rates(name, scheme, method):
    channels, scenario = reference_case(name)
    solution = hjdist.solve(channels, scheme, scenario=scenario, method=method)
    rate, overdraft = judged(channels, scenario, solution.W, solution.Q)
    assert overdraft.max() <= 1e-9
    np.testing.assert_allclose(solution.rate, rate, rtol=0, atol=1e-8)
    for found in (rate, solution.bound):
        np.testing.assert_allclose(found, EXPECTED[name]["rate"][scheme], rtol=0, atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"method": "reduced"}, {"solver": "scs"}], ids=str)
@pytest.mark.parametrize("name", ["paper-nt3", "two-antennas"])
def test_reference_cells(name, settings):
    channels, scenario = reference_case(name)
    for cap, expected in EXPECTED[name]["cells"]["optimal"].items():
        solution = hjdist.solve(channels, gamma_e=float(cap), scenario=scenario, **settings)
        np.testing.assert_allclose(solution.gamma_b, expected, rtol=1e-5)
        np.testing.assert_allclose(solution.sinr_bob, expected, rtol=1e-5)
        assert (solution.sinr_eve <= float(cap) * (1 + 1e-5)).all()
        assert set(solution.solver) == {settings.get("solver", "clarabel" if settings else "closed-form")}


@given(scenarios, seeds, st.sampled_from(ORDERED), st.sampled_from([0, 1e-5, 0.1, 30, 1e9]))
def test_closed_form_and_sdp_agree_on_any_cell(scenario, seed, scheme, cap):
    channels = hjdist.draw(3, seed=seed, scenario=scenario)
    closed, sdp = (
        hjdist.solve(channels, scheme, gamma_e=cap, scenario=scenario, method=m) for m in ("closed-form", "reduced")
    )
    np.testing.assert_allclose(closed.gamma_b, sdp.gamma_b, rtol=1e-6, atol=1e-9, equal_nan=False)


@given(scenarios, seeds, st.floats(-60, 60), METHODS)
def test_scaling_all_powers_and_noises_together_changes_nothing(scenario, seed, decibels, method):
    channels = hjdist.draw(3, seed=seed, scenario=scenario)
    shifted = {name: getattr(scenario, name) + decibels for name in ("ps_dbm", "pr_dbm", "noise_dbm", "noise_eve_dbm")}
    scaled = dataclasses.replace(scenario, **shifted)
    np.testing.assert_allclose(rates(channels, scaled, method=method), rates(channels, scenario), rtol=0, atol=1e-6)


@given(scenarios, seeds, st.sampled_from(ORDERED), METHODS)
def test_rotating_each_transmitters_channels_changes_nothing(scenario, seed, scheme, method):
    channels = hjdist.draw(3, seed=seed, scenario=scenario)
    turns = unitary_group.rvs(scenario.antennas, size=scenario.helpers + 2, random_state=seed)
    rotated = {link: getattr(channels, link) @ turns[0] for link in ("relay_bob", "relay_eve")}
    rotated |= {
        link: np.einsum("dki,kij->dkj", getattr(channels, link), turns[2:]) for link in ("helper_bob", "helper_eve")
    }
    turned = dataclasses.replace(channels, alice_relay=channels.alice_relay @ turns[1], **rotated)
    np.testing.assert_allclose(
        rates(turned, scenario, scheme, method=method), rates(channels, scenario, scheme), rtol=0, atol=1e-6
    )


@given(scenarios, seeds, st.sampled_from(ORDERED), st.sampled_from([("pr_dbm", 3), ("ps_dbm", 3), ("eta", 0.2)]))
def test_more_budget_never_lowers_the_rate(scenario, seed, scheme, raised):
    channels, (name, step) = hjdist.draw(20, seed=seed, scenario=scenario), raised
    richer = dataclasses.replace(scenario, **{name: getattr(scenario, name) + step})
    assert (rates(channels, richer, scheme) >= rates(channels, scenario, scheme) - 1e-8).all()


@given(scenarios, seeds)
def test_the_schemes_are_ordered(scenario, seed):
    channels = hjdist.draw(20, seed=seed, scenario=scenario)
    assert (np.diff([rates(channels, scenario, scheme) for scheme in ORDERED], axis=0) <= 1e-8).all()


@given(scenarios, seeds, st.sampled_from(ORDERED))
def test_the_default_grid_comes_within_its_tolerance(scenario, seed, scheme):
    channels = hjdist.draw(4, seed=seed, scenario=scenario)
    loss = rates(channels, scenario, scheme) - rates(channels, scenario, scheme, search="grid")
    assert (loss <= 1e-4).all() and (loss >= -1e-8).all()


def test_the_linear_grid_takes_the_best_of_its_cells_from_zero_up():
    channels = hjdist.draw(20, pr_dbm=0)
    solution = hjdist.solve(channels, pr_dbm=0, grid="linear", grid_step=0.05, grid_max=0.2)
    cells = [hjdist.solve(channels, gamma_e=cap, pr_dbm=0).bound for cap in (0, 0.05, 0.1, 0.15, 0.2)]
    np.testing.assert_allclose(solution.bound, np.max(cells, axis=0), atol=1e-7)
    assert {0.0, 0.05} <= set(solution.gamma_e)


@pytest.mark.parametrize(
    "settings", [{}, {"antennas": 1}, {"antennas": 2, "helpers": 0}, {"ps_dbm": -20, "pr_dbm": 45}], ids=str
)
def test_the_closed_form_certifies_nearly_every_draw(settings):
    solution = hjdist.solve(hjdist.draw(2000, **settings), **settings)
    assert (solution.bound - solution.rate).max() <= 1e-6
    assert (solution.solver == "closed-form").mean() >= 0.995


@pytest.mark.parametrize("method", ["closed-form", "reduced"])
@pytest.mark.parametrize("link", ["alice_relay", "relay_bob", "relay_eve", "alice_helper", "helper_bob", "helper_eve"])
def test_a_zero_link_gives_a_valid_design(link, method):
    channels = hjdist.draw(3)
    channels = dataclasses.replace(channels, **{link: 0 * getattr(channels, link)})
    for scheme in ORDERED:
        solution = hjdist.solve(channels, scheme, method=method)
        rate, overdraft = judged(channels, hjdist.Scenario(), solution.W, solution.Q)
        np.testing.assert_allclose(solution.bound, rate, atol=1e-6)
        assert overdraft.max() <= 1e-9
        assert (rate > 0).all() == (link not in ("alice_relay", "relay_bob"))


@pytest.mark.parametrize("offset", [0, 1e-9, 1e-7, 1e-5, 1e-2])
def test_nearly_parallel_channels_stay_within_budget_and_meet_the_bound(offset):
    channels = hjdist.draw(10)
    channels = dataclasses.replace(
        channels,
        relay_eve=0.6j * channels.relay_bob + offset * channels.relay_eve,
        helper_eve=-2 * channels.helper_bob + offset * channels.helper_eve,
    )
    solution = hjdist.solve(channels, ps_dbm=45)
    rate, overdraft = judged(channels, hjdist.Scenario(ps_dbm=45), solution.W, solution.Q)
    np.testing.assert_allclose(rate, solution.bound, rtol=0, atol=1e-6)
    assert overdraft.max() <= 1e-9


def test_a_design_that_misses_its_certificate_falls_back_to_the_sdp(monkeypatch):
    channels, optimal = hjdist.draw(4), SCHEMES["optimal"]
    expected = hjdist.solve(channels).rate

    def spoilt(*arguments):
        design, *bound = optimal.problem.closed_form(*arguments)
        design.beam[2] *= 0.999
        return design, *bound

    problem = dataclasses.replace(optimal.problem, closed_form=spoilt)
    monkeypatch.setitem(SCHEMES, "optimal", dataclasses.replace(optimal, problem=problem))
    solution = hjdist.solve(channels)
    assert list(solution.solver) == ["closed-form", "closed-form", "clarabel", "closed-form"]
    np.testing.assert_allclose(judged(channels, hjdist.Scenario(), solution.W, solution.Q)[0], expected, atol=1e-6)


def test_a_failed_solve_is_a_failure_and_never_a_zero(monkeypatch):
    def refuse(*_):
        raise SolveFailed("no luck")

    monkeypatch.setattr(perfect, "solve_conic", refuse)
    solution = hjdist.solve(hjdist.draw(2), method="reduced")
    assert (list(solution.status), list(solution.detail)) == (["unsolved"] * 2, ["no luck"] * 2)
    assert all(np.isnan(values).all() for values in (solution.rate, solution.bound, solution.W, solution.Q))


@pytest.mark.parametrize("scheme", ["structured", "zero-forcing", "isotropic"])
def test_a_scheme_that_needs_more_antennas_says_so(scheme):
    with pytest.raises(hjdist.HjdistError, match="needs at least 2 antennas"):
        hjdist.solve(hjdist.draw(1, antennas=1), scheme)


@pytest.mark.parametrize("cap", [None, 0.5])
@pytest.mark.parametrize(
    ("scheme", "antennas", "helpers"), [("optimal", 3, 5), ("optimal", 1, 2), ("optimal", 2, 0), ("isotropic", 3, 5)]
)
def test_a_lone_draw_gets_the_design_that_it_has_in_a_batch(scheme, antennas, helpers, cap):
    channels = hjdist.draw(25, antennas=antennas, helpers=helpers)
    batch = hjdist.solve(channels, scheme, gamma_e=cap)
    alone = [hjdist.solve(channels[draw], scheme, gamma_e=cap) for draw in range(len(channels))]
    for name in ("rate", "bound", "W"):
        np.testing.assert_array_equal(np.concatenate([getattr(each, name) for each in alone]), getattr(batch, name))


@pytest.mark.filterwarnings("ignore:.*call for a null")
@pytest.mark.parametrize("scheme", ORDERED)
def test_a_lone_hard_draw_gets_the_bits_that_it_has_in_a_batch(scheme):
    """A lone draw is worked out in floats, and a batch in arrays."""
    plain = hjdist.draw(2, helpers=2).arrays()
    changes = [{link: factor * plain[link]} for link in plain for factor in (0, 1e-9, 1e5)]
    changes += [{f"{sender}_eve": f * plain[f"{sender}_bob"]} for sender in ("relay", "helper") for f in (0.3j, 1, -4)]
    channels = hjdist.Channels(**{link: np.concatenate([(plain | each)[link] for each in changes]) for link in plain})
    batch = hjdist.solve(channels, scheme)
    alone = [hjdist.solve(channels[draw], scheme) for draw in range(len(channels))]
    for name in ("rate", "rate_ceiling", "bound", "W", "Q"):
        np.testing.assert_array_equal(np.concatenate([getattr(each, name) for each in alone]), getattr(batch, name))


def test_settings_that_were_accepted_once_do_not_vouch_for_equal_ones_of_another_type():
    channels = hjdist.draw(1)
    hjdist.solve(channels, eta=1)
    hjdist.solve(dataclasses.replace(channels, settings={"eta": 1}))
    with pytest.raises(hjdist.HjdistError, match="'eta'"):
        hjdist.solve(channels, eta=True)
    with pytest.raises(hjdist.HjdistError, match="'eta'"):
        hjdist.solve(dataclasses.replace(channels, settings={"eta": True}))
