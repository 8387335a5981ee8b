"""The command itself, killed, interrupted and starved of disk. Each start has workers of its own."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from support import ROOT, hjdist_process, local_run, needs, paced_scheme, stored_trials, wait_until

import hjdist

on_both_engines = pytest.mark.parametrize("engine", ["local", "ray"])


def start(*words):
    """The command in a session of its own, with a mark in its environment that every descendant inherits."""
    mark = os.urandom(8).hex()
    command = [sys.executable, "-m", "hjdist", "run", "--tracking-uri", "none", *map(str, words)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    process = subprocess.Popen(command, env=os.environ | {"TEST_MARK": mark}, start_new_session=True, **streams)
    process.mark = mark
    return process


def descendants(process):
    found = []
    for other in psutil.process_iter():
        with suppress(psutil.Error, ProcessLookupError):
            # Ray's workers overwrite their environment with their title, but they keep their session.
            ours = os.getsid(other.pid) == process.pid or other.environ().get("TEST_MARK") == process.mark
            if ours and other.status() != psutil.STATUS_ZOMBIE:
                found.append(other)
    return found


@on_both_engines
def test_a_driver_killed_at_seeded_moments_resumes_to_the_same_trials(tmp_path, engine):
    scheme, out = paced_scheme(tmp_path / "pace"), tmp_path / "run"
    campaign = tmp_path / "campaign.yaml"
    campaign.write_text(
        f"schemes: [optimal, robust, '{scheme}']\ndraws: 40\nsearch: grid\nown_csi: perfect\nps_dbm: 0:10:30\n"
    )
    moments, killed = random.Random(4), []
    for workers in (1, 3, 2):
        before = stored_trials(out)
        driver = start(campaign, "--out", out, "--workers", workers, "--engine", engine)
        wait_until(lambda before=before: stored_trials(out) > before, "more trials are stored")
        time.sleep(moments.uniform(0, 1.5))
        driver.kill()
        assert driver.wait() == -signal.SIGKILL
        killed.append(driver)
    assert 0 < stored_trials(out) < 480
    assert "Not finished" in hjdist_process("status", out).stdout

    (tmp_path / "pace/hurry").touch()
    hjdist_process("run", out, "--workers", 2, "--tracking-uri", "none")
    clean = local_run(
        tmp_path / "clean",
        schemes=["optimal", "robust", scheme],
        draws=40,
        search="grid",
        own_csi="perfect",
        ps_dbm="0:10:30",
    )
    assert hjdist.load(out).trials.equals(clean.trials)
    assert hjdist.load(out).curves.equals(clean.curves)
    wait_until(lambda: not any(map(descendants, killed)), "the killed drivers' workers have gone too")


@on_both_engines
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 75)])
def test_a_signal_saves_finished_work_and_only_ray_listens_on_loopback(tmp_path, number, code, engine):
    scheme = paced_scheme(tmp_path / "pace")
    driver = start("rate-vs-ps", "--out", tmp_path / "run", "--set", f"schemes={scheme}", "--engine", engine)
    wait_until(lambda: stored_trials(tmp_path / "run"), "some trials are stored")
    sockets = [link for process in descendants(driver) for link in process.net_connections() if link.status == "LISTEN"]
    assert {link.laddr.ip for link in sockets} <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert len(sockets) > 3 if engine == "ray" else not sockets

    # A terminal sends Ctrl-C to the whole process group.
    (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
    output = driver.communicate(timeout=120)[0]
    assert driver.returncode == code, output
    assert "Run the same command to resume" in output and "Traceback" not in output
    assert f"\n{stored_trials(tmp_path / 'run')}/7,000 trials" in output
    wait_until(lambda: not descendants(driver), "the last process has closed its pipes and gone", 2)


def test_a_full_disk_gives_an_error_and_the_run_resumes_to_the_same_trials(tmp_path):
    needs("mount", root=True)
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "small", disk], check=True)
    try:
        (tmp_path / "big.yaml").write_text("draws: 400000\n")
        words = ("run", tmp_path / "big.yaml", "--out", disk / "run", "--tracking-uri", "none")
        assert "No space left on device" in hjdist_process(*words, expect=2).stderr
        assert 0 < stored_trials(disk / "run") < 400_000
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        hjdist_process(*words)
        assert hjdist.load(disk / "run").trials.equals(local_run(tmp_path / "clean", draws=400_000).trials)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_the_main_job_contacts_nothing_outside_and_leaves_nothing_at_home(tmp_path):
    needs("cc", "ip", "unshare", root=True)
    (home := tmp_path / "home").mkdir()
    quiet = ("MLFLOW_", "DO_NOT_TRACK", "RAY_", "CI", "PYTEST_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(quiet)} | {
        "HOME": str(home)
    }
    command = [ROOT / "tests/rig/fenced", sys.executable, ROOT / "jobs/sweep.py"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    assert (result.returncode, result.stderr) == (0, "")
    assert "1,050/1,050 trials, 0 failed" in result.stdout and "MLflow: logged" in result.stdout
    made = {file.name for file in (tmp_path / "runs/quickstart").iterdir()}
    assert {"cells", "trials", "curves.parquet", "outage.parquet", "figures", "report.html", "campaign.yaml"} < made
    assert not {"ray_bootstrap_config.yaml", ".ray"} & {file.name for file in home.iterdir()}
