"""`method: full` under channel errors: the lifted LMIs, the search over δ, and the designs."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag
from support import EXPECTED, cut, full_problem, judged, reference_case, slow_except, to_matrices

import hjdist
from hjdist._relay.schemes.full import modelling
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch
from hjdist._relay.system.channels import UNCERTAIN_LINKS, Channels, harvested_power
from hjdist._relay.system.design import within_budgets
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import score_design
from hjdist._sdp.solve import solve_or_fail
from hjdist._sdp.solver_choice import solve_cvxpy

PROBLEMS = ["robust-sdr", "robust-eqv", "robust-no-jamming", "robust-exact"]
FULL, REDUCED = Options(method="full", solver="clarabel"), Options(method="reduced")


def two_antennas(draw=0, **changes):
    channels, scenario = reference_case("robust-two-antennas")
    return channels[draw], dataclasses.replace(scenario, **changes)


def worst_sinrs(designs, channels, scenario):
    """Bob's and Eve's, for each design in turn."""
    for design in designs:
        score = score_design(within_budgets(design, harvested_power(channels, scenario), scenario), channels, scenario)
        yield score.sinr_bob[0], score.sinr_eve[0]


@pytest.fixture
def solved(monkeypatch):
    """The CVXPY problems that have been solved."""
    problems = []

    def recorded(problem, solver):
        problems.append(problem)
        return solve_or_fail(problem, solver)

    monkeypatch.setattr(modelling, "solve_or_fail", recorded)
    return problems


def printed_sdr(channels, scenario, cap):
    """(P2′.1-RW-SDR) in the paper's own symbols, with no scaling and no change of basis."""
    draw = {name: array[0] for name, array in channels.arrays().items()}
    n, helpers, ps, noise = channels.antennas, range(channels.helpers), scenario.ps_watts, scenario.noise_watts("relay")
    eye, h0 = np.eye(n), draw["alice_relay"]
    x, q = cp.Variable((n * n, n * n), hermitian=True), [cp.Variable((n, n), hermitian=True) for _ in helpers]
    tau, delta = cp.Variable(nonneg=True), cp.Variable()

    def for_all(constant, *balls):
        centre = np.concatenate([v for _, v, _ in balls]).conj()
        sizes = [len(v) for _, v, _ in balls]
        lifts = np.split(np.column_stack([np.eye(len(centre)), centre]), np.cumsum(sizes)[:-1])
        total = constant * block_diag(np.zeros((len(centre),) * 2), 1)
        for i, ((matrix, _, eps), lift) in enumerate(zip(balls, lifts, strict=True)):
            signs = np.diag(np.append(np.repeat(np.arange(len(balls)) == i, sizes), -eps))
            total = total + lift.conj().T @ matrix @ lift + cp.Variable(nonneg=True) * signs
        return total >> 0

    def balls(who, relay_form, weight):
        lifted = np.kron(draw[f"relay_{who}"][None], eye).ravel()
        jammers = [(weight * q[k], draw[f"helper_{who}"][k], draw[f"eps_helper_{who}"][k]) for k in helpers]
        return (relay_form, lifted, n * draw[f"eps_relay_{who}"]), *jammers

    spread = np.kron(h0[:, None], np.eye(n * n))
    x1, x2 = cp.kron(eye, x), spread @ x @ spread.conj().T
    theta = ps * np.outer(h0, h0.conj()) + noise * eye
    constraints = [
        for_all(-delta, (ps * x, np.kron(draw["relay_bob"], h0), np.vdot(h0, h0).real * draw["eps_relay_bob"])),
        for_all(1 - tau * scenario.noise_watts("bob"), *balls("bob", -noise * x1, -1)),
        for_all(cap * tau * scenario.noise_watts("eve"), *balls("eve", cap * noise * x1 - ps * x2, cap)),
        cp.real(cp.trace(np.kron(eye, theta.T) @ x)) <= tau * scenario.pr_watts,
        *(cp.real(cp.trace(q[k])) <= tau * harvested_power(channels, scenario)[0, k] for k in helpers),
        *(matrix >> 0 for matrix in (x, *q)),
    ]
    solve_cvxpy(cp.Problem(cp.Maximize(delta), constraints), "scs")
    return delta.value


