"""Child processes: what they inherit, how they end, and when a worker is replaced."""

import psutil
import pytest
from support import wait_until

from hjdist._engine import worker
from hjdist._engine.child import start, started_ahead, stop
from hjdist._engine.environment import thread_limits

TARGETS = """
import os, subprocess, sys

def tell(pipe):
    print("no message", flush=True)
    pipe.send((os.getpid(), os.environ.get("CHANGED"), sys.stdin.read()))
    pipe.receive()

def die(pipe):
    sleep = [sys.executable, "-c", "import time; time.sleep(600)"]
    pipe.send(subprocess.Popen(sleep, start_new_session=True).pid)
    os._exit(3)
"""


@pytest.fixture
def variables(tmp_path):
    (tmp_path / "targets.py").write_text(TARGETS)
    return {"PYTHONPATH": str(tmp_path)}


def has_gone(number):
    try:
        return psutil.Process(number).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_what_a_dead_child_has_started_is_ended_and_its_code_is_told(variables):
    child = start("targets:die", variables)
    orphan = child.receive()
    with pytest.raises(EOFError, match="exited with code 3"):
        child.receive()
    wait_until(lambda: has_gone(orphan), "the orphan has gone", 10)


@pytest.mark.parametrize("changed", [None, "yes"])
def test_a_child_that_was_started_ahead_serves_only_in_the_same_environment(variables, monkeypatch, changed):
    with started_ahead("targets:tell", variables):
        ahead = {each.pid for each in psutil.Process().children()}
        if changed:
            monkeypatch.setenv("CHANGED", changed)
        child = start("targets:tell", variables)
        is_the_early_one = not {each.pid for each in psutil.Process().children()} - ahead
    number, seen, typed = child.receive()
    assert (seen, typed, is_the_early_one) == (changed, "", not changed)
    with pytest.raises(TimeoutError):
        child.receive(0.01)
    stop(child)
    assert has_gone(number)


def test_a_worker_asks_to_be_replaced_once_it_has_grown(monkeypatch):
    class Pipe:
        answers = ()

        def receive(self):
            return (lambda payload: ("done", payload)), 0

        def send(self, answer):
            self.answers += (answer[2],)

    sizes = iter(megabytes * 2**20 for megabytes in (500, 700, 799, 801))
    monkeypatch.setattr(worker, "_SECONDS_TO_SETTLE", -1)
    monkeypatch.setattr(worker, "_resident_bytes", lambda: next(sizes))
    with pytest.raises(StopIteration):
        worker.serve(pipe := Pipe())
    assert pipe.answers == (False, False, False, True)


def test_mosek_and_a_macs_numpy_get_the_threads_of_their_task():
    assert {"MOSEK_SYS_NUM_CORES": "3", "VECLIB_MAXIMUM_THREADS": "3"}.items() <= thread_limits(3).items()
