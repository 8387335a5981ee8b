"""Finding the store that a tracking URI names, opening it, and saying why that failed. Only opening imports MLflow."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from hjdist._engine.environment import changed_environment
from hjdist._mlflow.mlflow_internals import MOVABLE_TAG, Schema, is_made_by_hjdist, make_blank, read_schema, relocate
from hjdist._util.errors import HjdistError
from hjdist._util.files import copy_file, move
from hjdist._util.outputs import cache_folder
from hjdist._util.printing import printable
from hjdist._util.redaction import public_address, without_secrets_of

DATABASE = "mlflow.db"
_ARTIFACTS = "mlartifacts"
QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
EXPERIMENT_NAME = "MLFLOW_EXPERIMENT_NAME"
EXPERIMENT_ID = "MLFLOW_EXPERIMENT_ID"
BY_ID = f"{EXPERIMENT_ID}="
_DATABASES = ("postgresql", "mysql", "mssql")
_NETWORKED = ("http", "https", *_DATABASES)
_REMEDY = "Use sqlite:///PATH/mlflow.db, a server's http:// address, or none."
ARTIFACT_ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
SERVED_ARTIFACTS = "mlflow-artifacts:"  # kept by whichever server is put before the database
_DRIVERS = {"psycopg": "psycopg[binary]", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}
_NOT_RETRIED = ("create_experiment", "create_run", "delete_tag")  # by MLflow, since they may have taken effect


@dataclass(frozen=True)
class TrackingStore:
    """A place where MLflow keeps runs: an SQLite file, a database on the network or a server."""

    uri: str = field(repr=False)
    database: Path | None = None  # set for SQLite

    def __str__(self) -> str:
        return str(self.database) if self.database else without_credentials(self.uri)

    @property
    def is_shared_database(self) -> bool:
        """Whether it is a database on the network, with no MLflow server before it."""
        return self.uri.startswith(_DATABASES)

    def scrubbed(self, message: str) -> str:
        """Another library's message, without the secrets of the URI."""
        return message if self.database else without_secrets_of(self.uri, message)


def without_credentials(uri: str) -> str:
    return printable(public_address(uri))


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


class MayHaveActed(Exception):
    """A server failed on a request that may have taken effect. Repeat the whole step, and not the request."""


class UnusableStore(HjdistError):
    """The store cannot take the run until someone changes it, so trying again is of no use."""


class Client:
    """An MlflowClient that tells when each call begins and ends, so that a stall can be told from a long job."""

    def __init__(self, uri: str, calling: Callable[[bool], None]) -> None:
        from mlflow import MlflowClient

        self._calling = calling
        self._is_server = uri.startswith("http")
        self._client = self._watched(MlflowClient, uri)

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


def open_store(
    store: TrackingStore, say: Callable[[str], None] = print, calling: Callable[[bool], None] = lambda _: None
) -> Client:
    """Connect to a store, after checking its schema. For an SQLite file, call it inside `turn_at`.

    The file's folder becomes the working one, so that the folder's name is never parsed as part of a URL.
    """
    if store.database:
        database = store.database.absolute()
        os.chdir(database.parent)
        _prepare_file(database, say)
        return Client(relative_uri(database), calling)
    try:
        if store.is_shared_database:
            calling(True)
            _check_schema(read_schema(store.uri))
        return Client(store.uri, calling)
    except ModuleNotFoundError as error:
        package = _DRIVERS.get(str(error.name), error.name)
        raise UnusableStore(f"its driver {error.name} is not installed: pip install '{package}'") from None
    finally:
        calling(False)


def _prepare_file(database: Path, say: Callable[[str], None]) -> None:
    """Make the file, or check that the installed MLflow can use it. Only a file that hjdist made is ever upgraded."""
    if not database.exists() or not database.stat().st_size:
        _create(database)
        return
    schema = read_schema(relative_uri(database))
    if schema.is_older and is_made_by_hjdist(database):
        backup = database.with_name(f"{database.name}.{schema.revision}.bak")
        _upgrade(database, backup)
        say(f"MLflow: upgraded {database} to MLflow {metadata.version('mlflow')}. The old file is kept as {backup}.")
    else:
        _check_schema(schema)
    if not schema.is_empty:
        relocate(database, artifact_location(database))


def _check_schema(schema: Schema) -> None:
    if schema.is_empty or schema.is_current:
        return
    installed = metadata.version("mlflow")
    if schema.revision is None:
        cause = "it holds tables that MLflow did not make"
        remedy = "Name an MLflow database, or an empty one"
    elif schema.is_older:
        cause = f"its tables are those of an MLflow older than this one, {installed}"
        remedy = (
            "Log to its server's http:// address, install the MLflow that made it, "
            "or back it up and run `mlflow db upgrade URI`, after which the older MLflow cannot read it"
        )
    else:
        cause = f"its tables are those of an MLflow newer than this one, {installed}"
        remedy = "Log to its server's http:// address, or install the MLflow that made it"
    raise UnusableStore(f"{cause}, so it was left as it is. {remedy}")


