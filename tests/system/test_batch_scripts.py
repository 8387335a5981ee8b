"""Job scripts run by bash, as a scheduler would run them."""

import os
import re
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
from support import ROOT, assert_same_trials, hjdist_process, local_run, stored_trials

import hjdist
from hjdist._api.opening import load_campaign


def test_the_pbs_script_runs_shards_and_a_merge_that_names_what_is_missing(tmp_path):
    (tmp_path / "c.yaml").write_text("schemes: [optimal, isotropic]\ndraws: 7\nsearch: grid\n")
    variables = {"PBS_O_WORKDIR": str(tmp_path), "CAMPAIGN": "c.yaml", "OUT": "run", "SHARDS": "2"}
    variables |= {"HJDIST": f"{sys.prefix}/bin/hjdist", "MLFLOW_TRACKING_URI": "none"}

    def job(index=""):
        environment = os.environ | variables | {"PBS_ARRAY_INDEX": index}
        return subprocess.run(["bash", ROOT / "jobs/shards.pbs"], env=environment, capture_output=True, text=True)

    assert job("1").returncode == 0
    assert re.search(r"optimal +4 +0 +3", hjdist_process("status", tmp_path / "run").stdout)
    early = job()
    assert early.returncode == 2 and "6 trials are still missing, from the shards 0/2" in early.stderr
    assert (job("0").returncode, job().returncode) == (0, 0)
    whole = local_run(tmp_path / "whole", schemes=["optimal", "isotropic"], draws=7, search="grid").trials
    assert hjdist.load(tmp_path / "run").trials.equals(whole)
    assert len(pq.read_table(tmp_path / "run/cells")) == sum(whole["solves"].to_pylist())
    assert "to compute" not in job("0").stdout


def test_version_1_shards_are_finished_and_merged_by_the_scripts_that_started_them(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/version-1-shards", tmp_path / "run")
    assert "not merged" in hjdist_process("status", folder).stdout
    kept = stored_trials(folder)
    for script, variables in (("shards", {"SLURM_ARRAY_TASK_ID": "1"}), ("merge", {})):
        text = (
            (folder / f"job/{script}.sbatch")
            .read_text()
            .replace("PYTHON", sys.executable)
            .replace("FOLDER", str(folder))
        )
        done = subprocess.run(["bash", "-c", text], env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert script == "merge" or f"{18 - kept} trials to compute" in done.stdout
    assert 0 < kept < 18 == stored_trials(folder)
    whole = local_run(tmp_path / "new", **load_campaign(folder).settings())
    assert_same_trials(hjdist.load(folder).trials, whole.trials)
