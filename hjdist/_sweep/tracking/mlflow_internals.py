"""Every use of MLflow's private names and of its database's schema. Its public API can do none of these jobs."""

import os
import pkgutil
import sqlite3
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import import_module, machinery, metadata, util
from pathlib import Path
from typing import Any

from hjdist._base.errors import HjdistError

TESTED_VERSION = "3.18"
MOVABLE_TAG = "hjdist.artifacts_beside_database"
_COLUMNS = {
    "experiments": ("experiment_id", "artifact_location"),
    "experiment_tags": ("experiment_id", "key"),
    "runs": ("experiment_id", "run_uuid", "artifact_uri"),
}
_VALUE_COLUMNS = dict.fromkeys(("params", "metrics", "latest_metrics", "tags"), ("run_uuid", "key"))
# These packages import all of MLflow's tools for language models, of which its stores need a few names.
_HOLLOW = ("genai", "genai.judges", "genai.scorers", "gateway")


def relocate(database: Path, artifacts: str) -> None:
    """Point the experiments that have MOVABLE_TAG, and their runs, at `artifacts`. Call it inside `turn_at`.

    MLflow stores absolute paths and has no call that changes them. Logging the runs anew would lose users' notes.
    """
    if not database.is_file() or not database.stat().st_size:
        return
    with _transaction(database, _COLUMNS) as connection:
        moved = connection.execute(
            "SELECT experiment_id FROM experiments JOIN experiment_tags USING (experiment_id) "
            "WHERE key = ? AND artifact_location != ?",
            (MOVABLE_TAG, artifacts),
        ).fetchall()
        for (experiment,) in moved:
            for statement in (
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' WHERE experiment_id = ?",
            ):
                connection.execute(statement, (artifacts, experiment))


def erase(database: Path, run_id: str, params: list[str], metrics: list[str], tags: list[str]) -> None:
    """Take these keys out of a run, so that it can get new values and stay the same run. Call it inside `turn_at`."""
    keys = {"params": params, "metrics": metrics, "latest_metrics": metrics, "tags": tags}
    with _transaction(database, _VALUE_COLUMNS) as connection:
        for table, doomed in keys.items():
            statement = f"DELETE FROM {table} WHERE run_uuid = ? AND key = ?"
            connection.executemany(statement, [(run_id, key) for key in doomed])


def make_blank(database: Path) -> None:
    """Drop a new database's default experiment, which names its folder. MLflow makes another wherever it is opened."""
    with _transaction(database, _COLUMNS) as connection:
        connection.execute("DELETE FROM experiments")


def delete_artifact(uri: str, run_artifacts: str, path: str) -> None:
    repository = _find("mlflow.store.artifact.artifact_repository_registry:get_artifact_repository")
    repository(run_artifacts, tracking_uri=uri).delete_artifacts(path)


def import_lightly(*, with_sql: bool) -> None:
    """Import MLflow for logging runs alone, in a process that does nothing else with it.

    It works without pandas and SciPy, as its skinny edition must, and so does PyArrow without pandas.
    """
    spec = util.find_spec("mlflow")
    assert spec and spec.origin
    hidden = [name for name in ("pandas", "scipy") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    for name in _HOLLOW:
        package = machinery.ModuleSpec(f"mlflow.{name}", None, is_package=True)
        package.submodule_search_locations = [str(Path(spec.origin).parent.joinpath(*name.split(".")))]
        sys.modules[package.name] = util.module_from_spec(package)
    try:
        import_module("mlflow.store.tracking.sqlalchemy_store" if with_sql else "mlflow")
    finally:
        for name in hidden:
            del sys.modules[name]
    sys.meta_path.insert(0, _WithoutPandas())  # PyArrow's compiled code would take the None above for the module


class _WithoutPandas:
    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the logger does without pandas", name=name)


def web_app(uri: str, artifacts: str) -> Any:
    """MLflow's server as a Starlette application, to be run in this process.

    `mlflow server` takes neither an open socket nor a route of ours, and its worker outlives a parent that is killed.
    """
    settings = {"BACKEND_STORE_URI": uri, "REGISTRY_STORE_URI": uri, "ARTIFACT_ROOT": artifacts}
    os.environ.update({_find(f"mlflow.server.constants:{name}_ENV_VAR"): value for name, value in settings.items()})
    open_stores = _find("mlflow.server.handlers:initialize_backend_stores")
    try:
        open_stores(uri, uri, artifacts)
    except Exception as error:
        raise HjdistError(
            f"MLflow cannot open {uri}: {error} Move it aside, and `hjdist ui` logs the runs anew."
        ) from error
    return _find("mlflow.server.fastapi_app:app")


@contextmanager
def _transaction(database: Path, needed: Mapping[str, tuple[str, ...]]) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(database.absolute(), timeout=20)) as connection, connection:
            _check_schema(connection, needed)
            yield connection
    except sqlite3.Error as error:
        raise HjdistError(str(error)) from error


def _check_schema(connection: sqlite3.Connection, needed: Mapping[str, tuple[str, ...]]) -> None:
    for table, columns in needed.items():
        found = {name for (name,) in connection.execute("SELECT name FROM pragma_table_info(?)", (table,))}
        if missing := [f"{table}.{column}" for column in columns if column not in found]:
            raise HjdistError(
                f"it lacks {', '.join(missing)}, so it is not a database of MLflow {TESTED_VERSION}, the tested version"
            )


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise HjdistError(
            f"hjdist needs {name}, which MLflow {metadata.version('mlflow')} does not give ({error}). "
            f"Install the tested version: pip install 'mlflow=={TESTED_VERSION}.*'"
        ) from error
