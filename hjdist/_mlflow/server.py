"""A light MLflow server on loopback. It runs in this process, so nothing can outlive it.

MLflow takes over the process's environment and logging, and serves one database in its life.
"""

import json
import logging
import os
import socket
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

from hjdist._mlflow.contents import KILLED, MAIN_METRIC, RUNNING
from hjdist._mlflow.mlflow_internals import web_app
from hjdist._mlflow.tracking_store import (
    EXPERIMENT_ID,
    QUIET,
    UnusableStore,
    artifact_location,
    cause_of,
    chosen_experiment,
    find_experiment_in,
    open_store,
    relative_uri,
    sqlite_store,
)
from hjdist._mlflow.writer import ERROR, FOLDER, PARENT, SUMMARY, parents_of, runs_of
from hjdist._store.folder import read_manifest
from hjdist._util.errors import HjdistError

HOST = "127.0.0.1"
DEFAULT_PORT = 5000
# On a first visit MLflow would open its chat panel over the chart.
_FORWARD = """<!DOCTYPE html><title>hjdist</title><script>
try {{ localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true") }}
finally {{ location.replace({}) }}
</script>"""
_WAITING = """<!DOCTYPE html><title>hjdist</title><meta http-equiv="refresh" content="2">
<p style="font-family: sans-serif">No curves are logged yet. This page goes on to them as soon as there are some."""


class LoggedCampaign(NamedTuple):
    """A logged run's ids, the metric that matches its main figure, and whether it is the run as it is now."""

    experiment: str
    parent: str
    children: list[str]
    main_metric: str | None
    is_current: bool


class Database:
    """The SQLite file that the UI serves. Open it inside `turn_at`. It changes the working folder."""

    def __init__(self, file: Path) -> None:
        _quieten_mlflow()
        self.file = file.absolute()
        try:
            self._client = open_store(sqlite_store(self.file))
            if not self._experiment():
                os.environ.pop(EXPERIMENT_ID, None)  # it was meant for another store
        except UnusableStore:
            raise
        except Exception as error:  # MLflow passes on the errors of the libraries beneath it
            raise HjdistError(cause_of(error)) from error

    def _experiment(self) -> Any:
        return find_experiment_in(self._client, chosen_experiment(sqlite_store(self.file)))

    def find(self, folder: Path) -> LoggedCampaign | None:
        if (experiment := self._experiment()) is None:
            return None
        manifest = read_manifest(folder)
        runs = runs_of(self._client, experiment.experiment_id, manifest.run_id)
        for parent in parents_of(runs, folder, manifest):
            tags = parent.data.tags
            run_id = parent.info.run_id
            children = [run.info.run_id for run in runs if run.data.tags.get(PARENT) == run_id]
            # A parent of the first release has no folder, and no headline metrics.
            is_current = FOLDER in tags and tags.get(SUMMARY) == manifest.summary and parent.info.status != RUNNING
            is_current &= manifest.summary is None or (parent.info.status != KILLED and ERROR not in tags)
            return LoggedCampaign(experiment.experiment_id, run_id, children, tags.get(MAIN_METRIC), is_current)
        return None


def listen(port: int | None) -> socket.socket:
    """Open a socket on loopback. Without a port, it takes the default one, or any that is free."""
    if port is not None and not 0 <= port <= 65535:
        raise HjdistError(f"there is no port {port}. Choose one from 1024 to 65535.")
    try:
        return socket.create_server((HOST, DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno or 0)
        raise HjdistError(f"cannot listen on port {port}: {cause}. Leave out --port to get a free one.") from error


def curves_page(campaigns: Sequence[LoggedCampaign | None]) -> str | None:
    """The address of MLflow's chart of these runs' main metrics. None until all have curves."""
    ready = [campaign for campaign in campaigns if campaign and campaign.main_metric and campaign.children]
    if len(ready) < len(campaigns):
        return None
    metrics = list(dict.fromkeys(campaign.main_metric for campaign in ready))
    runs = list(dict.fromkeys(child for campaign in ready for child in campaign.children))
    return _page("metric", ready, runs=runs, metric=metrics[0], plot_metric_keys=metrics) + "&x_axis=step"


def campaigns_page(campaigns: Sequence[LoggedCampaign | None]) -> str | None:
    """The address of MLflow's comparison of the parents. None until all are logged."""
    ready = [campaign for campaign in campaigns if campaign]
    runs = list(dict.fromkeys(campaign.parent for campaign in ready))
    return _page("compare-runs", ready, runs=runs) if len(ready) == len(campaigns) else None


def _page(name: str, campaigns: Sequence[LoggedCampaign], **fields: object) -> str:
    fields["experiments"] = [campaigns[0].experiment]
    query = {key: json.dumps(value, separators=(",", ":")) for key, value in fields.items()}
    return f"/#/{name}?" + urlencode(query | {"workflowType": "machine_learning"})


def serve(
    database: Path, listener: socket.socket, pages: Mapping[str, Callable[[], str | None]], ready: Callable[[], None]
) -> None:
    """Serve until SIGINT or SIGTERM. It changes the working folder.

    /compare/NAME leads to the address that `pages[NAME]` gives at that time, which is too long for a terminal.
    """
    artifacts = artifact_location(database)
    os.chdir(database.parent)
    _quieten_mlflow()
    app = web_app(relative_uri(database), artifacts)

    import uvicorn
    from starlette.requests import Request
    from starlette.responses import HTMLResponse
    from starlette.routing import Route

    def forward(request: Request) -> HTMLResponse:
        address = pages.get(request.path_params["name"], lambda: "/")()
        return HTMLResponse(_FORWARD.format(json.dumps(address)) if address else _WAITING)

    app.router.routes.insert(0, Route("/compare/{name:path}", forward))

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            ready()

    # MLflow's start-up hook only tidies up after its assistant, and asks Docker to do so.
    Server(uvicorn.Config(app, lifespan="off", log_level="error", timeout_graceful_shutdown=2)).run([listener])


def _quieten_mlflow() -> None:
    """Turn off MLflow's telemetry, background jobs and warnings. Call it before MLflow is imported."""
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    os.environ.update(QUIET, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false", MLFLOW_ENABLE_AI_GATEWAY="false")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
