"""What is done to the SQLite file directly, since MLflow takes seconds to import and cannot move a store."""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hjdist._base.errors import HjdistError
from hjdist._sweep.results.run import Results

ARTIFACTS = "mlartifacts"
MOVABLE_TAG = "hjdist.artifacts_beside_database"
_LONGEST_WAIT_S = 60


class Family(NamedTuple):
    experiment: str
    main_metric: str
    children: list[str]


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "hjdist"


def artifact_location(database: Path) -> str:
    return (database.resolve().parent / ARTIFACTS).as_uri()


@contextmanager
def turn_at(file: Path) -> Iterator[int]:
    """Wait until no other process writes to `file`. Yields the lock's descriptor."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.with_name(f".{file.name.lstrip('.')}.lock").open("a") as lock:
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise HjdistError(f"another process has been writing to it for over {_LONGEST_WAIT_S} s") from None
                time.sleep(0.1)
        yield lock.fileno()


def finished_family(database: Path, run: Results) -> Family | None:
    """The MLflow runs of this very summary, if the database holds all of them."""
    query = """
        SELECT runs.run_uuid, runs.experiment_id, runs.status, metric.value FROM runs
        JOIN experiments ON experiments.experiment_id = runs.experiment_id AND experiments.name = ?
        JOIN tags id ON id.run_uuid = runs.run_uuid AND id.key = 'hjdist.run_id' AND id.value = ?
        JOIN tags summary ON summary.run_uuid = runs.run_uuid AND summary.key = 'hjdist.summary' AND summary.value = ?
        LEFT JOIN tags metric ON metric.run_uuid = runs.run_uuid AND metric.key = 'hjdist.main_metric'
        WHERE runs.lifecycle_stage = 'active' ORDER BY runs.start_time
    """
    with suppress(sqlite3.Error), closing(_connect(database, "ro")) as connection:
        rows = connection.execute(query, (experiment_name(), run.record.run_id, run.record.summary)).fetchall()
        for _, experiment, status, metric in rows:
            if metric and status == "FINISHED":
                return Family(str(experiment), metric, [row[0] for row in rows if not row[3]])
    return None


def relocate(database: Path) -> None:
    """Point our experiments at the artifacts beside the database, wherever it was made. Call it inside `turn_at`."""
    if not database.is_file() or not database.stat().st_size:
        return
    here = artifact_location(database)
    with closing(_connect(database, "rw")) as connection, connection:
        moved = connection.execute(
            "SELECT experiment_id FROM experiments JOIN experiment_tags USING (experiment_id) "
            "WHERE key = ? AND artifact_location != ?",
            (MOVABLE_TAG, here),
        ).fetchall()
        for (experiment,) in moved:
            values = here, experiment
            connection.execute("UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", values)
            connection.execute(
                "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' WHERE experiment_id = ?", values
            )


def _connect(database: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{database.resolve().as_uri()}?mode={mode}", uri=True, timeout=3)
