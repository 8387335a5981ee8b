"""`method: full` with perfect CSI: reference values, slopes, and each way to a rank-one W."""

import dataclasses

import numpy as np
import pytest
from support import full_problem, reference_case

import hjdist
from hjdist._relay.schemes.full import perfect
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch
from hjdist._relay.system.channels import harvested_power
from hjdist._relay.system.design import within_budgets
from hjdist._relay.system.score import score_design
from hjdist._sdp.solver_choice import LADDERS, SolveFailed
from hjdist._util.errors import HjdistError

PROBLEMS = ["optimal", "structured", "zero-forcing", "isotropic", "no-jamming"]
FULL = Options(method="full", solver="clarabel")


def one_draw(case, draw=0, **changes):
    channels, scenario = reference_case(case)
    return channels[draw], dataclasses.replace(scenario, **changes)


def scored(design, channels, scenario):
    """Bob's and Eve's SINR, once the solver's overdraft is found small and removed."""
    assert score_design(design, channels, scenario).overdraft[0] < 1e-6
    score = score_design(within_budgets(design, harvested_power(channels, scenario), scenario), channels, scenario)
    return score.sinr_bob[0], score.sinr_eve[0]


def assert_optimal(design, gamma_b, gamma_e, channels, scenario):
    bob, eve = scored(design, channels, scenario)
    assert bob == pytest.approx(gamma_b, rel=1e-6, abs=1e-9)
    assert eve <= gamma_e * (1 + 1e-5) + 1e-9


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_design_reaches_its_cell_at_any_cap_and_unequal_noise(name):
    channels, scenario = one_draw("paper-nt3", 7, noise_relay_dbm=-44, noise_bob_dbm=-53, noise_eve_dbm=-58)
    problem = full_problem(name, channels, scenario, "clarabel")
    for cap in (0.0, 1e-8, 1e-3, 1e6):
        expected = solve_batch([name], channels, scenario, Options(), gamma_e=cap)[name].gamma_b[0]
        *_, design = problem.designs(cap)
        assert problem.cell(cap).gamma_b == pytest.approx(expected, rel=1e-7)
        assert_optimal(design, expected, cap, channels, scenario)
    assert problem.cell(0).slope == problem.cell(1e6).slope == 0


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("cap", [1e-6, 1e-2])
def test_the_slope_matches_a_finite_difference(name, cap):
    problem = full_problem(name, *one_draw("paper-nt3", 7), "clarabel")
    lower, upper = (problem.cell(cap * np.exp(step)).gamma_b for step in (-0.02, 0.02))
    assert problem.cell(cap).slope == pytest.approx((upper - lower) / 0.04, rel=2e-3)


@pytest.fixture
def branches(monkeypatch):
    """The names of the recoveries that have given a vector."""
    taken = []
    for recover in (perfect.sole_eigenvector, perfect.reconstruct, perfect.reduce_rank):

        def recorded(*arguments, recover=recover):
            result = recover(*arguments)
            taken.extend([recover.__name__] * (result is not None))
            return result

        monkeypatch.setattr(perfect, recover.__name__, recorded)
    return taken


def assert_first_recovery(branch, branches, name, channels, scenario, cap):
    problem = full_problem(name, channels, scenario, "clarabel")
    design = next(problem.designs(cap))
    assert branches == [branch]
    assert_optimal(design, problem.cell(cap).gamma_b, cap, channels, scenario)


@pytest.mark.parametrize("name", ["optimal", "structured"])
def test_a_rank_one_optimum_gives_its_eigenvector(branches, name):
    assert_first_recovery("sole_eigenvector", branches, name, *one_draw("paper-nt3"), 0.01)


@pytest.mark.parametrize("name", ["optimal", "structured", "no-jamming"])
def test_power_that_nobody_hears_is_dropped_by_the_reconstruction(branches, name):
    channels, scenario = one_draw("paper-nt3", noise_eve_dbm=-47)
    parallel = dataclasses.replace(channels, relay_eve=channels.relay_bob)
    assert_first_recovery("reconstruct", branches, name, parallel, scenario, 0.01)


@pytest.mark.parametrize("name", ["optimal", "no-jamming"])
def test_a_relay_that_must_also_jam_needs_rank_reduction(branches, name):
    assert_first_recovery("reduce_rank", branches, name, *one_draw("weak-source", ps_dbm=10), 0.01)


def test_the_reconstruction_raises_tau_by_what_eve_no_longer_hears():
    matrix, signal, margin = np.diag([2.0, 1]), np.diag([1.0, 0]), np.diag([-1, 0.3])
    vector, tau = perfect.reconstruct(matrix, signal, np.diag([0, 0.5]), margin, 3.0)
    assert abs(vector) ** 2 == pytest.approx([2, 0])
    assert tau == pytest.approx(3.3)
    assert perfect.reconstruct(matrix, signal, np.diag([0, 0.2]), margin, 3.0) is None


def test_rank_reduction_keeps_the_constraints_of_any_matrix():
    roots = np.random.default_rng(0).normal(size=(4, 6, 6, 2)) @ [1, 1j]
    matrix, signal, noise, margin = roots @ roots.conj().swapaxes(1, 2)
    margin -= 12 * np.eye(6)
    vector = perfect.reduce_rank(matrix, signal, noise, margin)
    for form in (np.eye(6), noise, margin):
        assert vector.conj() @ form @ vector == pytest.approx(np.trace(form @ matrix), rel=1e-10)
    assert (vector.conj() @ signal @ vector).real >= np.trace(signal @ matrix).real


def test_the_semi_closed_form_needs_no_other_recovery(branches):
    channels, scenario = one_draw("paper-nt3")
    problem = full_problem("zero-forcing", channels, scenario, "clarabel")
    bob, eve = scored(next(problem.designs(1e-3)), channels, scenario)
    assert not branches
    assert (1 + bob) / (1 + eve) == pytest.approx((1 + problem.cell(1e-3).gamma_b) / 1.001, rel=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("link", ["alice_relay", "relay_bob", "relay_eve", "alice_helper", "helper_bob", "helper_eve"])
def test_a_zero_channel_gives_what_the_closed_form_gives(name, link):
    channels, scenario = one_draw("two-antennas", 2)
    channels = dataclasses.replace(channels, **{link: 0 * getattr(channels, link)})
    full, closed = (solve_batch([name], channels, scenario, how, gamma_e=0.01)[name] for how in (FULL, Options()))
    assert full.gamma_b == pytest.approx(closed.gamma_b, rel=1e-7)
    assert full.sinr_bob == pytest.approx(closed.gamma_b, rel=1e-5)


def test_a_cap_is_solved_once_and_a_failure_raises(monkeypatch):
    problem = full_problem("optimal", *one_draw("two-antennas"), "clarabel")
    problem.cell(0.01)
    monkeypatch.setitem(LADDERS, "clarabel", (("clarabel", {"max_iter": 1}),))
    assert list(problem.designs(0.01))
    with pytest.raises(SolveFailed):
        problem.cell(0.02)


def test_an_array_too_large_for_the_printed_form_is_refused():
    with pytest.raises(HjdistError, match=r"at most 8 antennas.*method: reduced"):
        hjdist.solve(one_draw("large-array")[0], method="full")
