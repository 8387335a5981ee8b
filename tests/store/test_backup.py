"""`--backup`, to a folder and to a real S3 server on loopback."""

import shutil
import subprocess
import sys

import pytest
from pyarrow import fs
from s3 import NO_LOOK_UPS, SECRET, free_port, s3_server, uri_at
from support import hjdist_command, local_run, stored_trials, wait_until

import hjdist
from hjdist._store.folder import read_manifest

MODEL = """
import os, time

def trial(scheme, rng, *, gain=1.0):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return {"x": gain * rng.random()}
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in NO_LOOK_UPS.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "c.yaml").write_text("model: model.py:trial\ndraws: 400\n")


def run(backup, *words, expect=0):
    done = hjdist_command(*command(backup), *words, expect=expect)
    return done.stdout + done.stderr


def command(backup):
    return ["run", "c.yaml", "--out", "run", "--tracking-uri", "none", "--backup", backup]


def parts_at(uri):
    system, root = fs.FileSystem.from_uri(uri)
    return system.get_file_info(fs.FileSelector(f"{root}/trials", allow_not_found=True))


@pytest.mark.slow
def test_a_killed_run_whose_folder_is_lost_resumes_from_s3(tmp_path, monkeypatch):
    with s3_server(tmp_path / "ready") as port:
        uri = uri_at("127.0.0.1", port, "study")
        with monkeypatch.context() as slow:
            slow.setenv("PAUSE", "0.5")
            with subprocess.Popen([sys.executable, "-m", "hjdist", *command(uri)], stderr=subprocess.DEVNULL) as driver:
                wait_until(lambda: len(parts_at(uri)) > 1, "some parts are in the backup")
                driver.kill()
        run_id = read_manifest(tmp_path / "run").run_id
        shutil.rmtree("run")
        said = run(uri)
    assert "from the backup at s3://bucket/study" in said and "400 trials to compute" not in said
    assert SECRET not in said and "warning" not in said
    assert hjdist.load("run").trials.equals(local_run("whole", model="model.py:trial", draws=400).trials)
    assert read_manifest(tmp_path / "run").run_id == run_id


def test_a_backup_is_a_run_that_follows_changes_and_keeps_what_is_not_ours(tmp_path):
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy/notes.txt").write_text("mine")
    for gain in (1, 2):
        ours = hjdist.run("c.yaml", out="run", backup="copy", gain=gain, tracking_uri="none", quiet=True)
        assert hjdist.load("copy").curves.equals(ours.curves)
    assert (stored_trials("copy/superseded"), stored_trials("copy")) == (400, 800)
    assert (tmp_path / "copy/notes.txt").read_text() == "mine"

    shutil.rmtree("run")
    for part in (tmp_path / "copy/trials").iterdir():
        part.write_bytes(part.read_bytes()[:-9])
    assert "to compute" not in run("copy")
    assert "400 trials to compute" in run("copy", "--set", "gain=2")


@pytest.mark.slow
def test_a_backup_that_fails_warns_and_the_sweep_goes_on(tmp_path):
    said = run(uri_at("127.0.0.1", free_port(), "study"))
    assert "warning: cannot use the backup at s3://bucket/study" in said and "is not complete" in said
    assert SECRET not in said and len(hjdist.load("run").trials) == 400

    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/campaign.yaml").write_text("draws: 3\n")
    assert "not a run's" in run("mine")
    assert [file.read_text() for file in (tmp_path / "mine").iterdir()] == ["draws: 3\n"]

    other = local_run("other", draws=2).trials
    assert "the folder of another run" in run("other") and hjdist.load("other").trials.equals(other)


@pytest.mark.parametrize(("uri", "words"), [("tape://me:s3cret@x/y", "such as s3://"), ("run/copy", "overlap")])
def test_a_place_that_can_never_work_is_refused_at_once(uri, words):
    said = run(uri, expect=2)
    assert words in said and "s3cret" not in said and "to compute" not in said


def test_shards_are_copied_apart_and_a_whole_run_takes_them_in():
    for shard in ("0/2", "1/2"):
        run("copy", "--shard", shard)
    shutil.rmtree("run")
    assert "to compute" not in run("copy") and len(hjdist.load("run").trials) == 400
