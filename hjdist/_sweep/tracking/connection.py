"""Opening a store and its experiment, and saying why that failed."""

import os
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hjdist._base.errors import HjdistError
from hjdist._base.files import copy_file
from hjdist._sweep.tracking.mlflow_internals import MOVABLE_TAG, make_blank, relocate
from hjdist._sweep.tracking.uri import TrackingStore, artifact_location

ARTIFACT_ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
RETRIES = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
SERVED_ARTIFACTS = "mlflow-artifacts:"  # kept by whichever server is put before the database
_DRIVERS = {"psycopg": "psycopg[binary]", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}
_NOT_RETRIED = ("create_experiment", "create_run", "delete_tag")  # by MLflow, since they may have taken effect


class MayHaveActed(Exception):
    """A server failed on a request that cannot simply be sent again. The step that made it can be done again."""


class Client:
    """An MlflowClient that tells when each call begins and ends, so that a stall can be told from a long job."""

    def __init__(self, uri: str, calling: Callable[[bool], None]) -> None:
        from mlflow import MlflowClient

        self._calling, self._is_server = calling, uri.startswith("http")
        try:
            self._client = self._watched(MlflowClient, uri)
        except ModuleNotFoundError as error:
            package = _DRIVERS.get(str(error.name), error.name)
            raise HjdistError(f"its driver {error.name} is not installed: pip install '{package}'") from None

    def __getattr__(self, name: str) -> Any:
        return lambda *args, **options: self._watched(getattr(self._client, name), *args, **options)

    def _watched(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        from mlflow.exceptions import MlflowException

        self._calling(True)
        try:
            return function(*args, **options)
        except MlflowException as error:
            if self._is_server and function.__name__ in _NOT_RETRIED and error.get_http_status_code() >= 500:
                raise MayHaveActed from error
            raise
        finally:
            self._calling(False)


def open_store(store: TrackingStore, calling: Callable[[bool], None] = lambda _: None) -> Client:
    """Open an SQLite file inside `turn_at`. Its folder becomes the working one, which spares that name URL parsing."""
    if not store.database:
        return Client(store.uri, calling)
    database = store.database.absolute()
    os.chdir(database.parent)
    if not database.exists():
        _create(database)
    relocate(database, artifact_location(database))
    return Client(relative_uri(database), calling)


def relative_uri(database: Path) -> str:
    return f"sqlite:///{quote(database.name)}"


def _create(database: Path) -> None:
    """A new database gets its name only once it has all its tables, since a half-made one can never be opened.

    MLflow makes those by replaying all its migrations, so the user's cache keeps a blank database to copy.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    blank = cache / "hjdist" / f"blank-mlflow-{metadata.version('mlflow')}.db"
    draft = database.with_name(f".{database.name}.new")
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    try:
        copy_file(blank, draft)
        make_blank(draft)  # which refuses a damaged copy
    except HjdistError:
        draft.unlink(missing_ok=True)
        Client(relative_uri(draft), lambda _: None).search_experiments()
        make_blank(draft)
        with suppress(HjdistError):
            copy_file(draft, blank)
    draft.replace(database)


def open_experiment(client: Client, store: TrackingStore, name: str) -> str:
    """Its id. It is made if the store lacks it."""
    from mlflow.exceptions import MlflowException

    if (experiment := client.get_experiment_by_name(name)) is None:
        tags, location = {"mlflow.experimentKind": "custom_model_development"}, None  # a server chooses its own
        if store.database:
            tags[MOVABLE_TAG], location = "true", artifact_location(store.database)
        elif store.is_shared_database:
            location = os.environ.get(ARTIFACT_ROOT) or f"{SERVED_ARTIFACTS}/{quote(name, safe='')}"
        try:
            client.create_experiment(name, location, tags)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another sweep was quicker
                raise
        experiment = client.get_experiment_by_name(name)
    if experiment.lifecycle_stage != "active":
        raise HjdistError(f"its experiment '{name}' is deleted; restore it, or name another in MLFLOW_EXPERIMENT_NAME")
    return str(experiment.experiment_id)


def can_take_artifacts(store: TrackingStore, run_artifacts: str, folder: Path) -> bool:
    """A shared database has no place of its own for files. The first release chose its first user's folder of runs."""
    if not store.is_shared_database:
        return True
    place = run_artifacts.rsplit("/", 2)[0]
    is_anothers = place.startswith("file:") and place.endswith("/mlartifacts") and place != artifact_location(folder)
    is_named = place.removeprefix("file://") == os.environ.get(ARTIFACT_ROOT, "").removeprefix("file://").rstrip("/")
    return not place.startswith(SERVED_ARTIFACTS) and (is_named or not is_anothers)


def cause_of(error: BaseException) -> str:
    """The innermost cause says it best, such as "Connection refused". Python's own errors are named by type too."""
    while not isinstance(error, HjdistError) and (deeper := error.__cause__ or error.__context__):
        error = deeper
    words = str(getattr(error, "strerror", None) or error)
    if isinstance(error, OSError) and error.filename:
        return f"{words}: {error.filename}"
    is_plain = type(error).__module__ == "builtins" and not isinstance(error, OSError)
    return f"{type(error).__name__}: {words}" if is_plain or not words else words
