"""Logging to a real SQLite store, and what is logged."""

import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from matplotlib.figure import Figure
from mlflow import MlflowClient
from support import hjdist_command, local_run, opened, wait_until
from tracked import assert_holds_exactly, children_of, logged, logger_here, parent_in, part_done, track

from hjdist._api.opening import find_experiment, open_results
from hjdist._cli.main import main
from hjdist._mlflow import track as tracking
from hjdist._mlflow.contents import logged_runs, main_metric
from hjdist._mlflow.notes import OPEN_NOTE, OpenNote, write_note
from hjdist._mlflow.process import head_start
from hjdist._mlflow.track import Tracker, check_tracking_uri
from hjdist._mlflow.tracking_store import can_take_artifacts, find_store
from hjdist._report import figures
from hjdist._report.publish import publish
from hjdist._report.view import View
from hjdist._util.errors import HjdistError, Stopped
from hjdist._util.locks import locked

pytestmark = pytest.mark.mlflow


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return opened(local_run(tmp_path_factory.mktemp("small") / "run", draws=5, sweep={"ps_dbm": [0, 10]}))


@pytest.mark.slow
def test_a_sweep_is_logged_once_with_its_files_whatever_its_names(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    environment = dict(os.environ)
    folder = hostile_run(tmp_path, draws=10).folder
    assert f"logged to {folder.parent / 'mlflow.db'}" in hjdist_command("run", folder, "--set", "draws=20").stdout
    run = open_results(folder)
    assert dict(os.environ) == environment and not list((tmp_path / "elsewhere").iterdir())
    client = MlflowClient(f"sqlite:///{run.folder.parent}/mlflow.db")
    assert_holds_exactly(client, run)
    names = {each.info.run_name for each in logged(client)}
    assert {f"odd run ({HOSTILE_NAME})", f"odd run ({HOSTILE_NAME}): {HOSTILE_LABEL}"} <= names

    monkeypatch.setattr(sys, "executable", "/no/python")
    assert "logged to" in track(run)
    assert main(["status", str(run.folder)]) == 0 and not (run.folder / OPEN_NOTE).exists()
    # Once the file has changed, the note no longer vouches for it.
    client.set_tag(parent_in(client, run.folder).info.run_id, "mine", "yes")
    assert "could not log" in track(run)


@pytest.mark.slow
@pytest.mark.workers
def test_a_logger_that_was_started_early_takes_the_job_or_is_ended(small, tmp_path):
    def loggers():
        return [child for child in psutil.Process().children() if "_mlflow.process" in str(child.cmdline())]

    with head_start(None):
        wait_until(loggers, "it has started")
    assert not loggers()
    with head_start(uri := f"sqlite:///{tmp_path}/early.db"):
        assert "logged to" in track(small, uri) and not loggers()


@pytest.mark.slow
def test_track_reports_what_it_cannot_do(small, tmp_path):
    (tmp_path / "junk.db").write_text("not a database" * 100)
    assert "not a database" in track(small, f"sqlite:///{tmp_path}/junk.db")
    (small.folder / OPEN_NOTE).unlink()
    assert "off" in track(small, "none") and not (small.folder.parent / "mlflow.db").exists()


def test_an_unforeseen_error_is_named_with_its_cause_and_no_secret(small, monkeypatch):
    def fail(run):
        raise ValueError("\n$P_s$\n^\nExpected end of text near hunter2")

    monkeypatch.setattr(tracking, "publish", fail)
    with socket.create_server(("127.0.0.1", 0)) as unused:
        uri = f"http://ada:hunter2@127.0.0.1:{unused.getsockname()[1]}"
        line = Tracker(small.folder, uri, find_experiment, print, 0).finish(small)
    assert ": ValueError: $P_s$ ^ Expected end of text near ***. The results are safe." in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "status", "cause"),
    [(Stopped("saved"), "KILLED", None), (HjdistError("disk full."), "FAILED", "disk full")],
)
def test_a_sweep_that_does_not_finish_says_how_it_ended(tmp_path, error, status, cause):
    folder = part_done(tmp_path / "run", 4, draws=10, sweep={"ps_dbm": [0, 10]})
    with pytest.raises(type(error)), Tracker(folder, None, find_experiment, print, time.time()) as tracker:
        tracker.follow(may_compute=True)
        raise error
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    parent = parent_in(client, folder)
    assert [run.info.status for run in (parent, *children_of(client, parent))] == [status] * 2
    assert (parent.data.metrics["progress"], parent.data.tags.get("hjdist.error")) == (0.4, cause)
    assert not (folder / OPEN_NOTE).exists()


@pytest.mark.slow
def test_the_next_command_ends_a_run_that_a_hard_kill_left_open(tmp_path, monkeypatch):
    folder = part_done(tmp_path / "run", 4, draws=10)
    monkeypatch.chdir(tmp_path)
    logger_here(folder, uri := f"sqlite:///{tmp_path}/killed.db").follow()
    write_note(folder, OpenNote(uri, "hjdist", str(folder), time.time()))
    with locked(folder):
        assert main(["status", "run"]) == 0
    assert parent_in(MlflowClient(uri), folder).info.status == "RUNNING"
    assert main(["status", "run"]) == 0
    assert parent_in(MlflowClient(uri), folder).info.status == "KILLED" and not (folder / OPEN_NOTE).exists()


def test_a_note_that_came_with_a_folder_leads_to_no_store(tmp_path):
    folder = part_done(tmp_path / "run", 0)
    write_note(folder, OpenNote(f"sqlite:///{tmp_path}/theirs.db", "hjdist", "/their/run", 1.0))
    assert main(["status", str(folder)]) == 0 and not (tmp_path / "theirs.db").exists()


@pytest.mark.parametrize(
    ("place", "takes"),
    [("mlflow-artifacts:/hjdist", False), ("file:///ada/runs/mlartifacts", False), ("s3://all", True), (None, True)],
)
def test_a_shared_database_gets_files_only_in_a_shared_place_or_our_own(tmp_path, place, takes):
    store, place = find_store("postgresql://localhost/runs", tmp_path), place or (tmp_path / "mlartifacts").as_uri()
    assert can_take_artifacts(store, f"{place}/1234/artifacts", tmp_path / "run") == takes


def test_threads_that_publish_at_once_take_turns_at_matplotlib(tmp_path, monkeypatch):
    drawing, most = [], []

    def draw(view, chart):
        drawing.append(chart)
        time.sleep(0.3)
        most.append(len(drawing))
        drawing.pop()
        return Figure()

    monkeypatch.setattr(figures, "column_figure", draw)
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
    assert [step for key, _, step in logged_runs(view)[1].metrics if key == metric] == steps


def test_with_no_sweep_the_cdf_is_the_curve(tmp_path):
    run = opened(local_run(tmp_path, draws=10))
    curve = [(step, value) for key, value, step in logged_runs(View(run))[1].metrics if key == main_metric(View(run))]
    rates = run.trials()["rate"].to_numpy()
    assert len(curve) == 10 and all(value == (rates <= step / 1000).mean() for step, value in curve)
