"""What a worker answers where a task cannot be loaded, raises, or has to wait."""

import os
import pickle
import subprocess
import sys

import pytest
import ray

from hjdist._engine.ray.executor import loss_text

TASKS = """
import time
from hjdist._util.waiting import tries

class Task:
    def __init__(self, kind): self.kind = kind
    def __len__(self): return 1
    def __getitem__(self, part): return self
    def failed(self, status, detail): raise RuntimeError(status, detail)

    def prepare(self):
        if self.kind == "unloadable":
            raise RuntimeError("cannot cache")

    def run(self):
        start = time.monotonic()
        for _ in tries("no token"):
            if self.kind == "patient" and time.monotonic() - start > 3:
                return {}
"""


@pytest.mark.parametrize(
    ("kind", "careful", "expected"),
    [
        ("unloadable", False, "refused RuntimeError: cannot cache (tasks.py, line 13)"),
        pytest.param("patient", False, "done Done(tables={}", marks=pytest.mark.slow),
        pytest.param("patient", True, "done Done(tables={}", marks=pytest.mark.slow),
        ("starved", False, "waiting no token"),
    ],
)
def test_an_error_is_told_and_a_wait_is_no_timeout(tmp_path, kind, careful, expected):
    (tmp_path / "tasks.py").write_text(TASKS)
    script = f"""
import pickle, tasks
from hjdist._engine import executor, worker
worker.NOTEWORTHY_SECONDS = {0.2 if kind == "starved" else 60}
print(*worker.execute(pickle.dumps(executor.Order(tasks.Task({kind!r}), 2, 0, {careful}))))
"""
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "capture_output": True, "text": True, "timeout": 120}
    done = subprocess.run([sys.executable, "-c", script], **options)
    assert done.stdout.startswith(expected), done.stdout + done.stderr


def test_a_loss_is_told_by_the_tasks_own_error():
    raised = ray.exceptions.RayTaskError("execute", "Traceback ...", pickle.PicklingError("no such class\nmore"))
    assert loss_text(raised) == "PicklingError: no such class"
    assert loss_text(ray.exceptions.WorkerCrashedError()).startswith("WorkerCrashedError: The worker died")
