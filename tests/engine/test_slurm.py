"""The scripts of `hjdist slurm`: what they ask for, and what they do under bash with a stand-in for the sweep."""

import os
import shlex
import signal
import subprocess
import sys

import pytest
from support import wait_until

from hjdist._cli.main import main


def write(folder, *words):
    assert main(["slurm", "quickstart", "--out", str(folder), *words]) == 0
    return {file.stem: file.read_text() for file in (folder / "job").glob("*.sbatch")}


def program(path, text):
    path.write_text(f"#!/bin/bash\n{text}\n")
    path.chmod(0o755)


def test_cpus_are_asked_for_only_where_they_were_given(tmp_path):
    assert "cpus-per-task" not in write(tmp_path)["sweep"]
    assert "#SBATCH --cpus-per-task=6\n" in write(tmp_path, "--cpus", "6")["sweep"]


def test_a_job_asks_for_what_its_tasks_need(tmp_path, capsys):
    needs = ("--set", "cpus_per_task=4", "--set", "memory_per_task_gb=8")
    assert "#SBATCH --mincpus=4\n#SBATCH --mem-per-cpu=2304M\n" in write(tmp_path, *needs)["sweep"]
    script = write(tmp_path, *needs, "--cpus", "16", "--mem", "40G")["sweep"]
    assert "mincpus" not in script and "mem-per-cpu" not in script
    assert main(["slurm", "quickstart", "--out", str(tmp_path), *needs, "--cpus", "2"]) == 2
    assert main(["slurm", "quickstart", "--out", str(tmp_path), "--set", "requirements=not-there"]) == 2
    said = capsys.readouterr().err
    assert "--cpus 2 is less than" in said and "pip install not-there" in said


def test_setup_lines_run_before_each_command_and_one_that_fails_ends_the_job(tmp_path, monkeypatch):
    program(tmp_path / "python", 'echo "$LOADED"')
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    for last, expected in (("LOADED+=' {b}' # why", (0, "a {b}\n")), ("no-such-module-command", (2, ""))):
        for script in write(tmp_path, "--array", "2", "--setup", "export LOADED=a", "--setup", last).values():
            job = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
            assert (job.returncode, job.stdout) == expected
    assert "--setup line 2 failed" in job.stderr


@pytest.mark.parametrize("option", ["array=0-3%2", "arr=1,3", "exclusive", "cpus-per-task=8", "dependency=afterok:7"])
def test_what_shapes_the_shards_is_not_copied_to_the_merge(tmp_path, option):
    scripts = write(tmp_path, "--array", "4", "--sbatch", option, "--sbatch", "exclude=n7", "--account", "lab")
    assert f"--{option}\n" in scripts["shards"] and option not in scripts["merge"]
    assert all(f"#SBATCH --{kept}\n" in scripts["merge"] for kept in ("exclude=n7", "account=lab", "time=4:00:00"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *((f"--time {limit}", "leaves no time to work") for limit in ("1", "2", "1:30", "0:02:00", "0-0:2")),
        ("--sbatch time=2", "leaves no time to work"),
        ("--sbatch time-min=2", "leaves no time to work"),
        ("--time 10 --sbatch signal=B:USR1@600", "at least 12 minutes"),
        ("--time 2h", "is not a time limit"),
        ("--sbatch array=0-3", "Add --array N"),
        ("--array 4 --sbatch array=1-4%2", "from 0 to 3"),
    ],
)
def test_a_job_that_could_not_work_is_refused(tmp_path, capsys, words, message):
    assert main(["slurm", "quickstart", "--out", str(tmp_path / "run"), *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("limit", ["3", "2:01", "1:00:00", "1-0", "0-1", "0", "UNLIMITED"])
def test_a_time_limit_is_read_as_slurm_reads_it(tmp_path, limit):
    assert f"--time={limit}\n" in write(tmp_path, "--time", limit)["sweep"]


@pytest.mark.parametrize(
    "uri", ["https://me:s3cret@host/a", "https://s3cret@host", "postgresql://me@host/db?password=s3cret"]
)
@pytest.mark.parametrize("form", [[], ["--array", "2"]])
def test_a_secret_reaches_the_job_only_through_its_environment(tmp_path, monkeypatch, capsys, uri, form):
    # This sbatch runs the script at once, and this Python only notes what it was given.
    program(tmp_path / "sbatch", 'bash "${@: -1}" && echo 7')
    program(tmp_path / "python", f'echo "$*" >>{tmp_path}/commands; echo "$MLFLOW_TRACKING_URI" >{tmp_path}/uri')
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    write(tmp_path / "run", "--tracking-uri", uri, "--submit", *form)
    assert (tmp_path / "uri").read_text() == f"{uri}\n"
    write(tmp_path / "run", "--tracking-uri", uri, *form)
    printed = capsys.readouterr().out
    assert "export HJDIST_TRACKING_URI" in printed
    files = [tmp_path / "commands", *(tmp_path / "run/job").iterdir()]
    assert "s3cret" not in printed + "".join(file.read_text() for file in files)


def test_a_uri_without_a_secret_stays_in_the_script(tmp_path):
    uri = "postgresql://me@host/db?sslmode=require"
    assert f"--tracking-uri {shlex.quote(uri)}" in write(tmp_path, "--tracking-uri", uri)["sweep"]


@pytest.fixture(params=["sweep", "shards"])
def one_try(request, tmp_path, monkeypatch):
    """Run the script with these commands as its sweep. Returns its exit code, whether it requeued, and what it said."""
    folder, requeued, ready = tmp_path / "it's a {run}", tmp_path / "requeued", tmp_path / "ready"
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    write(folder, *(["--array", "2"] if request.param == "shards" else []))
    (trials := folder / ("shards/1-of-2/trials" if request.param == "shards" else "trials")).mkdir(parents=True)
    program(tmp_path / "scontrol", f"touch {requeued}")
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TRIALS": str(trials), "SLURM_ARRAY_TASK_ID": "1"}

    def run(commands, sent=None):
        for file in (requeued, ready):
            file.unlink(missing_ok=True)
        stay = f"trap 'exit 75' USR1 TERM; sleep 0.2; touch {ready}; while :; do sleep 0.05; done"
        program(tmp_path / "python", f"{commands}\n{stay}")
        script = folder / f"job/{request.param}.sbatch"
        with subprocess.Popen(["bash", script], env=os.environ | variables, stderr=subprocess.PIPE, text=True) as job:
            if sent:
                wait_until(ready.exists, "the sweep runs")
                job.send_signal(sent)
            said = job.communicate(timeout=60)[1]
        return job.returncode, requeued.exists(), said

    return run


SAVE = 'touch "$TRIALS/part-$$.parquet"'


def test_a_job_out_of_time_is_requeued_only_if_it_saved_something(one_try):
    assert one_try(SAVE, signal.SIGUSR1) == (75, True, "")
    code, requeued, said = one_try("", signal.SIGUSR1)
    assert (code, requeued) == (75, False) and "Raise --time" in said


def test_a_cancelled_or_failed_job_is_not_requeued(one_try):
    assert one_try(SAVE, signal.SIGTERM) == one_try("", signal.SIGTERM) == (75, False, "")
    assert [one_try(f"exit {code}")[:2] for code in (0, 1, 2, 137)] == [(code, False) for code in (0, 1, 2, 137)]


def test_a_job_whose_ray_does_not_start_gets_five_tries_in_a_row(one_try):
    assert one_try("exit 75")[1] and one_try(SAVE, signal.SIGUSR1)[1]
    assert [one_try("exit 75")[1] for _ in range(5)] == [True] * 4 + [False]
