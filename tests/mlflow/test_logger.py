"""What a real SQLite store holds as a run starts, grows, ends and is extended."""

import getpass
import math
import shutil
import time
from importlib import metadata
from types import SimpleNamespace

import pytest
from hostile import flaky_scheme, hostile_run
from mlflow import MlflowClient
from support import local_run, opened
from tracked import assert_holds_exactly, children_of, log_here, logged, logger_here, parent_in, part_done

from hjdist._api.opening import open_results
from hjdist._mlflow import logger as logging
from hjdist._mlflow.logger import Throttle
from hjdist._mlflow.process import Ending
from hjdist._mlflow.tracking_store import UnusableStore, chosen_experiment, find_store, open_store, sqlite_store
from hjdist._report.publish import publish
from hjdist._store.manifest import Check, write_manifest

SWEEP = {"sweep": {"ps_dbm": [0, 10]}}


@pytest.fixture
def uri(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return f"sqlite:///{tmp_path}/{tmp_path.name}.db"


def catch_up(logger, monkeypatch):
    """The progress, then the curves, with no pause."""
    logger._first_curves_at = 0 if logger._first_curves_at < math.inf else math.inf
    for due in (logger._progress, logger._curves):
        monkeypatch.setattr(Throttle, "is_due", lambda pace, *_, due=due: pace is due)
        logger.follow()


def curve(client, child, key="rate_vs_ps_dbm"):
    return sorted((metric.step, metric.value) for metric in client.get_metric_history(child.info.run_id, key))


def test_one_parent_goes_from_the_start_through_a_stop_to_the_end(uri, tmp_path, monkeypatch):
    folder, started = part_done(tmp_path / "run", 0, draws=20, **SWEEP), time.time() - 100
    (logger := logger_here(folder, uri, started)).follow()
    first = parent_in(client := MlflowClient(uri), folder)
    assert (first.info.status, first.info.user_id) == ("RUNNING", getpass.getuser())
    assert (first.info.start_time, first.data.params["helpers"]) == (round(started * 1000), "5")

    for stored in (4, 12):
        part_done(folder, stored, draws=20, **SWEEP)
        catch_up(logger, monkeypatch)
        parent = parent_in(client, folder)
        (child,) = children_of(client, parent)
        rows = open_results(folder).table("curves").to_pandas().query("quantity == 'rate'")
        assert curve(client, child) == list(zip(rows["ps_dbm"], rows["mean"], strict=True))
        assert parent.data.metrics["rate_optimal"] == rows["mean"].mean()
        assert parent.data.metrics["progress"] == stored / 20
        assert child.data.tags["hjdist.partial"] == f"{2 * stored} of 40 trials"
    logger.end(Ending("FAILED", "disk full"))

    (logger := logger_here(folder, uri)).follow()
    assert parent_in(client, folder).info.status == "RUNNING"
    run = opened(local_run(folder, draws=20, **SWEEP))
    logger.end(Ending())
    assert_holds_exactly(client, run, files=False)
    last = parent_in(client, folder)
    last_trial = max(file.stat().st_mtime for file in folder.glob("trials/*.parquet"))
    assert (last.info.run_id, last.info.end_time) == (first.info.run_id, round(last_trial * 1000))
    assert "hjdist.error" not in last.data.tags


def test_a_large_sweep_gets_curves_from_its_first_draws_and_some_points(uri, tmp_path, monkeypatch):
    settings = {"draws": 40, "sweep": {"ps_dbm": list(range(8))}}
    for stored in (5, 30):
        folder = part_done(tmp_path / "run", stored, **settings)
    for name, value in {"_FIRST_TRIALS": 20, "_LAST_TRIALS": 80, "_MOST_SERIES": 4, "_TRIAL_S": 1e9}.items():
        monkeypatch.setattr(logging, name, value)
    rates = open_results(folder).trials().to_pandas().query("ps_dbm % 2 == 0")
    (logger := logger_here(folder, uri)).follow()
    for draws, update in ((5, lambda: catch_up(logger, monkeypatch)), (20, lambda: logger.end(Ending("KILLED")))):
        update()
        parent = parent_in(client := MlflowClient(uri), folder)
        (child,) = children_of(client, parent)
        means = rates.query(f"draw < {draws}").groupby("ps_dbm")["rate"].mean()
        assert dict(curve(client, child)) == pytest.approx(means.to_dict())
        assert child.data.tags["hjdist.partial"] == f"the first {draws} of 40 draws"
        assert child.info.run_name.endswith("(partial)") and child.data.params["draws"] == "40"
        assert (parent.data.metrics["progress"], parent.data.params["ps_dbm"]) == (0.75, "0, 1, 2, 3, 4, 5, 6, 7")


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["setting", "spot check"])
def test_old_results_go_when_they_no_longer_stand(uri, tmp_path, cause):
    run = opened(local_run(tmp_path / "run", draws=5, **SWEEP))
    logger_here(run.folder, uri).end(Ending(files=tuple(map(str, publish(run)))))
    parent = parent_in(client := MlflowClient(uri), run.folder)
    assert "tables/curves.csv" in [file.path for file in client.list_artifacts(parent.info.run_id, "tables")]
    if cause == "setting":
        part_done(run.folder, 0, draws=5, helpers=2, **SWEEP)
    else:
        run.manifest.checks = {"optimal": Check("1", failure="draw 0 differs.")}
        run.manifest.summary = None
        write_manifest(run.folder, run.manifest)
    logger_here(run.folder, uri).end(Ending("KILLED"))
    parent = parent_in(client, run.folder)
    assert not [file for file in (tmp_path / "mlartifacts").rglob("*") if file.is_file()]
    assert math.isnan(parent.data.metrics["rate_optimal"])
    assert [child.data.metrics for child in children_of(client, parent)] == [{}]
    assert parent.info.status == ("KILLED" if cause == "setting" else "FAILED")


