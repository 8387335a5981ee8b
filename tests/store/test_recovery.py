"""A run comes back from damaged bytes, and from the loss of its manifest."""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support import ROOT, hjdist_command, model_run

import hjdist

MODEL = """
def trial(scheme, rng, *, gain=1.0):
    return {"x": gain * rng.random()}
"""


def flip(file, position):
    content = bytearray(file.read_bytes())
    content[position] ^= 0x55
    file.write_bytes(content)


@pytest.mark.parametrize("column", ["x", "detail", "draw"])
@pytest.mark.parametrize("draws", [20, pytest.param(30, marks=pytest.mark.slow)])
def test_a_resume_sets_a_part_with_damaged_bytes_aside(column, draws, tmp_path):
    expected = model_run(tmp_path / "whole", MODEL, draws=draws).trials
    model_run(tmp_path, MODEL, draws=20)
    part = min(Path(tmp_path, "run/trials").iterdir())
    metadata = pq.read_metadata(part)
    chunk = metadata.row_group(0).column(metadata.schema.names.index(column))
    flip(part, (chunk.dictionary_page_offset or chunk.data_page_offset) + chunk.total_compressed_size - 1)
    assert model_run(tmp_path, MODEL, draws=draws).trials.equals(expected)
    assert [file.name for file in Path(tmp_path, "run/damaged").iterdir()] == [part.name]


@pytest.mark.parametrize("text", [b'gain\\": 1.0}', b"\x18\x04gain", b"\x18\x01x", b"\x18\x06scheme"])
def test_damage_to_a_footer_is_found_too(text, tmp_path):
    expected = model_run(tmp_path, MODEL, draws=4, gain=[1]).trials
    part = min(Path(tmp_path, "run/trials").iterdir())
    flip(part, part.read_bytes().index(text) + len(text) - 1)
    assert model_run(tmp_path, MODEL, draws=4, gain=[1]).trials.equals(expected)


@pytest.mark.parametrize("left", [None, b"", b'{"format_version": 3, "run'])
def test_a_lost_manifest_is_rebuilt(left, tmp_path):
    run = model_run(tmp_path, MODEL, draws=4, gain=[1, 2], target_interval=0.5)
    trials, curves = run.trials, run.curves
    manifest = run.folder / "run.json"
    manifest.unlink() if left is None else manifest.write_bytes(left)
    (tmp_path / "mine.py").unlink()
    assert "--repair" in hjdist_command("status", run.folder, expect=2).stderr
    assert "Rebuilt" in hjdist_command("verify", run.folder, "--repair").stdout
    assert hjdist.load(run.folder).trials.equals(trials) and hjdist.load(run.folder).curves.equals(curves)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version-2", "version-2-study", "version-3-file"])
def test_that_of_an_earlier_format_is_rebuilt_too(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored" / name, tmp_path / "run")
    trials = hjdist.load(folder).trials
    (folder / "run.json").unlink()
    hjdist_command("verify", folder, "--repair", "--sample", 2)
    assert hjdist.load(folder).trials.equals(trials)


def test_a_run_without_its_manifest_still_resumes_and_an_unfinished_one_stays_so(tmp_path):
    folder = model_run(tmp_path, MODEL, draws=4, gain=[1, 2]).folder
    (folder / "run.json").unlink()
    model_run(tmp_path, MODEL, draws=4, gain=[1, 2], must_not_compute=True)
    model_run(tmp_path, MODEL, draws=6, gain=[1, 2])
    (folder / "run.json").unlink()
    min((folder / "trials").iterdir()).unlink()
    assert "is not finished" in hjdist_command("verify", folder, "--repair", expect=1).stdout


@pytest.mark.slow
def test_trials_that_were_set_aside_do_not_return_with_a_rebuilt_manifest(tmp_path, monkeypatch):
    model = "import os\ndef trial(scheme, rng):\n    return {'x': float(os.environ['GAIN']) * rng.random()}"
    monkeypatch.setenv("GAIN", "1")
    folder = model_run(tmp_path, model, draws=4).folder
    monkeypatch.setenv("GAIN", "2")
    hjdist_command("run", folder, "--recompute", "--set", "draws=2")
    (folder / "run.json").unlink()
    hjdist_command("verify", folder, "--repair")
    assert "2 trials to compute" in hjdist_command("run", folder, "--set", "draws=4").stdout
