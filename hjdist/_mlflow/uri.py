"""Where MLflow keeps runs: reading a tracking URI without importing MLflow."""

import os
import re
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from hjdist._report.text import printable
from hjdist._util.errors import HjdistError

DATABASE = "mlflow.db"
_ARTIFACTS = "mlartifacts"
QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
EXPERIMENT_NAME = "MLFLOW_EXPERIMENT_NAME"
EXPERIMENT_ID = "MLFLOW_EXPERIMENT_ID"
BY_ID = f"{EXPERIMENT_ID}="
_DATABASES = ("postgresql", "mysql", "mssql")
_NETWORKED = ("http", "https", *_DATABASES)
_REMEDY = "Use sqlite:///PATH/mlflow.db, a server's http:// address, or none."


@dataclass(frozen=True)
class TrackingStore:
    uri: str = field(repr=False)
    database: Path | None = None  # set for SQLite

    def __str__(self) -> str:
        return str(self.database) if self.database else without_credentials(self.uri)

    @property
    def is_shared_database(self) -> bool:
        """A database on the network, with no MLflow server before it."""
        return self.uri.startswith(_DATABASES)

    def scrubbed(self, message: str) -> str:
        """Another library's message, without the secrets of the URI."""
        if self.database:
            return message
        parts = urlsplit(self.uri)
        message = re.sub(r"://\S*@", "://", message.replace(self.uri, str(self)))
        for secret in filter(None, [parts.password, parts.username, *(value for _, value in parse_qsl(parts.query))]):
            for spelling in (secret, unquote(secret), quote(secret, safe="")):
                message = message.replace(spelling, "***")
        return message


def without_credentials(uri: str) -> str:
    scheme, separator, rest = uri.partition("://")
    address = rest if separator else uri
    return printable((scheme + separator if separator else "") + re.split(r"[?#;]", address.rpartition("@")[2])[0])


def sqlite_store(database: Path) -> TrackingStore:
    return TrackingStore(f"sqlite:///{database}", database)


def chosen_experiment(store: TrackingStore) -> str:
    """The experiment's name, or BY_ID and its id."""
    if name := os.environ.get(EXPERIMENT_NAME):
        return name
    if number := os.environ.get(EXPERIMENT_ID):
        return BY_ID + number
    # Databricks takes only a path in the workspace, and every workspace has this folder.
    return "/Shared/hjdist" if store.uri.startswith("databricks") else "hjdist"


def artifact_location(database: Path) -> str:
    return (database.resolve().parent / _ARTIFACTS).as_uri()


def runs_folder(folder: Path) -> Path:
    """The folder that holds this run, also where the run is called `.`."""
    return folder.resolve().parent if folder.name in ("", "..") else folder.parent


def find_store(uri: str | None, folder: Path) -> TrackingStore | None:
    """The store for the run in `folder`, or None where tracking is off."""
    uri = (uri or os.environ.get("MLFLOW_TRACKING_URI", "")).strip()
    if not uri:
        return sqlite_store(runs_folder(folder) / DATABASE)
    if uri.lower() == "none":
        return None
    scheme = uri.partition("://")[0].partition("+")[0] if "://" in uri else ""
    if scheme == "sqlite":
        return sqlite_store(_database(uri))
    if scheme in _NETWORKED:
        _check_address(uri)
    elif "databricks" not in (uri, scheme) and not metadata.entry_points(
        group="mlflow.tracking_store", name=scheme or ":"
    ):
        cause = "names no server or database, and MLflow's file store is retired"
        cause = cause if scheme in ("", "file") else "has a scheme that MLflow does not know"
        raise HjdistError(f"the tracking URI '{without_credentials(uri)}' {cause}. {_REMEDY}")
    return TrackingStore(uri)


def _database(uri: str) -> Path:
    rest = uri.partition("://")[2]
    name = unquote(rest[1:].partition("?")[0])
    if not rest.startswith("/") or name in ("", ":memory:") or Path(name).is_dir():
        raise HjdistError(
            f"the tracking URI '{without_credentials(uri)}' names no file. "
            "Write sqlite:///relative/mlflow.db or sqlite:////absolute/mlflow.db."
        )
    return Path(name).expanduser()


def _check_address(uri: str) -> None:
    try:
        parts = urlsplit(uri)
        valid = parts.port != 0 and "@" not in parts.path + parts.fragment
        # A database may be reached through a socket, and then has no host.
        valid &= not parts.scheme.startswith("http") or (bool(parts.hostname) and "@" not in parts.query)
    except ValueError:
        valid = False
    if not valid:
        raise HjdistError(
            f"the tracking URI '{without_credentials(uri)}' has no valid host and port. "
            "Write it as in http://host:5000, and percent-encode any / ? or # in a password."
        )
