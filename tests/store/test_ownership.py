"""hjdist overwrites or deletes only what it can show that it wrote."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import hjdist_command, killed_after, local_run

import hjdist
from hjdist._results.aggregate import SUMMARIES
from hjdist._store.formulas import FORMULAS_FILE
from hjdist._store.ownership import SUMMARY_FILES

MODEL = "def trial(scheme, rng):\n    return {'x': rng.random()}\n"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODEL)
    Path("c.yaml").write_text("model: m.py:trial\ndraws: 8\n")


def run(**settings):
    return local_run("run", **{"model": "m.py:trial", "draws": 8} | settings)


def put(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def refused(*words):
    """Run a command that must be refused, and change no file."""
    before = contents(".")
    said = hjdist_command(*words, expect=2).stderr
    assert contents(".") == before
    return said


@pytest.mark.parametrize(
    "name",
    [
        *("inputs/measured/day1/h.txt", "superseded/draft.tex", "trials/notes.txt", "cells", "damaged/x", "shards/x"),
        *("figures/main.png", "report.html", "campaign.yaml", "run.json", ".lock", "curves.parquet", "cdf.parquet"),
    ],
)
def test_a_folder_with_a_users_file_under_one_of_our_names_is_refused_untouched(name):
    put(f"study/{name}")
    for words in (["run"], ["run", "--shard", "0/2"], ["slurm"]):
        assert name.partition("/")[0] in refused(*words, "c.yaml", "--out", "study")


def test_every_summary_counts_among_our_names():
    assert set(SUMMARY_FILES) == {FORMULAS_FILE, *(f"{name}.parquet" for name in SUMMARIES)}


@pytest.mark.parametrize("writes", range(4))
def test_a_run_that_was_killed_before_it_had_a_manifest_is_ours(writes):
    put("run/notes.txt")
    with killed_after(writes):
        run()
    assert len(run().trials) == 8


def test_a_users_files_in_a_runs_folders_outlast_superseding_and_cleaning():
    run()
    (copy,) = Path("run/inputs/model").iterdir()
    mine = [f"run/{place}/mine.parquet" for place in ("trials", "superseded", "superseded/trials", "inputs/a/b")]
    mine += [f"{copy}/notes.txt", "run/.draft.unfinished", "elsewhere/notes.txt"]
    put(*mine)
    pq.write_table(pa.table({"a": [1]}), "run/trials/part-0.parquet")
    shutil.copytree(copy, "elsewhere/copy")
    Path("run/inputs/model/link").symlink_to(Path("elsewhere/copy").absolute())
    Path("m.py").write_text(MODEL.replace("rng.r", "2 * rng.r"))
    run()
    assert "Deleted 8 superseded trials" in hjdist_command("clean", "run").stdout
    assert all(Path(name).read_text() == "mine" for name in mine)
    assert Path("run/trials/part-0.parquet").exists() and Path("elsewhere/copy/m.py").exists()
    assert [file.name for file in copy.iterdir()] == ["notes.txt"]
    assert not list(Path("run/superseded").rglob("part-*"))


def test_cleaning_follows_no_link():
    local_run("other", model="m.py:trial", draws=8, seed=1)
    run()
    Path("run/superseded").symlink_to(Path("other").absolute())
    before = contents("other")
    hjdist_command("clean", "run")
    assert contents("other") == before


def test_a_users_file_in_inputs_is_not_replaced_by_a_copy_of_that_name():
    local_run("run", draws=2)
    put("run/inputs/h.npz")
    for draws in (2, 3):
        np.savez("h.npz", **hjdist.draw(draws).arrays())
        assert len(local_run("run", channels="h.npz").trials) == draws
    assert Path("run/inputs/h.npz").read_text() == "mine"
    assert [file.read_bytes() for file in Path("run/inputs").glob("*/**/h.npz")] == [Path("h.npz").read_bytes()]


@pytest.mark.slow
def test_merging_deletes_only_the_shards_own_files():
    for shard in ("0/2", "1/2"):
        hjdist_command("run", "c.yaml", "--out", "run", "--shard", shard)
    put("run/shards/0-of-2/job.log", "run/shards/0-of-2/trials/notes.txt")
    assert len(run(must_not_compute=True).trials) == 8
    assert sorted(file.name for file in Path("run/shards").rglob("*")) == ["0-of-2", "job.log", "notes.txt", "trials"]


@pytest.mark.slow
def test_a_users_figure_is_not_drawn_over_and_an_edited_one_is_kept():
    run()
    put("run/figures/main.pdf")
    assert "main.pdf exists" in hjdist_command("report", "run", expect=2).stderr
    Path("run/figures/main.pdf").unlink()
    hjdist_command("report", "run")
    put("run/figures/main.pdf")
    assert "kept as main-changed-1.pdf" in hjdist_command("report", "run").stderr
    assert Path("run/figures/main-changed-1.pdf").read_text() == "mine"
    assert Path("run/figures/main.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curves.parquet", "run.json", "inputs/measured/h.txt"])
def test_a_backup_does_not_go_into_a_users_folder_with_our_names(name):
    put(f"copy/{name}")
    assert name in hjdist_command("run", "c.yaml", "--backup", "copy").stdout
    assert contents("copy") == {Path("copy", name): b"mine"}


@pytest.mark.parametrize(
    ("words", "file"),
    [
        ("channels rate-vs-pr --set antennas=2 --set draws=2 --out o.npz", "o.npz"),
        ("solve h.npz --scheme optimal --out o.mat", "o.mat"),
        ("solve h.npz --scheme optimal --out o.mat --mat-version 7.3", "o.mat"),
        ("score h.npz d.npz --out o.npz", "o.npz"),
        ("replay run --scheme optimal --draw 0 --out o.npz", "o.npz"),
        pytest.param("replay run --scheme optimal --draw 0 --figure o.png", "o.png", marks=pytest.mark.slow),
        ("compare run --out o.csv", "o.csv"),
        ("export run --out o.csv", "o-cdf.csv"),
        ("export run --out o --format mat", "o/results.mat"),
        ("export run --out o.tex", "o.tex"),
        pytest.param("slurm c.yaml --out o", "o/job/sweep.sbatch", marks=pytest.mark.linux),
        pytest.param("slurm c.yaml --out o", "o/job/campaign.yaml", marks=pytest.mark.linux),
    ],
)
def test_a_command_replaces_its_own_output_and_no_other_file(words, file):
    np.savez("h.npz", **hjdist.draw(2).arrays())
    np.savez("d.npz", W=np.zeros((2, 3, 3)), Q=np.zeros((2, 5, 3, 3)))
    local_run("run", draws=4, schemes=["optimal", "isotropic"])
    put(file)
    assert str(Path(file)) in refused(*words.split())
    if sys.platform != "win32":
        Path(file).rename("mine")
        Path(file).symlink_to(Path("mine").absolute())
        assert "symbolic link" in refused(*words.split())
    Path(file).unlink()
    hjdist_command(*words.split())
    local_run("run", draws=6, schemes=["optimal", "isotropic"])
    Path("c.yaml").write_text("model: m.py:trial\ndraws: 9\nname: other\n")
    hjdist_command(*words.split())
    Path(file).write_bytes(Path(file).read_bytes() + b"# my edit\n")
    assert "has been changed" in refused(*words.split())


def test_no_command_writes_over_an_input_even_one_of_ours():
    hjdist_command("channels", "rate-vs-pr", "--set", "antennas=2", "--set", "draws=2", "--out", "h.npz")
    local_run("run", channels="h.npz")
    Path("link.npz").symlink_to("h.npz")
    assert "overwrite the input" in refused("solve", "link.npz", "--scheme", "optimal", "--out", "h.npz")
    for out in ("h.npz", "run/inputs/h.npz"):
        assert "overwrite the input" in refused("replay", "run", "--scheme", "optimal", "--draw", 0, "--out", out)
