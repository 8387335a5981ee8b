"""A light MLflow server on loopback. It runs in this process, so nothing can outlive it."""

import json
import logging
import os
import socket
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from urllib.parse import quote, urlencode

from hjdist._base.errors import HjdistError
from hjdist._sweep.tracking.database import Family, artifact_location
from hjdist._sweep.tracking.uri import QUIET

HOST = "127.0.0.1"
DEFAULT_PORT = 5000
# On a first visit MLflow would open its chat panel over the chart.
_FORWARD = """<!DOCTYPE html><title>hjdist</title><script>
try {{ localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true") }}
finally {{ location.replace({}) }}
</script>"""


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
    """Serve until SIGINT or SIGTERM. It takes over the process's environment and working folder.

    /compare/NAME leads to `pages[NAME]`, whose own address is too long for a terminal.
    """
    location, uri = artifact_location(database), f"sqlite:///{quote(database.name)}"
    os.chdir(database.parent)  # a relative URI spares the folder's name from URL parsing
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    os.environ.update(QUIET, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false", MLFLOW_ENABLE_AI_GATEWAY="false")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    import uvicorn
    from mlflow.server import constants, handlers

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = uri
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = location
    try:
        handlers.initialize_backend_stores(uri, uri, location)
    except Exception as error:
        raise HjdistError(
            f"MLflow cannot open {database}: {error} Move it aside, and `hjdist ui` logs the runs anew."
        ) from error
    from mlflow.server.fastapi_app import app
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
