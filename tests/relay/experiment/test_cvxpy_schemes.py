"""A scheme as most users write it: CVXPY, with its default solver at its default accuracy."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, judged, local_run

import hjdist
from hjdist._cli.main import main
from hjdist._sdp import user_solves

MATCHED = f"{ROOT}/examples/matched.py:matched"
SCHEME = """
import numpy as np
import hjdist

def jam(channels, scenario, backend=None):
    import cvxpy as cp
    budgets = hjdist.harvested_power(channels, scenario)
    units = budgets if backend == "SCS" else np.ones_like(budgets)  # SCS is too coarse for watts
    Q = np.zeros((*channels.helper_eve.shape, channels.antennas), complex)
    for draw, helper in np.ndindex(budgets.shape):
        links = channels.helper_eve[draw, helper], channels.helper_bob[draw, helper]
        eve, bob = (link / np.linalg.norm(link) for link in links)
        X = cp.Variable((channels.antennas,) * 2, hermitian=True)
        most = budgets[draw, helper] / units[draw, helper]
        limits = [X >> 0, cp.real(cp.trace(X)) <= most, cp.real(bob @ X @ bob.conj()) <= 0.01 * most]
        cp.Problem(cp.Maximize(cp.real(eve @ X @ eve.conj())), limits).solve(solver=backend)
        Q[draw, helper] = units[draw, helper] * X.value
    return hjdist.solve(channels, "zero-forcing", scenario=scenario).W, Q

def trial(scheme, rng):
    import cvxpy as cp
    x = cp.Variable(2)
    return {"least": cp.Problem(cp.Minimize(cp.norm(x - 1)), [x <= 0]).solve()}
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(SCHEME)
    return tmp_path / "mine.py"


def test_the_default_solver_works_where_cvxpy_loads_late_and_no_trace_is_left(mine):
    program = f"""
import sys, hjdist
finders, channels = list(sys.meta_path), hjdist.draw(2, helpers=1)
hjdist.solve(channels, {MATCHED!r})
assert "cvxpy" not in sys.modules and "mosek" not in sys.modules
solution = hjdist.solve(channels, {f"{mine}:jam"!r})
assert set(solution.status) == {{"ok"}}, solution.detail
import cvxpy
assert "MOSEK" in cvxpy.reductions.solvers.defines.COMMERCIAL_SOLVERS
assert "exec_module" not in vars(cvxpy.__spec__.loader)
assert not [finder for finder in sys.meta_path if "hjdist" in type(finder).__module__]
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("licensed", [False, True])
def test_mosek_stays_the_default_only_with_a_licence(licensed, monkeypatch):
    import cvxpy as cp

    def chosen():
        x = cp.Variable(2)
        return cp.Problem(cp.Minimize(cp.norm(x - 1))).get_problem_data(None)[1].solver.name()

    monkeypatch.setattr(user_solves, "mosek_licensed", lambda: licensed)
    with user_solves.usable_default_solver():
        assert chosen() == ("MOSEK" if licensed else "CLARABEL")
    assert chosen() == "MOSEK"


def test_the_default_solver_works_in_an_own_model(mine, tmp_path):
    run = local_run(tmp_path / "run", model=f"{mine}:trial", draws=2)
    np.testing.assert_allclose(run.trials["least"], np.sqrt(2), rtol=1e-6)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
def test_a_solvers_default_accuracy_is_enough(solver):
    names = {}
    exec(SCHEME, names)
    channels = hjdist.draw(5, helpers=2)
    solution = hjdist.solve(channels, lambda *given: names["jam"](*given, solver))
    assert set(solution.status) == {"ok"} and solution.repair.max() > 1e-6
    rates, overdrafts = judged(channels, hjdist.Scenario(helpers=2), solution.W, solution.Q)
    np.testing.assert_allclose(solution.rate, rates, atol=1e-8)
    assert overdrafts.max() < 1e-9


def flawed(size):
    """Four designs at full power, of which three each have one kind of violation of this size."""
    channels = hjdist.draw(4)
    best = hjdist.solve(channels, MATCHED)
    relay, jamming = best.W.copy(), best.Q.copy()
    relay[0] *= np.sqrt(1 + size)
    jamming[1, 2] *= 1 + size
    unused = np.linalg.eigh(jamming[2, 0])[1][:, 0]
    jamming[2, 0] -= size * best.helper_power[2, 0] * np.outer(unused, unused.conj())
    return channels, relay, jamming, best


@pytest.mark.parametrize("size", [1e-5, 1e-3, 1e-2])
def test_a_small_violation_is_repaired_and_recorded(size):
    channels, relay, jamming, best = flawed(size)
    scored = hjdist.score(channels, relay, jamming)
    np.testing.assert_allclose(scored.repair, [size] * 3 + [0], atol=1e-12)
    np.testing.assert_allclose(scored.rate, best.rate, atol=1e-9)
    np.testing.assert_allclose(scored.Q, best.Q, atol=1e-15)


def test_a_larger_violation_fails_with_its_size():
    scored = hjdist.score(*flawed(0.0123)[:3])
    assert list(scored.status) == ["over-budget", "over-budget", "invalid", "ok"]
    assert all("by 1.23%" in detail for detail in scored.detail[:3]) and np.isnan(scored.repair[:3]).all()


def test_a_helper_with_no_budget_may_be_a_rounding_error_from_silent():
    channels, relay, jamming, _ = flawed(0)
    assert set(hjdist.score(channels, relay, 1e-6 * jamming, eta=0).helper_power.flat) == {0}
    assert set(hjdist.score(channels, relay, jamming, eta=0).status) == {"over-budget"}


def test_repairs_show_in_the_score_command_and_in_trials(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channels, relay, jamming, _ = flawed(0.004)
    np.savez("both.npz", **channels.arrays(), W=relay, Q=jamming)
    assert main(["score", "both.npz", "both.npz", "--out", "out.npz"]) == 0
    assert "3 repaired before scoring, by 0.4% at most" in capsys.readouterr().out
    trials = local_run("with", schemes=["both.npz", "optimal"], channels="both.npz").trials
    for repairs in (np.load("out.npz")["repair"], trials["repair"][:4]):
        np.testing.assert_allclose(repairs, [0.004] * 3 + [0], atol=1e-12)
    assert trials["repair"].null_count == 4
    assert local_run("without", draws=2).trials.column_names == trials.column_names[:-1]


def test_a_run_from_before_repairs_has_none_recorded(tmp_path):
    run = hjdist.load(shutil.copytree(ROOT / "tests/stored/version-1", tmp_path / "run"))
    assert run.trials["repair"].null_count == len(run.trials)
