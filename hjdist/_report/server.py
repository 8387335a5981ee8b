"""A light MLflow server on loopback. It runs in this process, so nothing can outlive it."""

import json
import logging
import os
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote, urlencode

from hjdist._errors import HjdistError
from hjdist._report.tracking_database import Family, artifact_location
from hjdist._report.tracking_store import QUIET

HOST = "127.0.0.1"
DEFAULT_PORT = 5000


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


def curves_link(address: str, family: Family) -> str:
    metric = family.main_metric
    return _link(address, "metric", family, metric=metric, plot_metric_keys=[metric]) + "&x_axis=step"


def table_link(address: str, family: Family) -> str:
    return _link(address, "compare-runs", family)


def _link(address: str, page: str, family: Family, **more: str | Sequence[str]) -> str:
    fields = {"runs": family.children, "experiments": [family.experiment], **more}
    return f"{address}/#/{page}?" + urlencode(
        {key: json.dumps(value, separators=(",", ":")) for key, value in fields.items()}
    )


def serve(database: Path, listener: socket.socket, ready: Callable[[], None]) -> None:
    """Serve until SIGINT or SIGTERM. It takes over the process's environment and working folder."""
    location, uri = artifact_location(database), f"sqlite:///{quote(database.name)}"
    os.chdir(database.parent)  # a relative URI spares the folder's name from URL parsing
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    os.environ.update(QUIET, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    logging.disable(logging.WARNING)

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

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            ready()

    Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2)).run([listener])
