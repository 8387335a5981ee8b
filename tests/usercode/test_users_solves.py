"""What a sweep records of the CVXPY problems that users' code solves."""

import time

import numpy as np
import pytest
from support import ROOT, local_run

import hjdist
from hjdist._cli.main import main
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
    "solve_sdp by builtin.",
    "solve_sdp by cvxpy.",
    "",
]


@pytest.mark.parametrize("function", ["single", "batched", "scheme"])
def test_each_trial_records_its_own_solves_and_the_summary_counts_them(function, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(CODE)
    entry = f"{tmp_path}/mine.py:{function}"
    run = local_run(tmp_path / "run", draws=30, **({"schemes": [entry]} if function == "scheme" else {"model": entry}))
    kinds = np.digitize(run.trials["number"].to_numpy(), [0.3, 0.6, 0.8])
    counts = np.bincount(kinds)
    assert len(counts) == 4 and counts.all()
    assert set(run.trials["status"].to_pylist()) == {"ok"}
    assert run.trials["detail"].to_pylist() == [NOTES[kind] for kind in kinds]

    assert main(["report", str(tmp_path / "run")]) == 0
    for text in (" ".join(capsys.readouterr().out.split()), (tmp_path / "run/report.html").read_text()):
        assert f"Trials by route of solve_sdp: builtin {counts[1]}, cvxpy {counts[2]}." in text
        assert f"{counts[0]} trials had a solve that ended as inaccurate" in text
        assert "hjdist.solve_sdp(problem)" in text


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
