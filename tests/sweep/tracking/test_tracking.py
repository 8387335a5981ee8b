"""Logging to a real SQLite store, and what is logged."""

import os
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from mlflow import MlflowClient
from support import local_run, opened
from tracked import assert_holds_exactly, logged, tracked_without_mlflow

from hjdist._base.errors import HjdistError
from hjdist._sweep.report import figures
from hjdist._sweep.report.publish import publish
from hjdist._sweep.report.view import View
from hjdist._sweep.tracking import track as tracking
from hjdist._sweep.tracking.family import family, main_metric
from hjdist._sweep.tracking.track import check_tracking_uri, track
from hjdist._sweep.tracking.uri import find_store


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return opened(local_run(tmp_path_factory.mktemp("small") / "run", draws=5, sweep={"ps_dbm": [0, 10]}))


def test_sqlite_stays_true_as_runs_grow_and_take_turns(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    environment = dict(os.environ)
    run = opened(hostile_run(tmp_path))
    other = opened(local_run(run.folder.with_name("other"), draws=5, sweep={"ps_dbm": [0, 10]}))
    with ThreadPoolExecutor() as pool:
        lines = list(pool.map(track, [run, other], [None, None]))
    assert all(f"logged to {run.folder.parent / 'mlflow.db'}" in line for line in lines), lines
    assert dict(os.environ) == environment and not list((tmp_path / "elsewhere").iterdir())
    client = MlflowClient(f"sqlite:///{run.folder.parent}/mlflow.db")
    assert_holds_exactly(client, run)
    assert {HOSTILE_NAME, HOSTILE_LABEL} <= {each.info.run_name for each in logged(client)}

    grown = opened(hostile_run(tmp_path, draws=25, schemes=["optimal", "isotropic"]))
    assert "logged to" in track(grown, None)
    assert "logged to" in tracked_without_mlflow(grown)
    # The file has changed since this one was logged, so its receipt no longer vouches for it.
    assert "not logged" in tracked_without_mlflow(other)
    assert_holds_exactly(client, grown)
    assert_holds_exactly(client, other)

    shutil.copytree(other.folder, other.folder.with_name("copy"))
    track(opened(local_run(other.folder.with_name("copy"), draws=6, sweep={"ps_dbm": [0, 10]})), None)
    assert sorted(each.data.params["draws"] for each in logged(client) if each.info.run_name == "campaign") == [
        "5",
        "6",
    ]


def test_track_reports_what_it_cannot_do(small, tmp_path):
    (tmp_path / "junk.db").write_text("not a database" * 100)
    assert "not a database" in track(small, f"sqlite:///{tmp_path}/junk.db")
    assert "file store" in track(small, "./mlruns")
    assert "off" in track(small, "none") and not (small.folder.parent / "mlflow.db").exists()


def test_an_unforeseen_error_is_named_with_its_cause_and_no_secret(small, monkeypatch):
    def fail(run):
        raise ValueError("\n$P_s$\n^\nExpected end of text near hunter2")

    monkeypatch.setattr(tracking, "publish", fail)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        line = track(small, f"http://ada:hunter2@127.0.0.1:{unused.getsockname()[1]}")
    assert "not logged: ValueError: $P_s$ ^ Expected end of text near ***. The results are safe." in line


def test_threads_that_publish_at_once_take_turns_at_matplotlib(tmp_path, monkeypatch):
    drawing, most = [], []

    def render(view, chart):
        drawing.append(chart)
        time.sleep(0.3)
        most.append(len(drawing))
        drawing.pop()
        return {"png": b"", "pdf": b""}

    monkeypatch.setattr(figures, "render", render)
    runs = [opened(local_run(tmp_path / name, draws=3)) for name in "ab"]
    with ThreadPoolExecutor() as pool:
        list(pool.map(publish, runs))
    assert len(most) >= 2 and max(most) == 1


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
    view = View(opened(local_run(tmp_path, draws=3, figure="mean", sweep=sweep)))
    assert main_metric(view) == metric
    assert [step for key, _, step in family(view)[1].metrics if key == metric] == steps


def test_with_no_sweep_the_cdf_is_the_curve(tmp_path):
    run = opened(local_run(tmp_path, draws=10))
    curve = [(step, value) for key, value, step in family(View(run))[1].metrics if key == main_metric(View(run))]
    rates = run.trials()["rate"].to_numpy()
    assert len(curve) == 10 and all(value == (rates <= step / 1000).mean() for step, value in curve)
