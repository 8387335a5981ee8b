"""The process that talks to MLflow. It reads a job as JSON, and prints a line of JSON after every call.

MLflow can neither change a parameter nor take back a metric. So each summary of a run gets a family of MLflow runs of
its own, which replaces the one before. A run is marked finished last, and logging to an unfinished one again adds only
what it lacks. It runs as a script, and imports nothing from hjdist.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any
from urllib.parse import quote

_METRICS_A_CALL = 800  # a server takes 1,000 metrics, parameters and tags in all


def report(**news: Any) -> None:
    print(json.dumps(news), file=sys.__stdout__, flush=True)


class Client:
    """An MlflowClient that reports each call's end, so that a stall can be told from a long job."""

    def __init__(self, uri: str) -> None:
        from mlflow import MlflowClient

        report()
        self._client = MlflowClient(uri)

    def __getattr__(self, name: str) -> Any:
        def call(*args: Any, **options: Any) -> Any:
            result = getattr(self._client, name)(*args, **options)
            report()
            return result

        return call


def write(job: dict[str, Any]) -> None:
    client = _open_database(Path(job["database"])) if job["database"] else Client(job["uri"])
    experiment = _experiment(client, job)
    found, surplus = {}, []
    for run in _runs_of(client, experiment, job["tags"]["hjdist.run_id"]):
        summary, key = (run.data.tags.get(name, "") for name in ("hjdist.summary", "hjdist.curve"))
        if summary == job["tags"]["hjdist.summary"] and key not in found:
            found[key] = run
        elif summary not in job["keep"]:
            surplus.append(run)

    def start(wanted: dict[str, Any], tags: dict[str, str]) -> Any:
        tags = job["tags"] | wanted["tags"] | tags | {"hjdist.curve": wanted["key"]}
        return found.get(wanted["key"]) or client.create_run(experiment, tags=tags, run_name=wanted["name"])

    first, *children = job["family"]
    parent = start(first, {})
    if parent.info.status != "FINISHED":
        _fill(client, parent, first)
    for wanted in children:
        child = start(wanted, {"mlflow.parentRunId": parent.info.run_id})
        if child.data.tags["mlflow.parentRunId"] != parent.info.run_id:  # its first parent was deleted by hand
            client.set_tag(child.info.run_id, "mlflow.parentRunId", parent.info.run_id)
        if child.info.status != "FINISHED":
            _fill(client, child, wanted)
            client.set_terminated(child.info.run_id)
    for file, folder in job["artifacts"]:
        client.log_artifact(parent.info.run_id, file, folder)
    for run in surplus:
        client.delete_run(run.info.run_id)
    client.set_terminated(parent.info.run_id)


def _open_database(file: Path) -> Client:
    """A new database gets its name only once it has all its tables, since a half-made one can never be opened."""
    os.chdir(file.parent)  # a relative URI spares the folder's name from URL parsing
    if not file.exists():
        draft = Path(f".{file.name}.new")
        for leftover in (draft, Path(f"{draft}-journal")):
            leftover.unlink(missing_ok=True)
        Client(f"sqlite:///{quote(draft.name)}").search_experiments()
        draft.replace(file)
    return Client(f"sqlite:///{quote(file.name)}")


def _experiment(client: Client, job: dict[str, Any]) -> str:
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(job["experiment"]) is None:
        try:
            client.create_experiment(job["experiment"], job["artifact_location"], job["experiment_tags"])
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another sweep was quicker
                raise
    experiment = client.get_experiment_by_name(job["experiment"])
    if experiment.lifecycle_stage != "active":
        raise RuntimeError(
            f"its experiment '{experiment.name}' is deleted; restore it, or name another in MLFLOW_EXPERIMENT_NAME"
        )
    return str(experiment.experiment_id)


def _runs_of(client: Client, experiment: str, run_id: str) -> list[Any]:
    runs: list[Any] = []
    token = None
    while True:
        condition = f"tags.`hjdist.run_id` = '{run_id}'"
        page = client.search_runs([experiment], condition, order_by=["start_time ASC"], page_token=token)
        runs += page
        if not (token := page.token):
            return runs


def _fill(client: Client, run: Any, wanted: dict[str, Any]) -> None:
    from mlflow.entities import Metric, Param

    # With the same timestamp, MLflow takes a metric that is sent twice for one.
    metrics = [Metric(key, value, run.info.start_time, step) for key, value, step in wanted["metrics"]]
    params = [Param(*item) for item in wanted["params"].items()]
    client.log_batch(run.info.run_id, metrics[:_METRICS_A_CALL], params, synchronous=True)
    for start in range(_METRICS_A_CALL, len(metrics), _METRICS_A_CALL):
        client.log_batch(run.info.run_id, metrics[start : start + _METRICS_A_CALL], synchronous=True)


def _cause(error: BaseException) -> str:
    """The innermost cause says it best, such as "Connection refused"."""
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return str(getattr(error, "strerror", None) or error) or type(error).__name__


if __name__ == "__main__":
    sys.stdout = sys.stderr  # MLflow prints links
    try:
        write(json.load(sys.stdin))
    except Exception as error:
        report(error=_cause(error))
    else:
        report(done=True)
    os._exit(0)  # MLflow's exit handlers may wait for the server
