"""Which engine runs a campaign, and what plain processes do with code that starts processes of its own."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pyarrow.parquet as pq
import pytest
from support import hjdist_command, swept, wait_until

import hjdist
from hjdist._engine.resources import Resources
from hjdist._util.errors import HjdistError

NESTED = """
import multiprocessing
import joblib

def square(x):
    return x * x

def trial(scheme, rng):
    if scheme == "joblib":
        return {"sum": sum(joblib.Parallel(2)(joblib.delayed(square)(x) for x in range(4)))}
    with multiprocessing.Pool(2) as pool:
        return {"sum": sum(pool.map(square, range(4)))}
"""
# Each scheme hangs in a process that outlives the worker, unless someone ends it.
HANGING = """
import ctypes, os, time

def trial(scheme, rng):
    note = f"{os.environ['NOTES']}/{scheme}"
    if scheme == "shell":
        os.system(f"echo $$ >> {note}; exec sleep 600")
    elif os.fork() == 0:
        with open(note, "a") as file:
            print(os.getpid(), file=file)
    ctypes.PyDLL(None).sleep(600)
"""

pytestmark = pytest.mark.workers


def still_running(notes):
    running = []
    for number in (int(word) for file in notes.iterdir() for word in file.read_text().split()):
        with suppress(psutil.NoSuchProcess):
            running += [number] * (psutil.Process(number).status() != psutil.STATUS_ZOMBIE)
    return running


@pytest.fixture
def hanging(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(HANGING)
    (tmp_path / "notes").mkdir()
    monkeypatch.setenv("NOTES", str(tmp_path / "notes"))
    return f"{tmp_path}/model.py:trial"


@pytest.mark.linux
def test_ray_is_used_where_it_is_named_or_at_hand(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    assert not Resources().uses_ray
    assert Resources(engine="ray").uses_ray and Resources(address="local").uses_ray
    (tmp_path / "ray").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as head:
        (tmp_path / "ray/ray_current_cluster").write_text(f"127.0.0.1:{head.getsockname()[1]}")
        assert Resources().uses_ray and not Resources(engine="local").uses_ray
    assert not Resources().uses_ray
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    assert Resources().uses_ray


def test_an_engine_that_cannot_act_is_refused(tmp_path):
    with pytest.raises(HjdistError, match="'local' or 'ray', not 'dask'"):
        hjdist.run("quickstart", engine="dask", out=tmp_path)
    said = hjdist_command("run", "--engine", "local", "--address", "slurm", "--out", tmp_path, expect=2).stderr
    assert "cannot use the address slurm" in said and not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", [pytest.param((), marks=pytest.mark.slow), ("--shard", "0/1")])
def test_a_run_needs_no_ray_and_its_workers_are_not_misled_by_a_users_file_names(tmp_path, words):
    (tmp_path / "model.py").write_text("def trial(scheme, rng):\n    return {'x': rng.random()}\n")
    for name in ("signal.py", "random.py", "broken/ray.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("raise SystemExit('imported')\n")
    (tmp_path / "c.yaml").write_text("model: model.py:trial\ndraws: 9\n")
    command = [sys.executable, "-Pm", "hjdist", "run", "c.yaml", "--tracking-uri", "none", *words]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "broken"), *sys.path[1:]])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "") and "9/9 trials, 0 failed" in done.stdout


@pytest.mark.slow
def test_a_trial_may_use_joblib_and_multiprocessing(tmp_path):
    (tmp_path / "model.py").write_text(NESTED)
    run, _ = swept(tmp_path / "run", 1, model=f"{tmp_path}/model.py:trial", schemes=["joblib", "pool"], draws=2)
    assert run.trials["sum"].to_pylist() == [14] * 4


@pytest.mark.slow
def test_a_trial_that_hangs_in_another_process_times_out_and_leaves_none(tmp_path, hanging):
    with pytest.raises(HjdistError, match="every trial"):
        swept(tmp_path / "run", 2, model=hanging, schemes=["shell", "fork"], draws=1, solve_timeout_s=0.5)
    assert pq.read_table(tmp_path / "run/trials")["status"].to_pylist() == ["timeout", "timeout"]
    wait_until(lambda: not still_running(tmp_path / "notes"), "the trials' processes have gone", 10)


@pytest.mark.slow
@pytest.mark.parametrize("number", [getattr(signal, "SIGKILL", None), signal.SIGINT])
def test_workers_that_hang_end_with_their_driver(tmp_path, hanging, number):
    (tmp_path / "c.yaml").write_text(f"model: {hanging}\nschemes: [shell, fork]\n")
    command = [sys.executable, "-m", "hjdist", "run", "c.yaml", "--workers", "2", "--tracking-uri", "none"]
    driver = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_until(lambda: len(still_running(tmp_path / "notes")) == 2, "both trials hang")
    family = psutil.Process(driver.pid).children(recursive=True)
    (tmp_path / "notes/family").write_text(" ".join(str(process.pid) for process in family))
    driver.send_signal(number)
    assert driver.wait(60) == (130 if number == signal.SIGINT else -number)
    wait_until(lambda: not still_running(tmp_path / "notes"), "all have gone", 10)


@pytest.mark.slow
def test_a_private_ray_has_a_token_whatever_the_job_inherited():
    script = """
import ray
from ray._raylet import AuthenticationMode, get_authentication_mode
from hjdist._engine.ray.session import ray_session

def has_token():
    return get_authentication_mode() == AuthenticationMode.TOKEN

before = has_token()
with ray_session("local", 1):
    print(before, has_token(), ray.get(ray.remote(has_token).remote()))
print(has_token())
"""
    environment = os.environ | {"RAY_AUTH_MODE": "disabled"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["False", "True", "True", "False"], done.stderr
