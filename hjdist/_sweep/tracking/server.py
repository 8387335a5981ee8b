"""A light MLflow server on loopback. It runs in this process, so nothing can outlive it.

MLflow takes over the process's environment and logging, and serves one database in its life.
"""

import json
import logging
import os
import socket
import warnings
from collections.abc import Callable, Mapping
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, urlencode

from hjdist._base.errors import HjdistError
from hjdist._sweep.results.run import Results
from hjdist._sweep.tracking.mlflow_internals import web_app
from hjdist._sweep.tracking.uri import QUIET, artifact_location, experiment_name

HOST = "127.0.0.1"
DEFAULT_PORT = 5000
# On a first visit MLflow would open its chat panel over the chart.
_FORWARD = """<!DOCTYPE html><title>hjdist</title><script>
try {{ localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true") }}
finally {{ location.replace({}) }}
</script>"""


class Family(NamedTuple):
    """The ids of a logged run's experiment and children, and the metric that matches its main figure."""

    experiment: str
    main_metric: str
    children: list[str]


def finished_family(database: Path, run: Results) -> Family | None:
    """The MLflow runs of this very summary, if the database holds all of them."""
    if not database.is_file() or not database.stat().st_size:
        return None
    _quieten_mlflow()
    from mlflow import MlflowClient

    ours = f"tags.`hjdist.run_id` = '{run.record.run_id}' AND tags.`hjdist.summary` = '{run.record.summary}'"
    try:
        with chdir(database.parent):
            client = MlflowClient(_relative_uri(database))
            experiment = client.get_experiment_by_name(experiment_name())
            if experiment is None:
                return None
            found = client.search_runs([experiment.experiment_id], ours, order_by=["start_time ASC"])
    except Exception as error:  # MLflow passes on the errors of the libraries beneath it
        raise HjdistError(str(error)) from error
    children = [each.info.run_id for each in found if "mlflow.parentRunId" in each.data.tags]
    for each in found:
        if (metric := each.data.tags.get("hjdist.main_metric")) and each.info.status == "FINISHED":
            return Family(experiment.experiment_id, metric, children)
    return None


def listen(port: int | None) -> socket.socket:
    """Without a port: the default one, or any that is free."""
    if port is not None and not 0 <= port <= 65535:
        raise HjdistError(f"there is no port {port}. Choose one from 1024 to 65535.")
    try:
        return socket.create_server((HOST, DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno or 0)
        raise HjdistError(f"cannot listen on port {port}: {cause}. Leave out --port to get a free one.") from error


def curves_page(family: Family) -> str:
    """MLflow's chart of one metric, with a line for each child run."""
    metric = family.main_metric
    fields = {
        "runs": family.children,
        "experiments": [family.experiment],
        "metric": metric,
        "plot_metric_keys": [metric],
    }
    query = {name: json.dumps(value, separators=(",", ":")) for name, value in fields.items()}
    return "/#/metric?" + urlencode(query | {"x_axis": "step", "workflowType": "machine_learning"})


def serve(database: Path, listener: socket.socket, pages: Mapping[str, str], ready: Callable[[], None]) -> None:
    """Serve until SIGINT or SIGTERM. It changes the working folder.

    /compare/NAME leads to `pages[NAME]`, whose own address is too long for a terminal.
    """
    artifacts = artifact_location(database)
    os.chdir(database.parent)
    _quieten_mlflow()
    app = web_app(_relative_uri(database), artifacts)

    import uvicorn
    from starlette.requests import Request
    from starlette.responses import HTMLResponse
    from starlette.routing import Route

    def forward(request: Request) -> HTMLResponse:
        return HTMLResponse(_FORWARD.format(json.dumps(pages.get(request.path_params["name"], "/"))))

    app.router.routes.insert(0, Route("/compare/{name}", forward))

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            ready()

    # MLflow's start-up hook only tidies up after its assistant, and asks Docker to do so.
    Server(uvicorn.Config(app, lifespan="off", log_level="error", timeout_graceful_shutdown=2)).run([listener])


def _relative_uri(database: Path) -> str:
    """Seen from the database's folder, which spares that folder's name from URL parsing."""
    return f"sqlite:///{quote(database.name)}"


def _quieten_mlflow() -> None:
    """Call it before MLflow is imported."""
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    os.environ.update(QUIET, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false", MLFLOW_ENABLE_AI_GATEWAY="false")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
