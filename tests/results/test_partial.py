"""Reading a run that is not finished."""

import csv

import numpy as np
import pytest
from scipy.io import loadmat
from support import compute_here, local_run

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._engine.plan import plan
from hjdist._store.folder import shard_folder
from hjdist._store.inputs import read_inputs
from hjdist._store.manifest import note_pace
from hjdist._store.store import Store
from hjdist._util.locks import locked

SETTINGS = {"schemes": ["optimal", "no-jamming"], "draws": 20, "ps_dbm": [10, 20, 30]}
NOTE = "Partial results: 36 of 120 trials."


def begin(folder, counts, shard=None, **settings):
    """Compute the first cases of each job."""
    inputs, store = read_inputs(load_campaign(settings)), Store(folder, print)
    store.admit(inputs, shard)
    for job, count in zip(plan(inputs, store.trials.covered), counts, strict=True):
        job.cases = [(0, count)] if count else []
        compute_here([job], store)


def printed(capsys, *words):
    capsys.readouterr()
    assert main(list(map(str, words))) == 0
    return capsys.readouterr().out


def load(folder):
    with pytest.warns(UserWarning, match="is not finished. Partial results"):
        return hjdist.load(folder)


@pytest.mark.slow
@pytest.mark.parametrize("shard", [None, (0, 1)])
def test_every_reader_gives_the_trials_so_far_and_says_so(tmp_path, capsys, shard):
    folder = tmp_path / "run"
    own = shard_folder(folder, shard) if shard else folder
    with locked(own):
        begin(own, [12, 8, 8, 8, 0, 0], shard, **SETTINGS)
        stored = {file: file.read_bytes() for file in own.rglob("[!.]*.*")}
        run = load(folder)
        assert run.partial and len(run.trials) == 36 and "partial" in repr(run)
        curves = run.curves.to_pandas().query("quantity == 'rate'")
        assert list(curves.trials) == [12, 8, 8, 8, 0, 0] and not curves.failed.any()
        best = hjdist.solve(hjdist.draw(12), ps_dbm=10).rate
        assert curves["mean"].iloc[0] == pytest.approx(best.mean()) and curves["mean"].iloc[4:].isna().all()

        with pytest.warns(UserWarning, match="not finished"):
            gaps = hjdist.compare(folder).to_pylist()
        plain = hjdist.solve(hjdist.draw(8), "no-jamming", ps_dbm=10).rate
        assert [(row["trials"], row["partial"]) for row in gaps] == [(8, True), (8, True), (0, True)]
        assert gaps[0]["difference"] == pytest.approx(np.mean(plain - best[:8]))

        for words in (["report"], ["compare"], ["export"], ["export", "--format", "mat"]):
            assert NOTE in printed(capsys, *words, folder)
        assert "from 0 to 12 draws" in printed(capsys, "report", folder)
        assert "on 0 to 8 shared draws" in printed(capsys, "compare", folder)
        assert NOTE in (folder / "report.html").read_text() and loadmat(folder / "export/results.mat")["partial"]
        assert {row["partial"] for row in csv.DictReader((folder / "export/curves.csv").read_text().splitlines())} == {
            "1"
        }
        assert all(file.read_bytes() == content for file, content in stored.items())

        assert "Running now" in (status := printed(capsys, "status", folder)) and "not known yet" in status
        note_pace(own, 125)
        assert "about 0:02:05 left" in printed(capsys, "status", folder)
    assert "not running" in printed(capsys, "status", folder).lower()

    local_run(folder, **SETTINGS)
    printed(capsys, "report", folder)
    assert not hjdist.load(folder).partial and "Partial" not in (folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("figure", ["mean", "cdf", "outage"])
def test_a_run_with_no_trial_yet_is_reported(tmp_path, capsys, figure):
    begin(tmp_path, [0] * 6, figure=figure, **SETTINGS)
    assert len(load(tmp_path).trials) == 0
    assert "0 of 120 trials" in printed(capsys, "report", tmp_path)
    printed(capsys, "export", tmp_path)


@pytest.mark.parametrize(("draws", "cases", "trials", "units"), [(1, 7, 7, 7), (5, 25, 20, 2), (5, 15, 0, 0)])
def test_only_whole_units_count(tmp_path, draws, cases, trials, units):
    begin(tmp_path, [cases], schemes=["non-robust"], draws=draws, error_samples=10)
    row = load(tmp_path).curves.to_pylist()[0]
    assert (row["trials"], row["units"]) == (trials, units)