def relative_uri(database: Path) -> str:
    return f"sqlite:///{quote(database.name)}"


@contextmanager
def _draft_of(database: Path) -> Iterator[Path]:
    """A draft that replaces the database once the block has ended well, so that none is ever half migrated."""
    draft = database.with_name(f".{database.name}.new")
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    with changed_environment({"MLFLOW_SQLALCHEMYSTORE_POOLCLASS": "NullPool"}):  # or MLflow would keep it open
        yield draft
    move(draft, database)


def _create(database: Path) -> None:
    """Create a database by copying a blank one from the user's cache, since MLflow would replay all its migrations."""
    blank = cache_folder() / f"blank-mlflow-{metadata.version('mlflow')}.db"
    with _draft_of(database) as draft:
        with suppress(HjdistError):
            copy_file(blank, draft)
            make_blank(draft)  # which refuses a damaged copy
            return
        draft.unlink(missing_ok=True)
        Client(relative_uri(draft), lambda _: None).search_experiments()
        make_blank(draft)
        with suppress(HjdistError):
            copy_file(draft, blank)


def _upgrade(database: Path, backup: Path) -> None:
    """Run `mlflow db upgrade` on a copy."""
    from mlflow.db import commands

    copy_file(database, backup)
    with _draft_of(database) as draft:
        copy_file(database, draft)
        commands.main(["upgrade", relative_uri(draft)], standalone_mode=False)
        shutil.copymode(database, draft)


def find_experiment_in(client: Client, experiment: str) -> Any:
    """MLflow's entity for what `chosen_experiment` gave, or None."""
    from mlflow.exceptions import MlflowException

    if not experiment.startswith(BY_ID):
        return client.get_experiment_by_name(experiment)
    try:
        return client.get_experiment(experiment.removeprefix(BY_ID))
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        return None


def open_experiment(client: Client, store: TrackingStore, experiment: str, say: Callable[[str], None]) -> str:
    """The id of the experiment. One that is given by name is made if the store lacks it."""
    found = find_experiment_in(client, experiment)
    if found is None and experiment.startswith(BY_ID):
        raise UnusableStore(f"it has no experiment with {experiment}. Correct that variable, or unset it")
    if found is None:
        _create_experiment(client, store, experiment)
        found = client.get_experiment_by_name(experiment)
    if found.lifecycle_stage != "active":
        raise UnusableStore(
            f"its experiment '{found.name}' is deleted; restore it, or name another in {EXPERIMENT_NAME}"
        )
    if os.environ.get(EXPERIMENT_ID, "") not in ("", found.experiment_id):
        say(f"MLflow: {EXPERIMENT_ID} has no effect, since {EXPERIMENT_NAME} names another experiment.")
    return str(found.experiment_id)


def _create_experiment(client: Client, store: TrackingStore, name: str) -> None:
    from mlflow.exceptions import MlflowException

    tags = {"mlflow.experimentKind": "custom_model_development"}
    location = None  # a server chooses its own
    if store.database:
        tags[MOVABLE_TAG] = "true"
        location = artifact_location(store.database)
    elif store.is_shared_database:
        location = os.environ.get(ARTIFACT_ROOT) or f"{SERVED_ARTIFACTS}/{quote(name, safe='')}"
    try:
        client.create_experiment(name, location, tags)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another sweep was quicker
            raise


def can_take_artifacts(store: TrackingStore, run_artifacts: str, folder: Path) -> bool:
    """Whether this user can put files at a run's artifact location.

    A shared database has no place of its own for files, and an experiment in it may name another user's folder of runs.
    """
    if not store.is_shared_database:
        return True
    place = run_artifacts.rsplit("/", 2)[0]
    is_anothers = place.startswith("file:") and place.endswith("/mlartifacts") and place != artifact_location(folder)
    is_named = place.removeprefix("file://") == os.environ.get(ARTIFACT_ROOT, "").removeprefix("file://").rstrip("/")
    return not place.startswith(SERVED_ARTIFACTS) and (is_named or not is_anothers)


def in_one_line(error: BaseException | str, store: TrackingStore | None) -> str:
    """An error's message on one line, without the URI's secrets. An unforeseen error is named by its type too."""
    words = str(error) if isinstance(error, str | HjdistError | OSError) else f"{type(error).__name__}: {error}"
    return printable(" ".join((store.scrubbed(words) if store else words).split()), 400).rstrip(".: ")


def cause_of(error: BaseException) -> str:
    """The message of an error's innermost cause, such as "Connection refused". Python's own are named by type too."""
    while not isinstance(error, HjdistError) and (deeper := error.__cause__ or error.__context__):
        error = deeper
    words = str(getattr(error, "strerror", None) or error)
    if isinstance(error, OSError) and error.filename:
        return f"{words}: {error.filename}"
    is_plain = type(error).__module__ == "builtins" and not isinstance(error, OSError)
    return f"{type(error).__name__}: {words}" if is_plain or not words else words