def test_the_scaled_problem_is_the_printed_one():
    random = np.random.default_rng(1)
    shapes = {name: (1, 1, 2) if "helper" in name else (1, 2) for name in ("alice_relay", *UNCERTAIN_LINKS)}
    links = {name: random.normal(size=(*shape, 2)) @ [1, 1j] for name, shape in shapes.items()}
    radii = {f"eps_{name}": random.uniform(0.01, 0.05, shapes[name][:-1]) for name in UNCERTAIN_LINKS}
    channels = Channels(**links, **radii)
    scenario = Scenario(antennas=2, helpers=1, ps_dbm=31, pr_dbm=36, noise_dbm=30, noise_bob_dbm=28, noise_eve_dbm=27)
    value = full_problem("robust-sdr", channels, scenario, "clarabel").cell(0.05)
    assert value.slope > 0.01 * value.gamma_b > 0
    assert value.gamma_b == pytest.approx(printed_sdr(channels, scenario, 0.05), rel=1e-5)


@pytest.mark.parametrize(
    ("case", "draws"), slow_except([("robust-two-antennas", 4), ("robust-paper", 2)], ("robust-two-antennas", 4))
)
def test_cells_match_the_reference_with_lmis_of_the_printed_size(solved, case, draws):
    channels, scenario = reference_case(case)
    values = [full_problem("robust-sdr", channels[i], scenario, "clarabel").cell(2.0).gamma_b for i in range(draws)]
    assert values == pytest.approx(EXPECTED[case]["cells"]["robust-sdr"]["2.0"][:draws], rel=1e-5)
    n, k = channels.antennas, channels.helpers
    orders = [c.shape[0] for c in solved[0].constraints if isinstance(c, cp.PSD) and len(c.variables()) > 1]
    assert sorted(orders) == [n**2 + 1, n**3 + k * n + 1, n**3 + k * n + 1]


def changed(**factors):
    channels, scenario = two_antennas()
    return dataclasses.replace(channels, **{name: f * getattr(channels, name) for name, f in factors.items()}), scenario


HARD_DRAWS = {
    "plain": lambda: two_antennas(1),
    "unequal noise": lambda: two_antennas(noise_relay_dbm=-35, noise_bob_dbm=-53, noise_eve_dbm=-45),
    "one antenna": lambda: (cut(two_antennas()[0], 1, 2), two_antennas()[1]),
    "no helpers": lambda: (cut(two_antennas()[0], 2, 0), two_antennas()[1]),
    "no harvest": lambda: two_antennas(eta=0),
    "Eve known": lambda: changed(eps_relay_eve=0, eps_helper_eve=0),
    "Eve's balls cover the origin": lambda: changed(eps_relay_eve=100, eps_helper_eve=100),
    "Bob's ball covers the origin": lambda: changed(eps_relay_bob=1e4),
    "no channel to Eve": lambda: changed(relay_eve=0),
    "no channel from Alice": lambda: changed(alice_relay=0),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "draw", slow_except(HARD_DRAWS, "one antenna", "Bob's ball covers the origin", "no channel from Alice")
)
def test_full_equals_reduced_and_its_design_keeps_the_guarantee(name, draw):
    channels, scenario = HARD_DRAWS[draw]()
    problem = full_problem(name, channels, scenario, "clarabel")
    for cap in (0.0, 1e-3, 2.0, 1e6):
        gamma_b = problem.cell(cap).gamma_b
        reduced = solve_batch([name], channels, scenario, REDUCED, gamma_e=cap)[name]
        assert gamma_b == pytest.approx(reduced.gamma_b[0], rel=1e-5, abs=1e-6)
        assert any(
            bob >= gamma_b * (1 - 1e-4) - 1e-6 and eve <= cap * (1 + 1e-4) + 1e-6
            for bob, eve in worst_sinrs(problem.designs(cap), channels, scenario)
        )


