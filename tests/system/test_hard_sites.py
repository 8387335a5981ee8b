"""The command on a machine that is slow to start Ray, and with a licence that has too few seats."""

import fcntl
import os
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, hjdist_process

import hjdist

SLOW_AGENT = """
import os, sys, time
if any(word.endswith("dashboard/agent.py") for word in sys.orig_argv[:3]) and not os.path.exists({mark!r}):
    open({mark!r}, "w").write(str(os.getpid()))
    time.sleep(300)
"""


def test_ray_is_started_again_after_its_agent_missed_its_time(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SLOW_AGENT.format(mark=str(tmp_path / "agent")))
    words = ("run", "--set", "draws=2", "--out", tmp_path / "run", "--shard", "0/1", "--workers", 1)
    words += ("--engine", "ray")
    done = hjdist_process(*words, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "warning: Ray did not start" in done.stderr and "42/42 trials, 0 failed" in done.stdout
    state = subprocess.run(["ps", "-o", "stat=", (tmp_path / "agent").read_text()], capture_output=True, text=True)
    assert state.stdout[:1] in ("", "Z")


def test_two_workers_share_one_seat_which_at_first_someone_else_holds(tmp_path):
    token = tmp_path / "token"
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/rig/one_token"), "TOKEN_FILE": str(token)}
    (tmp_path / "c.yaml").write_text("solver: mosek\ndraws: 12\nsolve_timeout_s: 4\n")
    words = ["run", "c.yaml", "--out", "run", "--workers", "2", "--tracking-uri", "none"]
    with token.open("w") as theirs:
        fcntl.flock(theirs, fcntl.LOCK_EX)
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        sweep = subprocess.Popen([sys.executable, "-um", "hjdist", *words], cwd=tmp_path, env=environment, **streams)
        assert any("every seat of the MOSEK licence is in use" in line for line in sweep.stdout)
    rest = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 0, rest
    trials = hjdist.load(tmp_path / "run").trials
    assert (set(trials["solver"].to_pylist()), set(trials["status"].to_pylist())) == ({"mosek"}, {"ok"})
    assert "mosek 12" in rest and "fell back" not in rest and "leaving out" not in rest


OWN_CODE = """
import cvxpy as cp
import mosek

def trial(scheme, rng):
    x = cp.Variable()
    try:
        if scheme == "direct":
            mosek.Task().optimize()
        else:
            cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=cp.MOSEK)
    except Exception:
        return {"solved": 0}
    return {"solved": 1}
"""


@pytest.mark.parametrize("scheme", ["cvxpy", "direct"])
def test_own_code_waits_for_a_seat_and_holds_it_for_a_task(tmp_path, scheme):
    seat = tmp_path / "seat"
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/rig/one_token"), "TOKEN_FILE": str(seat)}
    (tmp_path / "m.py").write_text(OWN_CODE)
    (tmp_path / "c.yaml").write_text(f"model: m.py:trial\nschemes: [{scheme}]\ndraws: 300\n")
    words = ["run", "c.yaml", "--out", "run", "--workers", "2", "--tracking-uri", "none"]
    hjdist_process(*words, cwd=tmp_path, env=environment)
    assert hjdist.load(tmp_path / "run").trials["solved"].to_pylist() == [1] * 300
    # A task of one trial takes one seat too, and on a busy machine tasks stay small.
    assert 2 < len(seat.read_text()) < 300


def test_the_real_mosek_can_be_told_to_give_its_seats_back():
    import mosek

    assert mosek.Env(globalenv=True).checkinall() is None and mosek.rescode.err_license_max == 1016


@pytest.mark.parametrize("words", [("run", "--tracking-uri", "none"), ("solve", "c.npz", "--out", "d.npz")])
def test_without_numbas_compiler_the_built_in_solver_says_why_it_cannot_run(tmp_path, words):
    np.savez(tmp_path / "c.npz", **hjdist.draw(2, errors=True).arrays())
    scheme = (
        ("--scheme", "robust-exact")
        if words[0] == "solve"
        else ("--set", "schemes=robust-exact", "--set", "search=auto")
    )
    done = hjdist_process(*words, *scheme, cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, expect=2)
    assert "Unset that variable" in done.stderr
