"""What hjdist does with MLflow's tables, and where its private names are not those it was tested with."""

import sqlite3
import sys
from contextlib import closing
from types import ModuleType

import pytest

from hjdist._mlflow.mlflow_internals import MOVABLE_TAG, TESTED_VERSION, relocate, web_app
from hjdist._util.errors import HjdistError

SCHEMA = f"""
    CREATE TABLE experiments (experiment_id, artifact_location);
    CREATE TABLE experiment_tags (experiment_id, key);
    CREATE TABLE runs (experiment_id, run_uuid, artifact_uri);
    INSERT INTO experiments VALUES (1, 'file:///head'), (2, 's3://theirs');
    INSERT INTO experiment_tags VALUES (1, '{MOVABLE_TAG}'), (2, 'other');
    INSERT INTO runs VALUES (1, 'a', 'file:///head/a/artifacts'), (2, 'b', 's3://theirs/b');
"""


def database_with(folder, script):
    with closing(sqlite3.connect(folder / "mlflow.db")) as connection:
        connection.executescript(script)
    return folder / "mlflow.db"


def test_only_our_experiments_are_moved(tmp_path):
    relocate(database := database_with(tmp_path, SCHEMA), "file:///laptop")
    with closing(sqlite3.connect(database)) as connection:
        places = connection.execute("SELECT artifact_location, artifact_uri FROM experiments NATURAL JOIN runs")
        assert sorted(places) == [("file:///laptop", "file:///laptop/a/artifacts"), ("s3://theirs", "s3://theirs/b")]


@pytest.mark.parametrize("server", [None, ModuleType("empty")])
def test_a_missing_module_or_name_gives_the_tested_version(monkeypatch, server):
    monkeypatch.setitem(sys.modules, "mlflow.server", server)
    with pytest.raises(HjdistError, match=f"BACKEND_STORE_URI_ENV_VAR.*'mlflow=={TESTED_VERSION}"):
        web_app("sqlite:///mlflow.db", "file:///artifacts")
