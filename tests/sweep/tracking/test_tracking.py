"""Logging to a real SQLite store and a real MLflow server."""

import os
import shlex
import shutil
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
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from mlflow import MlflowClient
from support import hjdist_command, local_run

from hjdist._base.errors import HjdistError
from hjdist._sweep.report.view import View
from hjdist._sweep.tracking import track as tracking
from hjdist._sweep.tracking.family import family, main_metric
from hjdist._sweep.tracking.track import check_tracking_uri, track
from hjdist._sweep.tracking.uri import find_store


def logged(client):
    runs = client.search_runs([client.get_experiment_by_name("hjdist").experiment_id])
    assert {run.info.status for run in runs} == {"FINISHED"}
    return runs


def assert_holds_exactly(client, run):
    """One parent with the run's settings and files, and one child for each curve of its table."""
    ours = [each for each in logged(client) if each.data.tags["hjdist.run_id"] == run.record.run_id]
    (parent,) = (each for each in ours if "mlflow.parentRunId" not in each.data.tags)
    assert parent.info.run_name == parent.data.params["name"] == run.settings["name"]
    assert parent.data.params.keys() >= run.settings.keys()
    assert parent.data.params["draws"] == str(run.settings["draws"])
    assert parent.data.tags["version.numpy"] == run.record.versions["numpy"]
    files = {
        file.path for folder in ("", "figures", "tables") for file in client.list_artifacts(parent.info.run_id, folder)
    }
    assert files >= {"campaign.yaml", "report.html", "figures/main.pdf", "tables/curves.parquet"}

    wanted = {}
    for row in run.curves.to_pylist():
        if row["quantity"] == "rate" and row["mean"] is not None:
            wanted.setdefault((row["scheme"], row.get("helpers", 5)), []).append((row["ps_dbm"], row["mean"]))
    children = [each for each in ours if each.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == len(wanted) == len(ours) - 1
    for child in children:
        history = client.get_metric_history(child.info.run_id, "rate_vs_ps_dbm")
        curve = wanted[child.data.params["scheme"], int(child.data.params["helpers"])]
        assert sorted((metric.step, metric.value) for metric in history) == curve


def tracked_without_mlflow(run, uri=None):
    """`track` in a process that can neither import MLflow nor start another."""
    script = (
        "import sys, pathlib; sys.modules['mlflow'] = sys.executable = None;"
        "from hjdist._sweep.tracking.track import Results, track;"
        f"print(track(Results(pathlib.Path(sys.argv[1])), {uri!r}))"
    )
    return subprocess.check_output([sys.executable, "-c", script, run.folder], text=True)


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
    return local_run(tmp_path_factory.mktemp("small") / "run", draws=5, sweep={"ps_dbm": [0, 10]})


def test_sqlite_stays_true_as_runs_grow_and_take_turns(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    environment = dict(os.environ)
    run = hostile_run(tmp_path)
    other = local_run(run.folder.with_name("other"), draws=5, sweep={"ps_dbm": [0, 10]})
    with ThreadPoolExecutor() as pool:
        lines = list(pool.map(track, [run, other], [None, None]))
    assert all(f"logged to {run.folder.parent / 'mlflow.db'}" in line for line in lines), lines
    assert dict(os.environ) == environment and not list((tmp_path / "elsewhere").iterdir())
    client = MlflowClient(f"sqlite:///{run.folder.parent}/mlflow.db")
    assert_holds_exactly(client, run)
    assert {HOSTILE_NAME, HOSTILE_LABEL} <= {each.info.run_name for each in logged(client)}
    assert "logged to" in tracked_without_mlflow(run)

    grown = hostile_run(tmp_path, draws=25, schemes=["optimal", "isotropic"])
    assert "could not log" not in track(grown, None)
    assert_holds_exactly(client, grown)
    assert_holds_exactly(client, other)

    shutil.copytree(other.folder, other.folder.with_name("copy"))
    track(local_run(other.folder.with_name("copy"), draws=6, sweep={"ps_dbm": [0, 10]}), None)
    assert sorted(each.data.params["draws"] for each in logged(client) if each.info.run_name == "campaign") == [
        "5",
        "6",
    ]


def test_a_server_killed_half_way_is_complete_after_sync(tmp_path):
    run = hostile_run(tmp_path, draws=8, sweep={"ps_dbm": [-10, 10, 25], "helpers": list(range(8))})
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


def test_track_reports_what_it_cannot_do(small, tmp_path):
    (tmp_path / "junk.db").write_text("not a database" * 100)
    assert "not a database" in track(small, f"sqlite:///{tmp_path}/junk.db")
    assert "file store" in track(small, "./mlruns")
    assert "off" in track(small, "none") and not (small.folder.parent / "mlflow.db").exists()


def test_secrets_are_taken_out_of_other_libraries_messages(tmp_path):
    store = find_store("postgresql://ada:p%40ss@localhost/runs?sslpassword=hunter2", tmp_path)
    assert str(store) == "postgresql://localhost/runs"
    assert store.scrubbed(f"{store.uri}: p@ss, p%40ss, hunter2") == "postgresql://localhost/runs: ***, ***, ***"


@pytest.mark.parametrize(
    "uri",
    [
        *("mlruns", "file:///tmp/mlruns", "localhost:5000", "sqlite://runs.db", "sqlite:///:memory:", "http://"),
        *("ftp://ada:hunter2@localhost", "http://ada:hunter2/x@localhost", "http://localhost:port"),
    ],
)
def test_a_uri_that_can_never_work_is_refused(uri):
    with pytest.raises(HjdistError, match="tracking URI") as refusal:
        check_tracking_uri(uri)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("sweep", "metric", "steps"),
    [
        ({"ps_dbm": [5, -10]}, "rate_vs_ps_dbm", [-10, 5]),
        ({"eta": [0.07, 0.1, 0.29]}, "rate_vs_eta_x100", [7, 10, 29]),
        ({"eta": [1 / 3, 0.5]}, "rate_vs_eta_index", [0, 1]),
        ({"los_norm": ["total", "per-antenna"]}, "rate_vs_los_norm_index", [0, 1]),
    ],
)
def test_swept_values_become_whole_steps(tmp_path, sweep, metric, steps):
    view = View(local_run(tmp_path, draws=3, figure="mean", sweep=sweep))
    assert main_metric(view) == metric
    assert [step for key, _, step in family(view)[1].metrics if key == metric] == steps


def test_with_no_sweep_the_cdf_is_the_curve(tmp_path):
    run = local_run(tmp_path, draws=10)
    curve = [(step, value) for key, value, step in family(View(run))[1].metrics if key == main_metric(View(run))]
    rates = run.trials["rate"].to_numpy()
    assert len(curve) == 10 and all(value == (rates <= step / 1000).mean() for step, value in curve)
