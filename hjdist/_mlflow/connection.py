"""Opening a store and its experiment, and saying why that failed."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hjdist._mlflow.mlflow_internals import MOVABLE_TAG, Schema, is_made_by_hjdist, make_blank, read_schema, relocate
from hjdist._mlflow.uri import BY_ID, EXPERIMENT_ID, EXPERIMENT_NAME, TrackingStore, artifact_location
from hjdist._report.text import printable
from hjdist._util.errors import HjdistError
from hjdist._util.files import copy_file

ARTIFACT_ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
SERVED_ARTIFACTS = "mlflow-artifacts:"  # kept by whichever server is put before the database
_DRIVERS = {"psycopg": "psycopg[binary]", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}
_NOT_RETRIED = ("create_experiment", "create_run", "delete_tag")  # by MLflow, since they may have taken effect


class MayHaveActed(Exception):
    """A server failed on a request that cannot simply be sent again. The step that made it can be done again."""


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
    """Open an SQLite file inside `turn_at`. Its folder becomes the working one, which spares that name URL parsing."""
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
    """A file that takes the database's name once the block has ended well. A half-migrated one can never be opened."""
    draft = database.with_name(f".{database.name}.new")
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    yield draft
    draft.replace(database)


def _create(database: Path) -> None:
    """MLflow makes the tables by replaying all its migrations, so the user's cache keeps a blank database to copy."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    blank = cache / "hjdist" / f"blank-mlflow-{metadata.version('mlflow')}.db"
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
    """Its id. One that is given by name is made if the store lacks it."""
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
    """A shared database has no place of its own for files. The first release chose its first user's folder of runs."""
    if not store.is_shared_database:
        return True
    place = run_artifacts.rsplit("/", 2)[0]
    is_anothers = place.startswith("file:") and place.endswith("/mlartifacts") and place != artifact_location(folder)
    is_named = place.removeprefix("file://") == os.environ.get(ARTIFACT_ROOT, "").removeprefix("file://").rstrip("/")
    return not place.startswith(SERVED_ARTIFACTS) and (is_named or not is_anothers)


def in_one_line(error: BaseException | str, store: TrackingStore | None) -> str:
    """The error's own words, without the URI's secrets. An unforeseen one is named by its type too."""
    words = str(error) if isinstance(error, str | HjdistError | OSError) else f"{type(error).__name__}: {error}"
    return printable(" ".join((store.scrubbed(words) if store else words).split()), 400).rstrip(".: ")


def cause_of(error: BaseException) -> str:
    """The innermost cause says it best, such as "Connection refused". Python's own errors are named by type too."""
    while not isinstance(error, HjdistError) and (deeper := error.__cause__ or error.__context__):
        error = deeper
    words = str(getattr(error, "strerror", None) or error)
    if isinstance(error, OSError) and error.filename:
        return f"{words}: {error.filename}"
    is_plain = type(error).__module__ == "builtins" and not isinstance(error, OSError)
    return f"{type(error).__name__}: {words}" if is_plain or not words else words
