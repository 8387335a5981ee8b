"""Which changes to a user's code and data are seen."""

import shutil

import numpy as np
import pytest
from support import ROOT, local_run, stored_trials, swept

import hjdist
from hjdist._cli.main import main

INDIRECT = """
def share():
    return {}

def weaker(channels, scenario):
    W, Q = matched(channels, scenario)
    return W * globals()["sha" + "re"](), Q
"""
TABLE = """
from pathlib import Path
import numpy as np
HERE = Path(__file__).parent

def trial(scheme, rng):
    return {"x": rng.random() + np.loadtxt(HERE / "tables/offset.txt")}
"""


def test_an_edit_to_a_function_that_is_never_named_is_seen(tmp_path):
    runs = []
    for share, folder in ((1, "run"), (0.1, "run"), (0.1, "new")):
        (tmp_path / "mine.py").write_text((ROOT / "examples/matched.py").read_text() + INDIRECT.format(share))
        runs.append(local_run(tmp_path / folder, draws=5, schemes=[f"{tmp_path}/mine.py:weaker"]).trials)
    assert runs[1].equals(runs[2]) and not runs[0].equals(runs[1])


def test_data_files_travel_and_count_as_code(tmp_path):
    (study := tmp_path / "study/tables").mkdir(parents=True)
    (study.parent / "model.py").write_text(TABLE)
    settings = {"model": f"{study.parent}/model.py:trial", "data_files": [study / "offset.txt"], "draws": 4}
    for offset in (10, 20):
        (study / "offset.txt").write_text(str(offset))
        run, printed = swept(tmp_path / "run", **settings)
        assert "4 trials to compute" in printed and (np.floor(run.trials["x"]) == offset).all()
    assert "to compute" not in swept(tmp_path / "run", **settings)[1]

    shutil.rmtree(study.parent)
    grown = hjdist.run((tmp_path / "run").rename(tmp_path / "moved"), draws=6, tracking_uri="none", quiet=True)
    assert np.floor(grown.trials["x"]).tolist() == [20] * 6 and stored_trials(tmp_path / "moved/superseded") == 4
    assert main(["verify", str(tmp_path / "moved")]) == 0


def test_data_files_that_are_missing_or_have_no_reader_are_named(tmp_path):
    (tmp_path / "model.py").write_text("def trial(scheme, rng): return {'x': 1}")
    with pytest.raises(hjdist.HjdistError, match=r"cannot read the data file .*gone\.txt"):
        local_run(tmp_path / "run", data_files=[tmp_path / "gone.txt"], model=f"{tmp_path}/model.py:trial", draws=2)
    with pytest.warns(UserWarning, match="'data_files' does nothing here"):
        local_run(tmp_path / "run", data_files=[ROOT / "LICENSE"], draws=2)
