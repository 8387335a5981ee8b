"""Going on with what earlier releases stored."""

import itertools
import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import ROOT, assert_same_trials, hjdist_command, killed_after, local_run, stored_trials

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._store import migrations

STORED = ROOT / "tests/stored"
GREEDY = next((STORED / "version-1/inputs").rglob("greedy.py"))
SETTINGS = {"error_samples": 2, "antennas": 2, "helpers": 2, "search": "grid", "pr_dbm": [10, 20], "draws": 4}


@pytest.fixture
def version_1(tmp_path):
    return shutil.copytree(STORED / "version-1", tmp_path / "run")


def settings_of(folder, **changes):
    campaign = load_campaign(folder, changes)
    return campaign.settings() | {"sweep": campaign.sweep}


def study_beside(tmp_path):
    """The stored study, and the settings that name its files where their author would have them."""
    folder = shutil.copytree(STORED / "version-2-study", tmp_path / "run")
    study = shutil.copytree(next(folder.glob("inputs/schemes/*")), tmp_path / "study")
    files = {"channels": f"{study}/mine.py:fading", "data_files": [study / "scale.txt"]}
    return folder, settings_of(folder) | files | {"schemes": ["optimal", "robust-outage", f"{study}/mine.py:quieter"]}


@pytest.mark.parametrize(
    "name", ["version-1", "version-2", "version-2-study", "version-3", "version-3-file", "version-4"]
)
def test_a_stored_run_opens_verifies_and_grows_with_nothing_recomputed(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    before = hjdist.load(folder)
    trials = before.trials
    draws = before.settings["draws"]
    assert main(["verify", str(folder)]) == 0
    grown = local_run(folder, **settings_of(folder, draws=draws + 1))
    assert stored_trials(folder) == len(grown.trials) == len(trials) // draws * (draws + 1)
    assert grown.trials.filter(grown.trials["draw"].to_numpy() < draws).equals(trials)
    assert not (folder / "superseded").exists() and main(["verify", str(folder)]) == 0


def test_a_stored_network_opens_and_verifies_and_only_its_corrected_schemes_are_computed_again(tmp_path):
    folder = shutil.copytree(STORED / "version-2-network", tmp_path / "run")
    before = hjdist.load(folder).trials.to_pandas()
    assert main(["verify", str(folder)]) == 0
    after = local_run(folder, **settings_of(folder)).trials.to_pandas()
    assert stored_trials(folder / "superseded") == (before.scheme != "optimal").sum() == 32
    assert after[after.scheme == "optimal"].equals(before[before.scheme == "optimal"])
    assert (after.rate - before.rate).abs().max() < 1e-4 and main(["verify", str(folder)]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version-1", "version-2"])
def test_a_kill_during_the_upgrade_loses_nothing(tmp_path, name):
    trials = hjdist.load(STORED / name).trials
    for writes in itertools.count():
        folder = shutil.copytree(STORED / name, tmp_path / str(writes))
        with killed_after(writes):
            local_run(folder, **settings_of(folder))
            break
        assert hjdist.load(folder).trials.equals(trials)
        assert local_run(folder, **settings_of(folder), must_not_compute=True).trials.equals(trials)
    assert writes > 3


def test_a_run_keeps_a_default_that_has_changed_unless_another_value_is_asked_for(version_1, tmp_path):
    assert local_run(tmp_path / "new", schemes=["optimal"], **SETTINGS).settings["gamma_e_max"] is None
    assert main(["report", str(version_1)]) == 0
    assert local_run(version_1, schemes=["optimal"], **SETTINGS).settings["gamma_e_max"] == 403
    assert local_run(version_1, schemes=["optimal"], gamma_e_max=None, **SETTINGS).settings["gamma_e_max"] is None


def test_a_schemes_stored_trials_follow_its_own_file_through_edits(version_1, tmp_path):
    entry = f"{tmp_path}/greedy.py:greedy"
    for text, stored in (
        (GREEDY.read_text().replace("/ 2", "/ 4"), 16),
        (GREEDY.read_text() + "\n\ndef another(channels, scenario): ...\n", 16 + 4),
    ):
        (tmp_path / "greedy.py").write_text(text)
        assert len(local_run(version_1, schemes=[entry], **SETTINGS).trials) == 16
        assert stored_trials(version_1) == 30 + stored


@pytest.mark.slow
def test_a_study_grows_from_its_authors_files_and_then_follows_them(tmp_path):
    folder, settings = study_beside(tmp_path)
    assert len(local_run(folder, **settings | {"draws": 3}).trials) == stored_trials(folder) == 18
    assert len(local_run(folder, **settings | {"share": [0.3, 0.4]}).trials) == 16 and stored_trials(folder) == 22
    (tmp_path / "study/scale.txt").write_text("0.25")
    assert_same_trials(local_run(folder, **settings).trials, local_run(tmp_path / "new", **settings).trials)
    assert stored_trials(folder) == 34


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"), [("share: 0.3", "share: 0.4"), ("share: 0.3\n", ""), ("gain: 2.0", "gain: 3.0")]
)
def test_an_edited_campaign_does_not_stamp_trials_with_settings_that_they_lacked(tmp_path, old, new):
    folder, _ = study_beside(tmp_path)
    text = (folder / "campaign.yaml").read_text()
    assert old in text
    (folder / "campaign.yaml").write_text(text.replace(old, new))
    fresh = local_run(tmp_path / "new", **settings_of(folder)).trials
    assert_same_trials(local_run(folder, **settings_of(folder)).trials, fresh)
    assert stored_trials(folder) > 12


def test_parts_without_a_stamp_do_not_count_under_another_runs_record(tmp_path):
    folder = shutil.copytree(STORED / "version-2", tmp_path / "run")
    remote = local_run(tmp_path / "remote", **settings_of(folder, seed=1, draws=2))
    shutil.copytree(remote.folder, folder, dirs_exist_ok=True)
    fresh = local_run(tmp_path / "new", **settings_of(folder, draws=3)).trials
    assert local_run(folder, **settings_of(folder, draws=3)).trials.equals(fresh)


@pytest.mark.slow
def test_a_file_that_an_earlier_release_did_not_record_is_left_to_the_spot_check(tmp_path):
    folder = shutil.copytree(STORED / "version-2", tmp_path / "run")
    (copy,) = folder.rglob("wiretap.py")
    reading = "\nplain = trial\ndef trial(scheme, rng, *, snr_db=10.0, antennas=4, eve_gain_db=0.0):\n"
    reading += f"    more = float(open(r'{tmp_path}/t').read())\n"
    reading += "    return plain(scheme, rng, snr_db=snr_db + more, antennas=antennas)\n"
    copy.write_text(copy.read_text() + reading)
    (tmp_path / "t").write_text("0")
    local_run(folder, **settings_of(folder, draws=4))
    assert stored_trials(folder) == 24
    (tmp_path / "t").write_text("5")
    assert "failed its spot check" in hjdist_command("run", folder, expect=2).stderr
    hjdist_command("run", folder, "--recompute")
    assert hjdist.load(folder).trials.equals(local_run(tmp_path / "new", **settings_of(folder)).trials)


def test_the_quickstart_runs_in_the_folder_that_the_first_release_made(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "version-1-quickstart", tmp_path / "runs/quickstart")
    monkeypatch.chdir(tmp_path)
    assert main(["run", "--set", "draws=2", "--tracking-uri", "none"]) == 0
    assert (len(hjdist.load(folder).trials), stored_trials(folder / "superseded")) == (42, 32)
    assert json.loads((folder / "run.json").read_text())["format_version"] == 4


def test_the_superseded_trials_of_a_stored_run_come_back(tmp_path):
    folder = shutil.copytree(STORED / "version-3-superseded", tmp_path / "run")
    undone = local_run(folder, **settings_of(folder, seed=0), must_not_compute=True)
    assert_same_trials(undone.trials, local_run(tmp_path / "new", **settings_of(folder)).trials)


def needs_the_python_of(folder):
    header = json.loads(next(folder.rglob("*.function")).read_bytes().partition(b"\n")[0])
    if header["python"] != "{}.{}".format(*sys.version_info):
        pytest.skip(f"its pickled function runs on Python {header['python']} only")


@pytest.mark.parametrize("name", ["version-3-script", "version-3-objects"])
def test_a_stored_pickle_loads_wherever_the_names_that_it_uses_have_moved(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    needs_the_python_of(folder)
    before = hjdist.load(folder).trials
    assert main(["verify", str(folder)]) == 0
    assert local_run(folder, **settings_of(folder), must_not_compute=True).trials.equals(before)


def test_a_script_grows_the_run_that_it_made_with_an_earlier_release(tmp_path):
    folder = shutil.copytree(STORED / "version-3-script", tmp_path / "run")
    needs_the_python_of(folder)
    before = hjdist.load(folder).trials
    script = shutil.copy(STORED / "version-3-script.py", tmp_path / "script.py")
    subprocess.run([sys.executable, script, folder, "3"], check=True, cwd=tmp_path)
    grown = hjdist.load(folder).trials
    assert grown.filter(grown["draw"].to_numpy() < 2).equals(before)
    assert stored_trials(folder) == len(grown) == 12 and not (folder / "superseded").exists()
    assert local_run(folder, **settings_of(folder), must_not_compute=True).trials.equals(grown)


@pytest.mark.parametrize("recognised_by", ["its copy", "its text"])
def test_a_model_in_its_authors_file_finds_the_trials_of_an_earlier_release(tmp_path, monkeypatch, recognised_by):
    folder = shutil.copytree(STORED / "version-3-file", tmp_path / "run")
    study = shutil.copytree(
        next(folder.glob("inputs/model/*")), tmp_path / "study", ignore=shutil.ignore_patterns(".*")
    )
    before = hjdist.load(folder).trials
    settings = settings_of(folder) | {"model": f"{study}/link.py:trial"}
    if recognised_by == "its text":
        shutil.rmtree(folder / "inputs")
    else:  # as under a Python that writes f-strings otherwise
        monkeypatch.setattr(migrations, "ast", SimpleNamespace(unparse=lambda tree: "other text"))
    assert local_run(folder, **settings, must_not_compute=True).trials.equals(before)
    with (study / "fading.py").open("a") as file:
        file.write("UNUSED = 1\n")
    local_run(folder, **settings)
    assert stored_trials(folder / "superseded") == len(before)


@pytest.mark.parametrize(
    ("name", "sweep", "parameter"),
    [("model", {"requirements": (1, 2)}, "target_events"), ("scheme", {"scale": (0, 0.5)}, "N")],
)
def test_a_run_whose_parameter_has_a_settings_name_opens_and_must_rename_it_to_go_on(tmp_path, name, sweep, parameter):
    folder = shutil.copytree(STORED / f"version-3-clashing-{name}", tmp_path / "run")
    run = hjdist.load(folder)
    curves = run.curves
    assert (len(run.trials), run.settings["sweep"]) == (4, sweep)
    (folder / "curves.parquet").unlink()
    hjdist_command("report", folder)
    assert run.curves.equals(curves)
    assert f"the parameter '{parameter}' of clash.py" in hjdist_command("run", folder, expect=2).stderr
