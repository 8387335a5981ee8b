"""Logging to a real MLflow server, to one that is down, busy or silent, and from many writers at once."""

import multiprocessing
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.server.auth.client import AuthServiceClient
from support import hjdist_process, local_run, opened, stored_trials, wait_until
from tracked import assert_holds_exactly, children_of, log_here, logged, parent_in, sweeping, track

from hjdist._api.opening import open_results
from hjdist._mlflow import track as tracking
from hjdist._mlflow.notes import OPEN_NOTE
from hjdist._mlflow.process import RetryPolicy

# Without the cache, every request would wait for a password's hash.
ACCOUNTS = """[mlflow]
default_permission = READ
database_uri = sqlite:///accounts.db
admin_username = admin
admin_password = {}
auth_cache_ttl_seconds = 600
"""


@contextmanager
def mlflow_server(folder, port, *options, **variables):
    words = f"server --host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///server.db"
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *words.split(), "--uvicorn-opts", "--lifespan off", *options],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | variables,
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


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with mlflow_server(tmp_path_factory.mktemp("server"), port := free_port()):
        yield port


@contextmanager
def proxy(port, refusal):
    """Yields a URI that leads to the server, except where `refusal(path)` gives a status to answer with."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, answer = refusal(self.path), b"busy"
            if not status:
                server = HTTPConnection("127.0.0.1", port)
                server.request(self.command, self.path, body, {"Content-Type": self.headers.get("Content-Type", "")})
                response = server.getresponse()
                status, answer = response.status, response.read()
                server.close()
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as front:
        threading.Thread(target=front.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{front.server_port}"
        finally:
            front.shutdown()


@pytest.fixture
def small(tmp_path):
    return opened(local_run(tmp_path / tmp_path.name, draws=5, sweep={"ps_dbm": [0, 10]}))


def test_a_sweep_outlives_its_server_and_a_kill_in_one_parent(tmp_path):
    port, folder, before = free_port(), tmp_path / "runs/slow", time.time()
    client = MlflowClient(uri := f"http://127.0.0.1:{port}")
    with sweeping(tmp_path, "slow", "--tracking-uri", uri) as sweep:
        with mlflow_server(tmp_path, port):
            first = wait_until(
                lambda: (run := parent_in(client, folder)) and children_of(client, run) and run, "curves"
            )
            assert first.info.status == "RUNNING" and first.data.params["draws"] == "600"
        stored = stored_trials(folder)
        wait_until(lambda: stored_trials(folder) > stored + 20, "the sweep has gone on")
        stored = stored_trials(folder)
        with mlflow_server(tmp_path, port):
            wait_until(lambda: parent_in(client, folder).data.metrics["trials"] >= stored, "the server has caught up")
            sweep.kill()  # the logger lives to tell
            wait_until(lambda: not (folder / OPEN_NOTE).exists(), "the run is ended")
            assert parent_in(client, folder).info.status == "KILLED"

            (tmp_path / "hurry").touch()
            assert "MLflow: logged" in hjdist_process("run", folder, "--workers", 1, "--tracking-uri", uri).stdout
            assert_holds_exactly(client, open_results(folder))
            last = parent_in(client, folder).info
    assert last.run_id == first.info.run_id
    assert before < last.start_time / 1000 < min(file.stat().st_mtime for file in (folder / "trials").iterdir())
    assert last.end_time == round(1000 * max(file.stat().st_mtime for file in folder.glob("trials/*.parquet")))


def test_on_a_server_an_extended_run_inherits_notes_tags_and_names(port, small):
    client = MlflowClient(uri := f"http://127.0.0.1:{port}")
    log_here(small, uri)
    parent = parent_in(client, small.folder)
    (child,) = children_of(client, parent)
    client.set_tag(parent.info.run_id, "mlflow.note.content", "for the journal")
    client.update_run(child.info.run_id, name="mine")
    log_here(grown := opened(local_run(small.folder, draws=7, sweep={"ps_dbm": [0, 10, 20]})), uri)
    assert_holds_exactly(client, grown, files=False)
    successor = parent_in(client, small.folder)
    assert successor.data.tags["mlflow.note.content"] == "for the journal"
    assert successor.info.start_time == parent.info.start_time
    assert [run.info.run_name for run in children_of(client, successor)] == ["mine"]


def test_a_user_who_may_only_edit_extends_and_redoes_a_run(tmp_path, small, monkeypatch):
    port, password = free_port(), "made up for this test"
    uri = f"http://127.0.0.1:{port}"
    (tmp_path / "auth.ini").write_text(ACCOUNTS.format(password))
    variables = {"MLFLOW_AUTH_CONFIG_PATH": "auth.ini", "MLFLOW_FLASK_SERVER_SECRET_KEY": password}
    with mlflow_server(tmp_path, port, "--app-name", "basic-auth", **variables):
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "admin")
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", password)
        client, accounts = MlflowClient(uri), AuthServiceClient(uri)
        experiment = client.create_experiment("hjdist")
        accounts.create_user("editor", password)
        accounts.grant_user_permission("editor", "experiment", experiment, "EDIT")
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "editor")

        log_here(small, uri)
        first = parent_in(client, small.folder).info
        client.set_tag(first.run_id, "mlflow.note.content", "for the journal")
        with pytest.raises(MlflowException, match="Permission denied"):
            client.delete_run(first.run_id)
        for changes in ({"schemes": ["optimal", "isotropic"]}, {"seed": 1}):
            run = opened(local_run(small.folder, draws=7, sweep={"ps_dbm": [0, 10]}, **changes))
            log_here(run, uri)
            assert_holds_exactly(client, run, files=False)
        assert "logged to" in track(run, uri)
        assert_holds_exactly(client, run)

        last = parent_in(client, small.folder)
        assert (last.info.run_name, last.data.tags["mlflow.note.content"]) == (first.run_name, "for the journal")
        rows = [each for each in logged(client) if "mlflow.parentRunId" not in each.data.tags]
        (holder,) = (each for each in rows if each.info.run_id != last.info.run_id)
        aside = children_of(client, holder)
        assert len(aside) == 5 and all(each.info.run_name.endswith("(superseded)") for each in aside)


def test_busy_answers_are_retried_as_often_as_the_user_says(port, small, monkeypatch):
    asked = []

    def refusal(path):
        asked.append(path)
        return 503 if "log-batch" in path else None

    with proxy(port, refusal) as uri:
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
        assert "503" in hjdist_process("sync", small.folder, "--tracking-uri", uri, expect=2).stderr
        assert sum("log-batch" in path for path in asked) == 2
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES")
    answers = iter([429, None, 500, None, None, 502, 503, None, 504])
    with proxy(port, lambda _: next(answers, None)) as uri:
        assert "logged to" in track(small, uri) and next(answers, None) is None
    assert_holds_exactly(MlflowClient(f"http://127.0.0.1:{port}"), small)


def test_a_server_that_hangs_is_given_up_on_and_its_password_stays_secret(small, monkeypatch):
    monkeypatch.setattr(tracking, "AFTER_A_SWEEP", RetryPolicy(retries=1, timeout_s=1, total_s=60))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        line = track(small, f"http://ada:hunter2@{address}")
    assert "no answer" in line
    assert shlex.split(line.partition("later: ")[2])[1:] == [
        "sync",
        str(small.folder),
        "--tracking-uri",
        f"http://{address}",
    ]
    assert not any("_mlflow.logger" in str(child.cmdline()) for child in psutil.Process().children())
    assert not any(b"hunter2" in file.read_bytes() for file in small.folder.rglob("*") if file.is_file())


def test_sync_fails_where_the_server_is_down(small):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"http://ada:hunter2@127.0.0.1:{closed.getsockname()[1]}"
        variables = {"MLFLOW_TRACKING_URI": uri, "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
        result = hjdist_process("sync", small.folder, expect=2, env=os.environ | variables)
    assert "Connection refused" in result.stderr and "hunter2" not in result.stdout + result.stderr


def _write_in_rounds(folder, uri, barrier):
    for draws in range(2, 22):
        run = opened(local_run(folder, draws=draws, sweep={"ps_dbm": [0, 10]}))
        barrier.wait(120)
        log_here(run, uri)


def test_twenty_rounds_of_simultaneous_writers_to_a_new_file(tmp_path):
    context, uri = multiprocessing.get_context("spawn"), f"sqlite:///{tmp_path}/mlflow.db"
    folders, barrier = [tmp_path / name for name in "abc"], context.Barrier(3)
    writers = [context.Process(target=_write_in_rounds, args=(folder, uri, barrier)) for folder in folders]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert [writer.exitcode for writer in writers] == [0, 0, 0]
    client = MlflowClient(uri)
    for folder in folders:
        assert_holds_exactly(client, open_results(folder), files=False)
        assert len(client.get_metric_history(parent_in(client, folder).info.run_id, "trials")) == 20
    assert len(logged(client)) == 6
