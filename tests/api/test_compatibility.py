"""The two promises: programs keep working, and stored runs keep opening. Only ever add to this file."""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ROOT, assert_same_trials, compute_here, hjdist_command, local_run, stored_trials

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._engine.plan import plan
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._store.inputs import read_inputs
from hjdist._store.store import Store

SIGNATURES = {
    "draw": "draws * errors scenario",
    "solve": "channels scheme * gamma_e scenario",
    "score": "channels W Q * scenario",
    "run": "campaign * out workers address tracking_uri retry_failed quiet",
    "read_channels": "path *",
    "load": "folder *",
    "compare": "first second * baseline scheme quantity",
    "harvested_power": "channels scenario *",
}


@pytest.fixture
def version_1(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/version-1", tmp_path / "run")


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_are_still_taken(name):
    positional, keywords = (part.split() for part in SIGNATURES[name].split("*"))
    parameters = list(inspect.signature(getattr(hjdist, name)).parameters)
    assert parameters[: len(positional)] == positional and set(keywords) <= set(parameters)


def test_a_version_1_run_opens_whole(version_1):
    run = hjdist.load(version_1)
    assert (len(run.trials), run.settings["sweep"]) == (30, {"pr_dbm": (10.0, 20.0)})
    assert set(run.trials["status"].to_pylist()) == {"ok", "over-budget"}
    assert all(
        map(len, (run.outage, run.outage_probability, run.cdf, run.failures, pq.read_table(version_1 / "cells")))
    )
    curves = run.curves
    (version_1 / "curves.parquet").unlink()
    hjdist_command("report", version_1)
    np.testing.assert_allclose(run.curves["mean"].to_numpy(), curves["mean"].to_numpy(), rtol=1e-12)
    assert hjdist_command("verify", version_1).stdout.startswith("ok: 30 trials complete")


def test_a_version_1_run_is_extended_without_repeating_a_trial(version_1):
    inputs, store = read_inputs(load_campaign(version_1, {"draws": 4})), Store(version_1, print)
    store.admit(inputs)
    assert sum(job.trials for job in plan(inputs, store.trials.covered)) == 10


def test_a_run_from_a_later_release_asks_for_an_upgrade(version_1):
    record = version_1 / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99, "new": 1}))
    with pytest.raises(hjdist.HjdistError, match="Upgrade hjdist"):
        hjdist.load(version_1)


def test_a_version_1_run_is_extended_to_the_trials_of_a_new_one(version_1, tmp_path):
    grown = hjdist.run(version_1, draws=4, tracking_uri="none", quiet=True)
    assert stored_trials(version_1) == 40 and not (version_1 / "superseded").exists()
    assert_same_trials(
        grown.trials, local_run(tmp_path / "new", **load_campaign(version_1).settings(), pr_dbm=[10, 20]).trials
    )
    assert hjdist_command("verify", version_1).stdout.startswith("ok: 40 trials complete")


def test_the_job_script_of_version_1_still_runs(tmp_path):
    script = "import sys\nfrom hjdist._cli.main import main\nsys.exit(main(['run', *sys.argv[1:]]))"
    words = [sys.executable, "-c", script, "rate-vs-ps", "--dry-run"]
    assert "35,000 trials to compute" in subprocess.check_output(words, cwd=tmp_path, text=True)


def test_a_version_2_run_of_an_own_model_opens_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/version-2", tmp_path / "run")
    run = hjdist.load(folder)
    assert (len(run.trials), run.settings["sweep"], run.settings["antennas"]) == (18, {"snr_db": (0.0, 10.0)}, 3)
    assert set(run.curves["quantity"].to_pylist()) == {"secrecy_rate", "eve_rate"}
    assert hjdist_command("verify", folder).stdout.startswith("ok: 18 trials complete")


def test_only_the_new_trials_of_a_version_1_run_have_a_ceiling(version_1):
    assert hjdist.load(version_1).trials["rate_ceiling"].null_count == 30
    inputs, store = read_inputs(load_campaign(version_1, {"draws": 4})), Store(version_1, print)
    store.admit(inputs)
    compute_here(plan(inputs, store.trials.covered), store)
    trials = hjdist.load(version_1).trials.to_pandas().query("scheme in ['optimal', 'robust-exact']")
    assert (trials.rate_ceiling.notna() == (trials.draw == 3)).all() and (trials.draw == 3).any()


def test_a_hand_edit_of_a_runs_campaign_mixes_nothing(tmp_path):
    local_run(tmp_path, draws=3)
    file = tmp_path / "campaign.yaml"
    file.write_text(file.read_text().replace("seed: 0", "seed: 1").replace("draws: 3", "draws: 5"))
    for command in ("run", "export"):
        assert "seed was 0, and is now 1" in hjdist_command(command, tmp_path, expect=2).stderr


def test_verify_tells_a_corrected_scheme_from_a_damaged_run(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier_release:
        wrong = dataclasses.replace(SCHEMES["no-jamming"], problem=SCHEMES["isotropic"].problem, version=0)
        earlier_release.setitem(SCHEMES, "no-jamming", wrong)
        local_run(tmp_path, schemes=["optimal", "no-jamming"], draws=3)
    said = hjdist_command("verify", tmp_path).stdout
    assert said.startswith("ok: 6 trials complete; 3 recomputed") and "no-jamming gives corrected values" in said


def test_a_version_2_run_of_a_network_opens_whole(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/version-2-network", tmp_path / "run")
    run = hjdist.load(folder)
    assert (len(run.trials), run.settings["sweep"]) == (40, {"eves": (1, 2), "harvester": ("linear", "-20:-26 20:14")})
    assert run.trials["rate_ceiling"].null_count == 16 and run.trials["eve_rate"].null_count == 0
    assert len(pq.read_table(folder / "cells")) and run.settings["plot"] == {"labels": {"optimal": "Best"}}
    assert hjdist_command("verify", folder).stdout.startswith("ok: 40 trials complete")
