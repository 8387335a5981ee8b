"""Every use of MLflow's private names, schema and browser storage. Its public API can do none of these jobs."""

import json
import os
import pkgutil
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._util.errors import HjdistError

TESTED_VERSION = "3.18"
MOVABLE_TAG = "hjdist.artifacts_beside_database"
_AT_ONCE_MS = 600_000  # from the making of a database to its first experiment, for which figures may be drawn
_SECTION = "hjdist"
# It keeps MLflow in its layout for runs, and its chat panel shut. Charts that the user has made stay.
_BROWSER_SCRIPT = """
localStorage.setItem("mlflow.workflowType_v1", '"machine_learning"');
localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
const stored = key => JSON.parse(localStorage.getItem(key) ?? "{}");
if (wanted.key) {
  const old = stored(wanted.key), ours = wanted.sections[0].uuid;
  const others = (old.compareRunSections ?? wanted.sections).filter(section => section.uuid != ours);
  localStorage.setItem(wanted.key, JSON.stringify({
    ...old,
    compareRunSections: [wanted.sections[0], ...others],
    compareRunCharts: [...wanted.cards, ...(old.compareRunCharts ?? []).filter(card => card.metricSectionId != ours)],
    isAccordionReordered: true,
    runsHiddenMode: "CUSTOM",
    runsHidden: Object.keys(wanted.visible).filter(run => !wanted.visible[run]),
    runsVisibilityMap: wanted.visible,
  }));
  localStorage.setItem("experimentRunColors", JSON.stringify({...stored("experimentRunColors"), ...wanted.colours}));
}
"""


class Schema(NamedTuple):
    """The state of a database's tables, compared with those of the installed MLflow."""

    is_empty: bool
    revision: str | None  # None where MLflow has not made the tables
    is_current: bool
    is_older: bool


def read_schema(uri: str) -> Schema:
    """Read a database's schema without MLflow's client, which migrates an older one as it opens it."""
    import sqlalchemy
    from alembic.runtime.migration import MigrationContext
    from alembic.script import ScriptDirectory

    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
        tables = set(sqlalchemy.inspect(connection).get_table_names()) - {"alembic_version"}
        revisions = MigrationContext.configure(connection).get_current_heads()
    revision = revisions[0] if revisions and {"experiments", "runs"} <= tables else None
    migrations = ScriptDirectory(str(resources.files("mlflow") / "store" / "db_migrations"))
    latest, *earlier = (migration.revision for migration in migrations.walk_revisions())
    return Schema(not tables, revision, revision == latest, revision in earlier)


def is_made_by_hjdist(database: Path) -> bool:
    """Whether the first experiment is hjdist's, and came with the file. A lab's file gets one later, if at all."""
    with suppress(HjdistError), _transaction(database) as connection:
        found = connection.execute(
            "SELECT 1 FROM experiments AS made, experiments AS first JOIN experiment_tags AS tag "
            "ON tag.experiment_id = first.experiment_id "
            "WHERE made.experiment_id = 0 AND first.experiment_id = 1 AND tag.key = ? "
            "AND first.creation_time - made.creation_time < ? "
            "AND made.artifact_location NOT LIKE 'mlflow-artifacts:%'",  # which a server gives it
            (MOVABLE_TAG, _AT_ONCE_MS),
        )
        return found.fetchone() is not None
    return False


def relocate(database: Path, artifacts: str) -> None:
    """Point the experiments that have MOVABLE_TAG, and their runs, at `artifacts`. Call it inside `turn_at`.

    MLflow stores absolute paths and has no call that changes them. Logging the runs anew would lose users' notes.
    """
    with _transaction(database) as connection:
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
    with _transaction(database) as connection:
        for table, doomed in keys.items():
            statement = f"DELETE FROM {table} WHERE run_uuid = ? AND key = ?"
            connection.executemany(statement, [(run_id, key) for key in doomed])


def make_blank(database: Path) -> None:
    """Drop a new database's default experiment, which names its folder. MLflow makes another wherever it is opened."""
    with _transaction(database) as connection:
        connection.execute("DELETE FROM experiments")


def delete_artifact(uri: str, run_artifacts: str, path: str) -> None:
    repository = _find("mlflow.store.artifact.artifact_repository_registry:get_artifact_repository")
    repository(run_artifacts, tracking_uri=uri).delete_artifacts(path)


def web_app(uri: str, artifacts: str) -> Any:
    """MLflow's server as a Starlette application, to be run in this process.

    `mlflow server` takes neither an open socket nor a route of ours, and its worker outlives a parent that is killed.
    """
    settings = {"BACKEND_STORE_URI": uri, "REGISTRY_STORE_URI": uri, "ARTIFACT_ROOT": artifacts}
    os.environ.update({_find(f"mlflow.server:{name}_ENV_VAR"): value for name, value in settings.items()})
    open_stores = _find("mlflow.server.handlers:initialize_backend_stores")
    try:
        open_stores(uri, uri, artifacts)
    except Exception as error:
        raise HjdistError(
            f"MLflow cannot open {uri}: {error} Move it aside, and `hjdist ui` logs the runs anew."
        ) from error
    return _find("mlflow.server.fastapi_app:app")


def chart_card(metric: str, x: str = "") -> dict[str, Any]:
    """A chart of a metric against the metric `x`, or without one a bar for each run."""
    card = {"type": "BAR", "metricKey": metric, "selectedMetricKeys": [metric]}
    line = {"type": "LINE", "xAxisKey": "metric", "selectedXAxisMetricKey": x, "useGlobalXaxisKey": False}
    line |= {"yAxisKey": "metric", "lineSmoothness": 0, "useGlobalLineSmoothing": False, "displayPoints": True}
    return card | line if x else card


def difference_card() -> dict[str, Any]:
    """A table of the parameters in which the runs differ."""
    title = "Settings that differ"
    return {"type": "DIFFERENCE", "compareGroups": ["Parameters"], "showDifferencesOnly": True, "chartName": title}


def browser_script(
    experiment: str = "",
    cards: Sequence[dict[str, Any]] = (),
    visible: Mapping[str, bool] | None = None,
    colours: Mapping[str, str] | None = None,
) -> str:
    """JavaScript that puts these cards first in an experiment's chart view, with the runs' visibility and colours."""
    height = 520 if len(cards) == 1 else 330
    shared = {"metricSectionId": _SECTION, "isGenerated": False, "deleted": False, "runsCountToCompare": 1000}
    wanted = {
        "key": experiment and f'MLflowLocalStorage-1.1-ExperimentPage-["{experiment}"]-ReactComponentState',
        "sections": [
            {"uuid": _SECTION, "name": "Main figure", "display": True, "columns": 1, "cardHeight": height},
            {"uuid": "model-metrics", "name": "Model metrics", "display": False},
        ],
        "cards": [card | shared | {"uuid": f"{_SECTION}-{index}"} for index, card in enumerate(cards)],
        "visible": visible,
        "colours": colours,
    }
    return "const wanted = " + json.dumps(wanted).replace("<", "\\u003c") + ";" + _BROWSER_SCRIPT


@contextmanager
def _transaction(database: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(database.absolute(), timeout=20)) as connection, connection:
            yield connection
    except sqlite3.Error as error:
        raise HjdistError(str(error)) from error


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise HjdistError(
            f"hjdist needs {name}, which MLflow {metadata.version('mlflow')} does not give ({error}). "
            f"Install the tested version: pip install 'mlflow=={TESTED_VERSION}.*'"
        ) from error
