"""Every use of MLflow's private names and of its database's schema. Its public API can do neither of these two jobs."""

import os
import pkgutil
import sqlite3
from contextlib import closing
from importlib import metadata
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


def relocate(database: Path, artifacts: str) -> None:
    """Point the experiments that have MOVABLE_TAG, and their runs, at `artifacts`. Call it inside `turn_at`.

    MLflow stores absolute paths and has no call that changes them. Logging the runs anew would lose users' notes.
    """
    if not database.is_file() or not database.stat().st_size:
        return
    try:
        with closing(sqlite3.connect(database.absolute(), timeout=3)) as connection, connection:
            _check_schema(connection)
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
    except sqlite3.Error as error:
        raise HjdistError(str(error)) from error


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


def _check_schema(connection: sqlite3.Connection) -> None:
    for table, columns in _COLUMNS.items():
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