def test_redrawing_changes_no_duration(uri, tmp_path):
    times = []
    for plot in (None, {"ylabel": "Rate"}):
        folder = part_done(tmp_path / "run", 5, draws=5, plot=plot, **SWEEP)
        (logger := logger_here(folder, uri, started=1e9)).follow()
        local_run(folder, draws=5, plot=plot, **SWEEP)
        logger.end(Ending())
        times.append(
            {each.info.run_id: (each.info.start_time, each.info.end_time) for each in logged(MlflowClient(uri))}
        )
    assert times[0] == times[1] and len(times[0]) == 2


def test_extending_keeps_the_runs_and_all_that_users_added(uri, tmp_path):
    log_here(run := opened(local_run(tmp_path / "run", draws=5, schemes=["optimal", "isotropic"], **SWEEP)), uri)
    client = MlflowClient(uri)
    ids = {each.data.tags.get("hjdist.curve"): each.info.run_id for each in logged(client)}
    for run_id in ids.values():
        client.set_tag(run_id, "mlflow.note.content", "for the journal")
        client.log_metric(run_id, "stars", 5)
    client.update_run(ids["optimal"], name="mine")
    log_here(grown := opened(local_run(run.folder, name="new", draws=8, sweep={"ps_dbm": [0, 5, 10]})), uri)
    assert_holds_exactly(client, grown, files=False)
    kept = {each.info.run_id: each for each in logged(client)}
    assert {key: each.info.run_name for key, each in kept.items()} == {ids[None]: "run (new)", ids["optimal"]: "mine"}
    for each in kept.values():
        assert (each.data.tags["mlflow.note.content"], each.data.metrics["stars"]) == ("for the journal", 5)
    assert math.isnan(kept[ids[None]].data.metrics["rate_isotropic"])


def test_a_copy_is_not_doubled_and_replaces_nothing_once_it_differs(uri, tmp_path):
    log_here(run := opened(local_run(tmp_path / "run", draws=5, **SWEEP)), uri)
    copy = shutil.copytree(run.folder, tmp_path / "copy")
    log_here(open_results(copy), uri)
    client = MlflowClient(uri)
    assert len(logged(client)) == 2
    log_here(opened(local_run(copy, draws=6, **SWEEP)), uri)
    assert [parent_in(client, folder).data.params["draws"] for folder in (run.folder, copy)] == ["5", "6"]
    assert len({each.info.run_name for each in logged(client) if "scheme" in each.data.params}) == 2


def test_the_runs_of_the_first_release_are_taken_over(uri, tmp_path):
    run = opened(local_run(tmp_path / "run", draws=5, **SWEEP))
    client = open_store(sqlite_store(tmp_path / f"{tmp_path.name}.db"))
    experiment = client.create_experiment("hjdist")
    tags = {"hjdist.run_id": run.manifest.run_id, "hjdist.summary": "earlier", "hjdist.curve": ""}
    parent = client.create_run(experiment, tags=tags, run_name="campaign").info.run_id
    tags |= {"hjdist.curve": "optimal", "mlflow.parentRunId": parent}
    child = client.create_run(experiment, tags=tags, run_name="optimal").info.run_id
    client.log_param(parent, "draws", "3")
    client.log_metric(child, "rate_vs_ps_dbm", 9.0, step=10)
    log_here(run, uri)
    assert_holds_exactly(client, run, files=False)
    names = {each.info.run_id: each.info.run_name for each in logged(client)}
    assert names == {parent: "campaign", child: "run (campaign): optimal"}


def test_a_scheme_with_nothing_but_failures_fails_the_run(uri, tmp_path):
    run = opened(local_run(tmp_path / "run", draws=4, ps_dbm=40, schemes=["optimal", flaky_scheme(tmp_path)]))
    log_here(run, uri)
    parent = parent_in(client := MlflowClient(uri), run.folder)
    statuses = {child.data.params["scheme"] == "optimal": child.info.status for child in children_of(client, parent)}
    assert (parent.info.status, statuses) == ("FAILED", {True: "FINISHED", False: "FAILED"})