@pytest.mark.parametrize("name", ["robust-sdr", "robust-eqv", "robust-exact"])
def test_zero_error_is_perfect_csi(name):
    channels, scenario = changed(**{f"eps_{link}": 0 for link in UNCERTAIN_LINKS})
    robust, perfect = (full_problem(problem, channels, scenario, "clarabel") for problem in (name, "optimal"))
    for cap in (0, 1e-8, 0.01):
        assert robust.cell(cap).gamma_b == pytest.approx(perfect.cell(cap).gamma_b, rel=1e-6)


@pytest.mark.parametrize("name", slow_except(PROBLEMS, "robust-sdr", "robust-exact"))
@pytest.mark.parametrize("cap", slow_except([1e-6, 2.0], 2.0))
def test_the_slope_matches_a_finite_difference(name, cap):
    problem = full_problem(name, *two_antennas(ps_dbm=15), "clarabel")
    lower, upper = (problem.cell(cap * np.exp(step)).gamma_b for step in (-0.01, 0.01))
    assert lower > 0 and problem.cell(cap).slope == pytest.approx((upper - lower) / 0.02, rel=2e-3)


@pytest.mark.parametrize("name", slow_except(["robust-eqv", "robust-exact"], "robust-exact"))
def test_the_search_over_delta_takes_few_solves_and_forgets_nothing(solved, name):
    problem = full_problem(name, *two_antennas(), "clarabel")
    problem.cell(0.5)
    solved.clear()
    value = problem.cell(2.0)
    next(problem.designs(2.0))
    assert len(solved) <= 4
    assert value == full_problem(name, *two_antennas(), "clarabel").cell(2.0)


@pytest.mark.slow
def test_a_beam_matrix_of_rank_two_needs_the_least_trace_solve():
    channels, scenario = HARD_DRAWS["Eve's balls cover the origin"]()
    problem = full_problem("robust-sdr", channels, scenario, "clarabel")
    (first, _), (second, eve), *_ = worst_sinrs(problem.designs(1e-3), channels, scenario)
    gamma_b = problem.cell(1e-3).gamma_b
    assert first < gamma_b * (1 - 1e-3)
    assert second >= gamma_b * (1 - 1e-5)
    assert eve <= 1e-3


def test_with_power_to_spare_the_second_design_keeps_the_exact_optimum():
    channels, scenario = two_antennas(pr_dbm=30)
    problem = full_problem("robust-exact", channels, scenario, "clarabel")
    _, (bob, eve), *_ = worst_sinrs(problem.designs(0.3), channels, scenario)
    assert bob == pytest.approx(problem.cell(0.3).gamma_b, rel=1e-5)
    assert eve <= 0.3 * (1 + 1e-5)


@pytest.mark.parametrize("helpers", [0, 2])
def test_algorithm_two_sends_one_beam_and_keeps_bobs_guarantee(helpers):
    channels, scenario = two_antennas(1)
    channels = cut(channels, 2, helpers)
    full, reduced = (solve_batch(["robust"], channels, scenario, how, gamma_e=2.0)["robust"] for how in (FULL, REDUCED))
    assert np.linalg.matrix_rank(to_matrices(full.design, channels, scenario)[0][0], rtol=1e-9) == 1
    assert full.sinr_bob[0] >= full.gamma_b[0] * (1 - 1e-6)
    assert full.sinr_bob == pytest.approx(reduced.sinr_bob, rel=1e-3)
    assert full.sinr_eve == pytest.approx(reduced.sinr_eve, rel=1e-3)


@pytest.mark.slow
def test_algorithm_twos_rate_is_that_of_the_full_methods_design_as_the_judge_scores_it():
    scenario = Scenario(antennas=2, helpers=2, ps_dbm=15, pr_dbm=20, error_eve=0.01)
    channels = hjdist.draw(3, errors=True, scenario=scenario)[2]
    full = solve_batch(["robust"], channels, scenario, FULL)["robust"]
    rate, overdraft = judged(channels, scenario, *to_matrices(full.design, channels, scenario))
    reduced = solve_batch(["robust", "robust-sdr"], channels, scenario, REDUCED)
    assert overdraft[0] <= 1e-9
    assert reduced["robust"].rate[0] == pytest.approx(rate[0], abs=2e-5)
    # With a weak source the relay's own noise matters, so the relaxation's design would not pass.
    assert reduced["robust-sdr"].rate[0] > rate[0] + 0.5
