"""What a run must look like once it is in MLflow."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from support import compute_here, paced_scheme

import hjdist
from hjdist._api.opening import find_experiment, load_campaign
from hjdist._engine.plan import plan
from hjdist._mlflow.logger import Logger
from hjdist._mlflow.process import Ending, LoggingOrder
from hjdist._mlflow.track import Tracker
from hjdist._mlflow.tracking_store import chosen_experiment, find_store
from hjdist._store.folder import inputs_for, run_and_shards
from hjdist._store.store import Store


def logged(client):
    return client.search_runs([client.get_experiment_by_name("hjdist").experiment_id])


def parent_in(client, folder):
    """The folder's one parent, or None."""
    experiment = client.get_experiment_by_name("hjdist")
    runs = client.search_runs([experiment.experiment_id]) if experiment else []
    parents = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    (parent,) = [run for run in parents if run.data.tags.get("hjdist.folder") == folder.name] or [None]
    return parent


def children_of(client, parent):
    return client.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")


def track(run, uri=None):
    """What a sweep does with a run that it finds finished. Returns the line that it prints."""
    with Tracker(run.folder, uri, find_experiment, print, time.time()) as tracker:
        tracker.follow(may_compute=False)
        return tracker.finish(run)


def logger_here(folder, uri, started=None):
    """The logger, in this process. With SQLite it changes the working folder, and no two files may share a name."""

    def report(line=None, **_):
        if line:
            print(line)

    store = find_store(uri, folder)
    database = store.database and str(store.database)
    find = "hjdist._api.opening:find_experiment"
    order = LoggingOrder(uri, database, chosen_experiment(store), str(folder), find, started or time.time(), True)
    return Logger(order, report)


def log_here(run, uri):
    """Log a finished run with its figures left out."""
    logger_here(run.folder, uri).end(Ending())


def part_done(folder, stored, **settings):
    """An unfinished run that holds its first `stored` draws."""
    inputs = inputs_for(load_campaign(settings), run_and_shards(folder))
    store = Store(folder, print)
    store.admit(inputs)
    if stored:
        compute_here(plan(inputs.with_draws_of(inputs.campaign.with_draws(stored)), store.trials.covered), store)
    return folder


@contextmanager
def sweeping(tmp_path, name, *words):
    """`hjdist run` of a campaign that dawdles until tmp_path/hurry exists, and of all its processes."""
    settings = [f"schemes=optimal,{paced_scheme(tmp_path)}", "ps_dbm=10,20,30", "draws=600", f"name={name}"]
    (tmp_path / "c.yaml").write_text("seed: 0")
    command = [sys.executable, "-m", "hjdist", "run", "c.yaml", "--workers", "1", *words]
    command += [f"--set={setting}" for setting in settings]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_holds_exactly(client, run, files=True):
    """One parent with the run's settings and files, and one child for each curve of its table."""
    settings = hjdist.load(run.folder).settings
    ours = [each for each in logged(client) if each.data.tags["hjdist.run_id"] == run.manifest.run_id]
    (parent,) = (each for each in ours if "mlflow.parentRunId" not in each.data.tags)
    assert {each.info.status for each in ours} == {"FINISHED"}
    assert not any("hjdist.partial" in each.data.tags for each in ours)
    assert parent.data.params["name"] == settings["name"] and settings["name"] in parent.info.run_name
    assert parent.data.params.keys() >= settings.keys()
    assert parent.data.params["draws"] == str(settings["draws"])
    assert parent.data.tags["version.numpy"] == run.manifest.versions["numpy"]
    paths = {
        file.path for folder in ("", "figures", "tables") for file in client.list_artifacts(parent.info.run_id, folder)
    }
    assert not files or paths >= {"campaign.yaml", "report.html", "figures/main.pdf", "tables/curves.parquet"}

    wanted = {}
    for row in run.table("curves").to_pylist():
        if row["quantity"] == "rate" and row["mean"] is not None:
            wanted.setdefault((row["scheme"], row.get("helpers", 5)), []).append((row["ps_dbm"], row["mean"]))
    children = [each for each in ours if each.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == len(wanted) == len(ours) - 1
    for child in children:
        history = client.get_metric_history(child.info.run_id, "rate_vs_ps_dbm")
        curve = wanted[child.data.params["scheme"], int(child.data.params["helpers"])]
        assert sorted((metric.step, metric.value) for metric in history) == curve
