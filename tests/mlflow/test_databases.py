"""Databases of other versions of MLflow: hjdist upgrades its own, and leaves all others as they are."""

import shutil
import sqlite3
from contextlib import closing
from importlib import metadata

import pytest
from mlflow import MlflowClient
from packaging.version import Version
from support import ROOT, hjdist_command, hjdist_process

from hjdist._mlflow.notes import OPEN_NOTE
from hjdist._mlflow.tracking_store import TrackingStore, UnusableStore, open_store, sqlite_store

pytestmark = [
    pytest.mark.mlflow,
    pytest.mark.skipif(Version(metadata.version("mlflow")) < Version("3.18"), reason="3.17 must be older"),
]

OF_A_LAB = "DELETE FROM experiment_tags"
OTHERS = {
    "no experiment of ours": (OF_A_LAB, "older.*mlflow db upgrade"),
    "ours came a day later": ("UPDATE experiments SET creation_time = 864e5 * experiment_id", "older"),
    "a server made it": ("UPDATE experiments SET artifact_location = 'mlflow-artifacts:/0'", "older"),
    "ours, but newer": ("UPDATE alembic_version SET version_num = 'yet to come'", "newer.*install"),
    "not MLflow's": ("DROP TABLE alembic_version", "MLflow did not make"),
}


def stored_database(folder, change=""):
    """What the second release logged of tests/stored/version-2 with MLflow 3.17.2, after this change."""
    with closing(sqlite3.connect(folder / "mlflow.db")) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        connection.executescript((ROOT / "tests/stored/version-2-mlflow-3.17.sql").read_text() + change)
    return folder / "mlflow.db"


@pytest.mark.parametrize("is_file", [True, False])
@pytest.mark.parametrize("case", OTHERS)
def test_anothers_database_is_refused_with_a_remedy(tmp_path, monkeypatch, case, is_file):
    change, message = OTHERS[case]
    database = stored_database(tmp_path, change)
    before = database.read_bytes()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(TrackingStore, "is_shared_database", not is_file)  # as for PostgreSQL, which is opened by URI
    with pytest.raises(UnusableStore, match=message):
        open_store(sqlite_store(database) if is_file else TrackingStore(f"sqlite:///{database}"))
    assert database.read_bytes() == before and list(tmp_path.iterdir()) == [database]


@pytest.mark.slow
def test_no_command_touches_a_labs_older_database_and_the_sweep_goes_on(tmp_path):
    database = stored_database(tmp_path, OF_A_LAB)
    before = database.read_bytes()
    (tmp_path / "own.py").write_text("def trial(scheme, rng):\n    return {'level': rng.random()}")
    (tmp_path / "c.yaml").write_text("model: own.py:trial\ndraws: 5")
    printed = hjdist_command("run", "c.yaml", "--out", "run", "--workers", 1, cwd=tmp_path).stdout
    assert "mlflow db upgrade" in printed and "tried again" not in printed
    assert (tmp_path / "run/report.html").exists() and not (tmp_path / "run" / OPEN_NOTE).exists()
    for words in (["sync"], ["ui", "--port", 0]):
        assert "mlflow db upgrade" in hjdist_process(*words, tmp_path / "run", expect=2).stderr
    assert database.read_bytes() == before


@pytest.mark.slow
def test_the_database_of_an_earlier_release_is_upgraded_whole_and_its_old_file_kept(tmp_path):
    database = stored_database(tmp_path, "INSERT INTO tags SELECT 'mine', 'yes', run_uuid FROM runs")
    before = database.read_bytes()
    folder = shutil.copytree(ROOT / "tests/stored/version-2", tmp_path / "run")
    printed = hjdist_command("sync", folder).stdout
    (backup,) = tmp_path.glob("*.bak")
    assert f"kept as {backup}" in printed and backup.read_bytes() == before
    runs = MlflowClient(f"sqlite:///{database}").search_runs(["1"])
    assert [run.data.tags["mine"] for run in runs] == ["yes"] * 4
    assert {run.info.run_name for run in runs} >= {"run (version-2)", "run (version-2): sdp"}
    assert all(run.info.artifact_uri.startswith(tmp_path.as_uri()) for run in runs)
