"""`hjdist submit` without a cluster. tests/system/test_ray_cluster.py has one."""

import zipfile

import pytest
from s3 import free_port
from support import ROOT, local_run, stored_trials

from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._engine.ray import job_bundle
from hjdist._store.inputs import read_inputs


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        (ROOT / "cluster.yaml", "not filled in. Replace HEAD_ADDRESS, WORKER_ADDRESS_1, WORKER_ADDRESS_2, YOUR_USER"),
        (ROOT / "jobs/cluster-aws.yaml", "not filled in. Replace YOUR_UBUNTU_24_04_IMAGE with"),
        (ROOT / "examples/study.yaml", "Name the cluster's file first"),
        (ROOT / "Makefile", "cannot read"),
        ("clustr.yaml", "neither a file nor a job server's address"),
        ("http://127.0.0.1:{port}", "no Ray job server answers at http://127.0.0.1"),
    ],
)
def test_a_cluster_that_cannot_be_used_is_named(tmp_path, capsys, cluster, message):
    assert main(["submit", str(cluster).format(port=free_port()), "quickstart", "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_folder_that_is_named_travels_but_no_hidden_file_or_result(tmp_path):
    study = tmp_path / "study"
    for name in ("tables/t.txt", ".env", ".git/config", "runs/old.txt", "earlier/run.json"):
        (study / name).parent.mkdir(parents=True, exist_ok=True)
        (study / name).write_text("1")
    (study / "m.py").write_text("def trial(scheme, rng):\n    return {'x': 1}\n")
    submission = job_bundle.Submission(
        "build", "runs/m", None, None, retry_failed=False, keep=False, on_mismatch="stop"
    )

    def digest(staging, named=(study,)):
        campaign = load_campaign({"model": f"{study}/m.py:trial", "data_files": list(named)})
        return job_bundle.pack_paper("m", {"": read_inputs(campaign)}, submission, staging)

    def sent(staging):
        with zipfile.ZipFile(job_bundle.seal(staging, tmp_path / "run", is_first=True)) as archive:
            return {name.split("/", 3)[3] for name in archive.namelist() if name.startswith("inputs/")}

    digest(tmp_path / "plain", ())
    assert sent(tmp_path / "plain") == {"m.py", ".snapshot.json"}
    first = digest(tmp_path / "first")
    assert sent(tmp_path / "first") == {"m.py", ".snapshot.json", "tables/t.txt"} and digest(tmp_path / "same") == first
    (study / "tables/t.txt").write_text("2")
    assert digest(tmp_path / "edited") != first


def test_results_too_large_for_one_log_come_back_in_several(tmp_path, monkeypatch):
    for draws in (2, 4, 6):
        there = local_run(tmp_path / "head", draws=draws)
    monkeypatch.setattr(job_bundle, "_RESULT_BYTES", 1)
    more = []
    for _ in range(3):
        held = {file.name for file in (tmp_path / "here").rglob("part-*")}
        reply = job_bundle.reply_text(there.folder, held)
        log = f"Ray's notes\n{job_bundle.BEGIN}\nprogress\nerror: two\nlines\n{reply}\n"
        assert job_bundle.spoken(log) == (["progress"], "two\nlines")
        assert not job_bundle.take_reply(log[:-9], tmp_path / "here", [""])
        more.append(job_bundle.take_reply(log, tmp_path / "here", [""]).has_more)
    assert more == [True, True, False] and stored_trials(tmp_path / "here") == 6
    assert local_run(tmp_path / "here", draws=6, must_not_compute=True).trials.equals(there.trials)
