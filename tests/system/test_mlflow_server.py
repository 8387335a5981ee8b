"""Logging to a real MLflow server, and to one that is down or silent."""

import os
import shlex
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psutil
import pytest
from hostile import hostile_run
from mlflow import MlflowClient
from support import hjdist_command, local_run, opened
from tracked import assert_holds_exactly, tracked_without_mlflow

from hjdist._sweep.tracking import track as tracking
from hjdist._sweep.tracking.track import track


@contextmanager
def mlflow_server(folder, port):
    words = f"server --host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///server.db"
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *words.split(), "--uvicorn-opts", "--lifespan off"],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
    )
    try:
        while True:
            assert server.poll() is None
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        yield
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return opened(local_run(tmp_path_factory.mktemp("small") / "run", draws=5, sweep={"ps_dbm": [0, 10]}))


def test_a_server_killed_half_way_is_complete_after_sync(tmp_path):
    run = opened(hostile_run(tmp_path, draws=8, sweep={"ps_dbm": [-10, 10, 25], "helpers": list(range(8))}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    uri = f"http://127.0.0.1:{port}"

    def curves_begun():
        with closing(sqlite3.connect(tmp_path / "server.db", timeout=60)) as database:
            return database.execute("SELECT count(DISTINCT run_uuid) FROM metrics").fetchone()[0]

    with ThreadPoolExecutor() as pool:
        with mlflow_server(tmp_path, port):
            line = pool.submit(track, run, uri)
            while curves_begun() < 3:
                assert not line.done(), line.result()
                time.sleep(0.01)
        assert "could not log" in line.result()
    assert curves_begun() < 25
    # As if each run's last call had been lost, so that its metrics are sent twice.
    with closing(sqlite3.connect(tmp_path / "server.db")) as database, database:
        database.execute("UPDATE runs SET status = 'RUNNING'")

    with mlflow_server(tmp_path, port):
        hjdist_command(*shlex.split(line.result().partition("later: hjdist")[2]))
        assert_holds_exactly(MlflowClient(uri), run)
    assert "logged to" in tracked_without_mlflow(run, uri)


def test_a_server_that_hangs_is_given_up_on_and_its_password_stays_secret(small, monkeypatch):
    monkeypatch.setattr(tracking, "_SERVER_SILENCE_S", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        line = track(small, f"http://ada:hunter2@{address}")
    assert "no answer" in line and line.endswith(f"hjdist sync {small.folder} --tracking-uri http://{address}")
    assert not any("tracking/writer" in str(child.cmdline()) for child in psutil.Process().children())
    assert not any(b"hunter2" in file.read_bytes() for file in small.folder.rglob("*") if file.is_file())


def test_sync_fails_where_the_server_is_down(small):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"http://ada:hunter2@127.0.0.1:{closed.getsockname()[1]}"
        result = hjdist_command("sync", small.folder, expect=2, env=os.environ | {"MLFLOW_TRACKING_URI": uri})
    assert "Connection refused" in result.stderr and "hunter2" not in result.stdout + result.stderr