def test_an_average_over_points_leaves_no_failed_point_out(uri, tmp_path):
    log_here(run := opened(hostile_run(tmp_path)), uri)
    metrics = parent_in(MlflowClient(uri), run.folder).data.metrics
    assert {key for key in metrics if key.startswith("rate_")} == {"rate_optimal", "rate_no_jamming"}
    assert metrics["failed_b_red_py_flaky"] == metrics["failed"] >= 20


def test_metrics_that_only_the_first_trials_tell_are_logged(uri, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text("def trial(scheme, rng, *, gain=1.0):\n    return {'level': gain, 'cost': 2.0}")
    settings = {"model": "own.py:trial", "schemes": ["a"], "draws": 10, "sweep": {"gain": [1, 3]}}
    catch_up(logger := logger_here(folder := part_done(tmp_path / "run", 0, **settings), uri), monkeypatch)
    client = MlflowClient(uri)
    assert parent_in(client, folder).data.metrics == {"trials": 0, "failed": 0, "progress": 0}
    part_done(folder, 5, **settings)
    catch_up(logger, monkeypatch)
    parent = parent_in(client, folder)
    assert (parent.data.metrics["level_a"], parent.data.metrics["cost_a"]) == (2, 2)
    assert curve(client, children_of(client, parent)[0], "level_vs_gain") == [(1, 1), (3, 3)]


def test_keys_that_are_too_long_stay_apart_and_are_replaced_like_others(uri, tmp_path):
    axis, twin = "x" * 130 + "a" + "x" * 130, "x" * 130 + "b" + "x" * 130
    returned = f"{{'level': {axis} + rng.random()}}"
    (tmp_path / "own.py").write_text(f"def trial(scheme, rng, *, {axis}=1.0, {twin}=77):\n    return {returned}")
    for draws in (3, 5):
        run = opened(local_run(tmp_path / "run", model="own.py:trial", draws=draws, sweep={axis: [1, 3]}))
        log_here(run, uri)
    parent = parent_in(client := MlflowClient(uri), run.folder)
    (child,) = children_of(client, parent)
    means = run.table("curves").to_pandas().query("quantity == 'level'")["mean"]
    assert curve(client, child, parent.data.tags["hjdist.main_metric"]) == list(zip([1, 3], means, strict=True))
    assert {"1, 3", "77"} <= set(parent.data.params.values())


@pytest.mark.slow
def test_parents_of_one_campaign_have_names_of_their_own_and_keep_them(uri, tmp_path):
    folders = [tmp_path / "a/it's 100%", tmp_path / "b/it's 100%", tmp_path / "b/other", tmp_path / "b/study"]
    for draws in (3, 4):
        runs = [opened(local_run(folder, name="study", draws=draws)) for folder in folders]
        for run in runs:
            log_here(run, uri)
        titles = ["it's 100% (study)", f"it's 100% (study) #{runs[1].manifest.run_id[:6]}", "other (study)", "study"]
        names = [each.info.run_name for each in logged(MlflowClient(uri))]
        assert sorted(names) == sorted([*titles, *(f"{title}: optimal" for title in titles)])


def test_the_experiment_may_be_given_by_its_id(uri, tmp_path, monkeypatch):
    run = opened(local_run(tmp_path / "run", draws=3))
    client = open_store(find_store(uri, tmp_path))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", number := client.create_experiment("lab"))
    log_here(run, uri)
    assert len(client.search_runs([number])) == 2
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "77")
    with pytest.raises(UnusableStore, match="no experiment with MLFLOW_EXPERIMENT_ID=77"):
        log_here(run, uri)
    assert {each.name for each in client.search_experiments()} == {"Default", "lab"}


def test_a_name_comes_before_an_id_and_that_is_said(uri, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "0")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "hjdist")
    log_here(opened(local_run(tmp_path / "run", draws=3)), uri)
    assert "MLFLOW_EXPERIMENT_ID has no effect" in capsys.readouterr().out and len(logged(MlflowClient(uri))) == 2


@pytest.mark.parametrize("address", ["databricks", "databricks://profile"])
def test_on_databricks_the_experiment_is_a_path(tmp_path, address):
    assert chosen_experiment(find_store(address, tmp_path)) == "/Shared/hjdist"


def test_a_task_waits_in_proportion_to_its_cost(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(logging, "time", SimpleNamespace(monotonic=lambda: now[0], process_time=lambda: now[0]))
    pace = Throttle(0.01, cores=2)
    with pace.timed():
        now[0] += 1
    now[0] += 49
    assert not pace.is_due()
    now[0] += 2
    assert pace.is_due() and pace.spare_s == pytest.approx(0.02)


@pytest.mark.slow
def test_a_new_database_is_copied_from_the_cache_unless_that_is_damaged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (blank := tmp_path / f"cache/hjdist/blank-mlflow-{metadata.version('mlflow')}.db").parent.mkdir(parents=True)
    blank.write_text("damaged" * 100)
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        (default,) = open_store(sqlite_store(tmp_path / name / f"{name}.db")).search_experiments()
        assert f"/{name}/" in default.artifact_location
    assert blank.read_bytes().startswith(b"SQLite") and not list(tmp_path.glob("*/.*.new"))
