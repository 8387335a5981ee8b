"""A light MLflow server on loopback. It runs in this process, so nothing can outlive it.

MLflow takes over the process's environment and logging, and serves one database in its life.
"""

import json
import logging
import os
import socket
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hjdist._mlflow.contents import KILLED, MAIN_CHART, POSITION, RUNNING
from hjdist._mlflow.links import LoggedCampaign, MainChart, unknown_page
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
from hjdist._mlflow.writer import CURVE, ERROR, PARENT, SUMMARY, parents_of, runs_of
from hjdist._store.folder import read_manifest
from hjdist._util.errors import HjdistError

HOST = "127.0.0.1"
DEFAULT_PORT = 5000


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

    @property
    def experiment_id(self) -> str | None:
        experiment = self._experiment()
        return experiment and experiment.experiment_id

    def find(self, folder: Path) -> LoggedCampaign | None:
        if (experiment := self._experiment()) is None:
            return None
        manifest = read_manifest(folder)
        runs = runs_of(self._client, experiment.experiment_id, manifest.run_id)
        for parent in parents_of(runs, folder, manifest):
            tags = parent.data.tags
            run_id = parent.info.run_id
            drawn = [run for run in runs if run.data.tags.get(PARENT) == run_id and POSITION in run.data.tags]
            drawn.sort(key=lambda run: int(run.data.tags[POSITION]))
            children = {run.data.tags[CURVE]: run.info.run_id for run in drawn}
            chart = MainChart(*json.loads(tags[MAIN_CHART])) if MAIN_CHART in tags else None
            is_running = parent.info.status == RUNNING
            is_current = tags.get(SUMMARY) == manifest.summary and not is_running
            if manifest.summary is not None:  # a parent of an earlier release has no chart
                is_current &= bool(chart and children) and parent.info.status != KILLED and ERROR not in tags
            return LoggedCampaign(experiment.experiment_id, run_id, children, chart, is_running, is_current)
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


def serve(
    database: Path, listener: socket.socket, pages: Mapping[str, Callable[[bool], str]], ready: Callable[[], None]
) -> None:
    """Serve until SIGINT or SIGTERM. It changes the working folder.

    /compare/NAME is the page that `pages[NAME]` gives at that time. Its argument says whether ?at-once was asked for.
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
        name = request.path_params["name"]
        if name not in pages:
            return HTMLResponse(unknown_page(name), 404)
        return HTMLResponse(pages[name]("at-once" in request.query_params), headers={"Cache-Control": "no-store"})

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
