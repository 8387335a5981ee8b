"""Going on with what the first release stored, from the campaign file that made it."""

import json
import shutil

import pytest
from support import ROOT, local_run, stored_trials

import hjdist
from hjdist._base.user_code import file_function

GREEDY = next((ROOT / "tests/stored/version-1/inputs").rglob("greedy.py"))
SETTINGS = {"error_samples": 2, "antennas": 2, "helpers": 2, "search": "grid", "pr_dbm": [10, 20], "draws": 4}


@pytest.fixture
def version_1(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/version-1", tmp_path / "run")


def test_a_run_keeps_a_default_that_has_changed_unless_another_value_is_asked_for(version_1, tmp_path):
    assert local_run(tmp_path / "new", schemes=["optimal"], **SETTINGS).settings["gamma_e_max"] is None
    assert local_run(version_1, schemes=["optimal"], **SETTINGS).settings["gamma_e_max"] == 403
    with pytest.raises(hjdist.HjdistError, match=r"gamma_e_max was 403\.0, and is now None"):
        local_run(version_1, schemes=["optimal"], gamma_e_max=None, **SETTINGS)


def test_a_scheme_whose_file_holds_other_functions_is_not_taken_for_changed(version_1, tmp_path):
    """Format 1's digest left those out, so the stored one is still that of this longer file."""
    (copy,) = (version_1 / "inputs").rglob("greedy.py")
    for file in (copy, tmp_path / "greedy.py"):
        file.write_text(GREEDY.read_text() + "\n\ndef another(channels, scenario): ...\n")
    entry = f"{tmp_path}/greedy.py:greedy"
    assert (
        file_function(entry).digest
        not in json.loads((version_1 / "run.json").read_text())["scheme_versions"]["greedy.py:greedy"]
    )
    for draws in (4, 5):
        assert len(local_run(version_1, schemes=[entry], **SETTINGS | {"draws": draws}).trials) == 4 * draws
        assert not (version_1 / "superseded").exists()

    (tmp_path / "greedy.py").write_text(GREEDY.read_text() + "\n\ndef another(channels, scenario): return 1\n")
    local_run(version_1, schemes=[entry], **SETTINGS)
    assert stored_trials(version_1 / "superseded") == 20
