"""What a sweep records of the CVXPY problems that users' code solves."""

import time
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solution import Solution
from support import ROOT, local_run, slow_except

import hjdist
from hjdist._cli.main import main
from hjdist._sdp.user_solves import NotConverged, watched_solves
from hjdist._util.waiting import off_the_clock, told_of_waits

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

CODE = """
import cvxpy as cp
import numpy as np
import hjdist

def solve(number):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - [1, 2, 3])), [cp.sum(x) <= 1])
    if number < 0.3:
        problem.solve(solver=cp.SCS, max_iters=3)
    elif number < 0.6:
        hjdist.solve_sdp(problem)
    elif number < 0.8:
        hjdist.solve_sdp(cp.Problem(cp.Minimize(cp.dotsort(x, [1, 2, 3])), [x >= 1]))
    else:
        problem.solve(solver=cp.CLARABEL)
    return number

def single(scheme, rng):
    return {"number": solve(rng.random())}

def batched(scheme, rngs):
    return {"number": np.array([solve(rng.random()) for rng in rngs])}

def scheme(channels, scenario, *, rngs):
    best = hjdist.solve(channels, scenario=scenario)
    return best.W, best.Q, batched("", rngs)
"""
NOTES = [
    "inaccurate solve: problem.solve() ended as optimal_inaccurate.",
    "solve_sdp by clarabel.",
    "solve_sdp by cvxpy.",
    "",
]


@pytest.mark.slow
@pytest.mark.parametrize("function", slow_except(["single", "batched", "scheme"], "single"))
def test_each_trial_records_its_own_solves_and_the_summary_counts_them(function, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(CODE)
    entry = f"{tmp_path}/mine.py:{function}"
    code = {"schemes": [entry]} if function == "scheme" else {"model": entry}
    strict = local_run(tmp_path / "run", draws=30, **code).trials
    run = local_run(tmp_path / "run", draws=30, accept_inaccurate=True, **code)
    kinds = np.digitize(run.trials["number"].to_numpy(), [0.3, 0.6, 0.8])
    assert strict["status"].to_pylist() == ["ok" if kind else "unsolved" for kind in kinds]
    counts = np.bincount(kinds)
    assert len(counts) == 4 and counts.all()
    assert set(run.trials["status"].to_pylist()) == {"ok"}
    assert run.trials["detail"].to_pylist() == [NOTES[kind] for kind in kinds]

    assert main(["report", str(tmp_path / "run")]) == 0
    for text in (" ".join(capsys.readouterr().out.split()), (tmp_path / "run/report.html").read_text()):
        assert f"Trials by route of solve_sdp: clarabel {counts[1]}, cvxpy {counts[2]}." in text
        assert f"{counts[0]} trials had a solve that ended as inaccurate" in text
        assert "hjdist.solve_sdp(problem)" in text


def least_power():
    floor = cp.Parameter(value=10.0)
    covariance = cp.Variable((4, 4), PSD=True)
    constraints = [row @ covariance @ row >= floor for row in np.random.default_rng(0).normal(size=(4, 4))]
    return cp.Problem(cp.Minimize(cp.trace(covariance)), constraints), floor


@pytest.mark.parametrize("limited", [{"solver": "SCS", "max_iters": 3}, {"solver": "CLARABEL", "max_iter": 2}])
@pytest.mark.parametrize("again", [hjdist.solve_sdp, lambda problem: problem.solve(solver="CLARABEL", max_iter=99)])
def test_only_solving_the_same_problem_again_mends_a_solve_that_did_not_converge(limited, again):
    problem, floor = least_power()
    with watched_solves() as solves:
        problem.solve(**limited)
        again(problem)
        solves.check_converged()
        problem.solve(**limited, warm_start=False)
        again(least_power()[0])
        floor.value = 20.0
        again(problem)
        with pytest.raises(NotConverged, match="limit of iterations"):
            solves.check_converged()


@pytest.mark.parametrize(("shortfall", "fails"), [(5e-4, False), (2e-3, True)])
def test_an_inaccurate_answer_fails_by_its_constraints(shortfall, fails):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 10])
    answer = Solution(cp.OPTIMAL_INACCURATE, 10 - shortfall, {x.id: np.array(10 - shortfall)}, {}, {})
    cp.Problem.register_solve("inexact", lambda problem: problem.unpack(answer))
    with watched_solves() as solves, pytest.raises(NotConverged, match="broken") if fails else nullcontext():
        problem.solve(method="inexact")
        solves.check_converged()


def test_compiling_keeps_setting_the_clock_back():
    waits = []
    with told_of_waits(lambda reason, seconds: waits.append(seconds)), off_the_clock("compiling"):
        deadline = time.monotonic() + 30
        while len(waits) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
    assert waits[:2] == [0, 0]  # a longer wait would hand the task back


def test_the_surface_example(tmp_path):
    schemes = ["relaxation", "randomised", "random-phases"]
    run = local_run(
        tmp_path / "run", model=f"{ROOT}/examples/surface.py:trial", schemes=schemes, antennas=[1, 4], draws=4
    )
    rates = run.trials.to_pandas().pivot(index=["antennas", "draw"], columns="scheme", values="rate")
    assert (rates["randomised"] <= rates["relaxation"] + 1e-7).all()
    assert (rates["randomised"] > rates["relaxation"] - 0.2).all()
    assert (rates["randomised"] > rates["random-phases"]).all()
    # With one antenna the relaxation is tight.
    np.testing.assert_allclose(rates["randomised"][1], rates["relaxation"][1], atol=1e-6)
    assert hjdist.load(tmp_path / "run").failures.num_rows == 0
