"""The shipped cluster.yaml, with real sshd and Ray on three hosts. The tests share one cluster, and run in order."""

import re
import shutil
import site
import sqlite3
import time
from contextlib import suppress

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml
from hosts import ADDRESSES, finish, four_hosts
from s3 import NO_LOOK_UPS, SECRET, SERVER, uri_at
from support import ROOT, local_run, paced_scheme, stored_trials, tiny_wheel, wait_until

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._sdp.solve import compile_sdp_solver
from hjdist._store.folder import read_manifest

pytestmark = pytest.mark.cluster
REGISTRY_INSTALL = "python3 ~/.hjdist/install.py ~/.hjdist/venv -r ~/.hjdist/source/requirements.txt"


@pytest.fixture(scope="module")
def hosts():
    with four_hosts() as hosts:
        # The hosts have no route to a registry, so they borrow the libraries, but not hjdist, from this environment.
        (hosts.folder / "borrow.sh").write_text(
            "python3 -m venv --without-pip ~/.hjdist/venv && cd ~/.hjdist/venv\n"
            f'echo {site.getsitepackages()[0]} > "$(echo lib/*/site-packages)/borrowed.pth"\n'
            """printf '#!/bin/sh\\nexec %s -m ray.scripts.scripts "$@"\\n' "$PWD/bin/python" > bin/ray\n"""
            """printf '#!/bin/sh\\nexec %s -m pip "$@"\\n' "$PWD/bin/python" > bin/pip\n"""
            "chmod +x bin/ray bin/pip\n"
        )
        text = (ROOT / "cluster.yaml").read_text()
        for old, new in {
            "HEAD_ADDRESS": ADDRESSES["head"],
            "WORKER_ADDRESS_1": ADDRESSES["w1"],
            "WORKER_ADDRESS_2": ADDRESSES["w2"],
            "YOUR_USER": "root",
            "~/.ssh/id_ed25519": str(hosts.folder / "id"),
            REGISTRY_INSTALL: f"sh {hosts.folder}/borrow.sh",
        }.items():
            assert text.count(old) == 1
            text = text.replace(old, new)
        # Ray starts a worker on every CPU for each job, which is most of what these tests cost.
        text = text.replace("ray start ", "ray start --num-cpus=1 ")
        with (hosts.folder / "env").open("a") as environment:
            environment.write("ulimit -Sn 1024\n")  # as on most machines
            environment.write("export AUTOSCALER_UPDATE_INTERVAL_S=1\n")  # its rounds are all that we would wait for
            environment.writelines(f"export {name}={value}\n" for name, value in NO_LOOK_UPS.items())
        hosts.config = hosts.folder / "cluster.yaml"
        hosts.config.write_text(text)
        hosts.run("cli", f"ray up -y --no-config-cache {hosts.config}")
        # The head sets the workers up after `ray up` has returned.
        wait_until(lambda: "/3.0 CPU" in cluster_status(hosts), "the workers have joined")
        share_compiled_solver(hosts)
        yield hosts


def share_compiled_solver(hosts):
    """The hosts would each spend a minute of this machine's two cores on compiling it."""
    compile_sdp_solver()
    for host in ADDRESSES:
        (installed,) = (hosts.home(host) / ".hjdist/venv").glob("lib/*/site-packages/hjdist/_sdp/__pycache__")
        for file in (ROOT / "hjdist/_sdp/__pycache__").glob("*.compiled"):
            shutil.copy(file, installed)


def cluster_status(hosts):
    """What `ray status` prints, without the second that it takes to start."""
    logs = max((hosts.folder / "head/tmp/ray").glob("session_2*/logs"))
    return (logs / "monitor.log").read_text().rpartition("Autoscaler status")[2]


def submit(hosts, arguments):
    return hosts.start("cli", f"ray submit {hosts.config} jobs/sweep.py -- {arguments}")


def on_head(hosts, arguments):
    """What `ray submit` runs in the end, without the seconds that its launcher takes."""
    return hosts.start("head", f"cd; exec .hjdist/venv/bin/python {ROOT}/jobs/sweep.py {arguments}")


def run_on_head(hosts, name):
    return hjdist.load(hosts.home("head") / "runs" / name)


def test_a_late_node_gets_work_and_cells_solved_on_three_hosts_equal_a_local_run(hosts, tmp_path):
    pace = hosts.folder / "pace-late"
    schemes = [paced_scheme(pace), "optimal", "isotropic"]
    sweep = submit(hosts, f"--set draws=400 --set ps_dbm=20,50 --set schemes={','.join(schemes)}")
    wait_until(lambda: any((pace / "hosts").iterdir()) or sweep.poll() is not None, "the sweep has begun")
    # The submitting machine is not in cluster.yaml, so it is sure to be late.
    join = f"ray start --address={ADDRESSES['head']}:6379 --num-cpus=1 --object-store-memory=200000000"
    join += " --include-log-monitor=false"
    # It tries again as cluster.yaml does, since a loaded machine can miss the time that Ray allows its start.
    tries = f"for try in 1 2 3; do {join} && break; ray stop; false; done"
    hosts.run("cli", f"{tries} >/tmp/join.log 2>&1 || ! cat /tmp/join.log")
    wait_until(lambda: len(list((pace / "hosts").iterdir())) == 4 or sweep.poll() is not None, "all hosts have work")
    (pace / "hurry").touch()
    finish(sweep)
    hosts.run("cli", "ray stop --force")
    assert (pace / "hosts/cli").exists()

    hosts.run("cli", f"ray rsync-down {hosts.config} '~/runs/' ~/cluster-runs/")
    fetched = hjdist.load(hosts.home("cli") / "cluster-runs/quickstart")
    cells = pq.read_table(fetched.folder / "cells")
    assert set(cells["node"].to_pylist()) >= {"head", "w1", "w2"}
    nodes_of_a_draw = cells.group_by(["ps_dbm", "scheme", "draw"]).aggregate([("node", "count_distinct")])
    assert max(nodes_of_a_draw["node_count_distinct"].to_pylist()) > 1
    quickstart = yaml.safe_load((ROOT / "hjdist/campaigns/quickstart.yaml").read_text())
    changes = {"draws": 400, "schemes": schemes, "sweep": {"ps_dbm": [20, 50]}}
    assert fetched.curves.equals(local_run(tmp_path, **quickstart | changes).curves)
    assert (fetched.folder.parent / "mlflow.db").stat().st_size > 0


def test_an_own_model_is_submitted_killed_and_resumed_to_the_trials_of_a_local_run(hosts, tmp_path):
    study = shutil.copytree(ROOT / "examples", hosts.home("cli") / "examples")
    # Until it is hurried, it goes so slowly that the sweep cannot end before the kill.
    model, hurry = study / "wiretap.py", hosts.folder / "hurry-wiretap"
    dawdle = f"    import os, time\n    time.sleep(0 if os.path.exists('{hurry}') else 0.1)\n"
    model.write_text(model.read_text().replace("    h, g = fading(", f"{dawdle}    h, g = fading("))
    hosts.run("cli", f"ray rsync-up {hosts.config} ~/examples/ '~/examples/'")
    words, folder = "examples/wiretap.yaml --tracking-uri none", hosts.home("head") / "runs/wiretap"
    sweep = submit(hosts, f"{words} --workers 1")
    wait_until(lambda: stored_trials(folder) or sweep.poll() is not None, "some trials are stored")
    driver = re.search(r"process (\d+)", (folder / ".lock").read_text())[1]
    hosts.run("head", f"kill -KILL {driver}")
    finish(sweep, expect=1)
    saved = stored_trials(folder)
    assert 0 < saved < 1200

    hurry.touch()
    assert f"{1200 - saved:,} trials to compute" in finish(on_head(hosts, words))
    campaign = load_campaign(study / "wiretap.yaml")
    local = local_run(tmp_path, **campaign.settings(), sweep=campaign.sweep)
    assert run_on_head(hosts, "wiretap").trials.equals(local.trials) and len(local.failures) == 0
    assert not (hosts.home("w1") / "examples").exists()


def test_a_study_with_its_own_channels_schemes_and_metrics_survives_a_dropped_connection(hosts, tmp_path):
    paced, out = paced_scheme(pace := hosts.folder / "pace-dropped"), hosts.home("head") / "runs/study"
    file = pace / "paced.py"  # it goes so slowly that the sweep cannot end by itself
    file.write_text(file.read_text().replace("time.sleep(0.2)", "time.sleep(2)"))
    schemes = ["optimal", "examples/study.py:limited", "examples/study.py:random_beam", paced]
    words = f"--set draws=40 --set schemes={','.join(schemes)} --tracking-uri none"
    sweep = submit(hosts, f"examples/study.yaml {words}")
    wait_until(lambda: stored_trials(out) or sweep.poll() is not None, "some trials are stored")
    hosts.run("cli", "kill -KILL $(pgrep -x ssh)")
    finish(sweep, expect=1)
    (pace / "hurry").touch()
    wait_until((out / "report.html").exists, "the sweep has ended")

    campaign = load_campaign(ROOT / "examples/study.yaml", {"draws": 40})
    settings = campaign.settings() | {"schemes": [*campaign.schemes, paced]}
    local = local_run(tmp_path, **settings, sweep=campaign.sweep)
    assert hjdist.load(out).trials.equals(local.trials) and len(local.failures) == 0
    assert (out / "figures/mean-bob_gain.pdf").exists()


def test_what_a_model_imports_and_reads_inside_its_trials_reaches_the_workers(hosts):
    study = hosts.home("head") / "lab/study"
    (study / "tables").mkdir(parents=True)
    (study / "campaign.yaml").write_text("model: model.py:trial\ndraws: 120\n")
    (study.parent / "helper.py").write_text("VALUE = 10")
    (study / "model.py").write_text(
        "import socket, sys, time, numpy as np\nfrom pathlib import Path\nHERE = Path(__file__).parent\n"
        "def trial(scheme, rng):\n"
        "    sys.path.append(str(HERE.parent)); import helper; time.sleep(0.05)\n"
        "    away = socket.gethostname() != 'head'\n"
        "    return {'x': helper.VALUE + (np.loadtxt(HERE / 'tables/t.txt') if away else 0), 'away': away}\n"
    )
    for value in (1, 5):
        (study / "tables/t.txt").write_text(str(value))
        words = "lab/study --out runs/lab --tracking-uri none"
        assert "failed its spot check" in finish(on_head(hosts, words), expect=2)  # the hosts disagree
        finish(on_head(hosts, f"{words} --trust"))
        trials = hjdist.load(hosts.home("head") / "runs/lab").trials.to_pandas()
        assert trials.away.any() and (trials.x == 10 + value * trials.away).all()


def test_the_autoscaler_is_asked_for_the_work_that_is_left_until_the_driver_stops_or_is_killed(hosts):
    def requested():
        found = re.search(r"'CPU': 1(?:\.0)?\}: (\d+) from request_resources", cluster_status(hosts))
        return int(found[1]) if found else 0

    words = f"--out runs/large --set search=auto --set draws=200000 --set schemes={paced_scheme(hosts.folder / 'slow')}"
    for name, code in (("TERM", 75), ("KILL", -9)):
        sweep = on_head(hosts, f"{words} --tracking-uri none")
        wait_until(lambda sweep=sweep: requested() > 100 or sweep.poll() is not None, "many CPUs are requested")
        driver = re.search(r"process (\d+)", (hosts.home("head") / "runs/large/.lock").read_text())[1]
        hosts.run("head", f"kill -{name} {driver}")
        finish(sweep, expect=code)
        wait_until(lambda: not requested(), f"the request is withdrawn after SIG{name}")


def test_ray_may_open_many_files(hosts):
    for host in ADDRESSES:
        limits = hosts.run(host, "grep 'open files' /proc/$(pgrep -n raylet)/limits")
        soft, hard = map(int, re.findall(r"\d+", limits))
        assert soft >= min(hard, 65536)


def test_a_node_with_another_version_is_named_and_solves_nothing(hosts, request):
    (version,) = (hosts.home("w1") / ".hjdist/venv").glob("lib/*/site-packages/hjdist/_version.py")
    original = version.read_text()
    request.addfinalizer(lambda: version.write_text(original))
    version.write_text(original.replace(hjdist.__version__, "0.0.1"))

    findings = hosts.run("cli", f"ray exec {hosts.config} 'hjdist doctor --set solver=mosek'", expect=1)
    assert "FAIL w1: 1 CPU; it has hjdist 0.0.1" in findings
    assert all(f"{host}: 1 CPU; " in findings for host in ("head", "w2"))
    assert "MOSEK licence" in findings

    # This run goes through Ray's job server, whose working folder is temporary.
    job = "python sweep.py --out runs/job --set draws=20 --tracking-uri none"
    log = hosts.run("head", f"ray job submit --address http://127.0.0.1:8265 --working-dir jobs -- {job}")
    assert "leaving out node w1: it has hjdist 0.0.1" in log
    nodes = pq.read_table(hosts.home("head") / "runs/job/cells")["node"]
    assert "w1" not in set(nodes.to_pylist())
    assert len(hjdist.load(hosts.home("head") / "runs/job").trials) == 3 * 7 * 20


def test_own_files_reach_every_node_and_a_cut_off_host_costs_no_trial(hosts, tmp_path):
    pace, study = hosts.folder / "pace", hosts.home("head") / "study"
    paced_scheme(pace)
    study.mkdir()
    (pace / "paced.py").rename(study / "paced.py")
    np.savez(study / "mine.npz", **hjdist.draw(4000, seed=7).arrays())
    (study / "cut.yaml").write_text("channels: mine.npz\nschemes: [optimal, paced.py:paced]\n")

    sweep = on_head(hosts, "study/cut.yaml --tracking-uri none")
    wait_until(lambda: len(list((pace / "hosts").iterdir())) == 3 or sweep.poll() is not None, "all hosts have work")
    hosts.control("cut", "w2")
    cut = time.monotonic()
    (pace / "hurry").touch()
    finish(sweep)
    # Left whole, the sweep could not have ended before the cut.
    assert time.monotonic() - cut < 90

    schemes = ["optimal", f"{study}/paced.py:paced"]
    local = local_run(tmp_path, channels=study / "mine.npz", schemes=schemes)
    assert run_on_head(hosts, "cut").trials.equals(local.trials)
    assert not (hosts.home("w1") / "study").exists()


def test_requirements_are_installed_on_the_nodes_of_a_job_server(hosts):
    study = hosts.home("head") / "needy"
    study.mkdir()
    (study / "m.py").write_text("def trial(scheme, rng):\n    import tiny\n    return {'x': tiny.VALUE}\n")
    wheel = tiny_wheel(hosts.folder, "3.5")
    command = "hjdist submit 127.0.0.1:8265 ~/needy/c.yaml --out ~/runs/needy --tracking-uri none --workers 1"
    (study / "c.yaml").write_text(f"model: m.py:trial\ndraws: 5\nrequirements: ['tiny @ file://{wheel}-lost.whl']\n")
    assert "could not install the campaign's 'requirements'" in hosts.run("head", command, expect=2)
    assert "token" in hosts.run("head", f"RAY_AUTH_TOKEN=wrong {command}", expect=2)
    (study / "c.yaml").write_text(f"model: m.py:trial\ndraws: 5\nrequirements: ['tiny @ file://{wheel}']\n")
    for words in (
        command,
        "hjdist run ~/needy/c.yaml --out ~/runs/needy --tracking-uri none --set draws=9 --workers 1",
    ):
        hosts.run("head", words)
        assert set(hjdist.load(hosts.home("head") / "runs/needy").trials["x"].to_pylist()) == {3.5}
        assert read_manifest(hosts.home("head") / "runs/needy").versions["tiny"] == "3.5"


LAB_MODEL = """
import os, sys, time
from pathlib import Path
import numpy as np

HERE = Path(__file__).parent

def trial(scheme, rng, *, gain=1.0):
    sys.path.append(str(HERE.parent))
    import helper
    time.sleep(0 if os.path.exists({hurry!r}) else 2)
    return {{"x": gain * rng.random() + helper.VALUE + np.loadtxt(HERE / "tables/t.txt")}}
"""


class Lab:
    """A study on the laptop, with a backup. Its trials import a file outside its folder, and read one inside."""

    def __init__(self, hosts):
        self.hosts, self.hurry = hosts, hosts.folder / "hurry-lab"
        self.study, self.out = hosts.home("cli") / "lab/study", hosts.home("cli") / "lab/runs/lab"
        (self.study / "tables").mkdir(parents=True)
        (self.study / "campaign.yaml").write_text("model: model.py:trial\ndraws: 600\n")
        (self.study / "model.py").write_text(LAB_MODEL.format(hurry=str(self.hurry)))
        (self.study / "tables/t.txt").write_text("1")
        (self.study.parent / "helper.py").write_text("VALUE = 10")
        (server := hosts.folder / "s3.py").write_text(SERVER)
        hosts.run("cli", f"python {server} 10.77.0.2 9000 /tmp/s3-ready >/tmp/s3.log 2>&1 & echo $! >/tmp/s3")
        wait_until((hosts.folder / "cli/tmp/s3-ready").exists, "the S3 server is up")

    def submit(self, words="", host="cli", folder="lab", tracking="--tracking-uri none"):
        backup = f"--backup '{uri_at('10.77.0.2', 9000, 'lab')}'"
        command = f"hjdist submit {self.hosts.config} study/campaign.yaml --out runs/lab {backup} {tracking} {words}"
        # A shell's background job, as these tests may be, starts deaf to Ctrl-C.
        start = f"cd ~/{folder}; echo $$ >/tmp/client; exec env --default-signal PYTHONUNBUFFERED=1"
        return self.hosts.start(host, f"{start} {command}")

    def succeeded_on_head(self):
        parts = self.hosts.home("head").glob("runs/lab-*/trials/part-*.parquet")
        with suppress(OSError):
            return sum(pq.read_table(part)["status"].to_pylist().count("ok") for part in parts)
        return 0

    def wait_for_more(self, client):
        before = self.succeeded_on_head()
        wait_until(lambda: self.succeeded_on_head() > before or client.poll() is not None, "more trials are stored")

    def equals_a_local_run(self, folder, **settings):
        local = local_run(folder, model=f"{self.study}/model.py:trial", draws=600, **settings)
        return hjdist.load(self.out).trials.equals(local.trials) and len(local.failures) == 0


@pytest.fixture(scope="module")
def lab(hosts):
    return Lab(hosts)


def test_a_submitted_run_outlives_its_connection_and_has_time_for_its_backup_when_it_is_stopped(hosts, lab):
    lab.wait_for_more(client := lab.submit())
    hosts.control("cut", "cli")
    said = finish(client, expect=75)
    hosts.control("mend", "cli")
    assert "The run goes on" in said and "Traceback" not in said

    lab.wait_for_more(client := lab.submit())
    assert "Attached to job" in client.stdout.readline()
    hosts.run("cli", "kill -INT $(cat /tmp/client)")
    assert "--stop" in finish(client, expect=130)

    # With its server frozen, the last backup takes all the time that it allows itself.
    hosts.run("cli", "kill -STOP $(cat /tmp/s3)")
    assert "Stopped." in finish(lab.submit("--stop")) and "not at work" in finish(lab.submit("--stop"))
    hosts.run("cli", "kill -CONT $(cat /tmp/s3)")
    log = hosts.run("head", "cat $(ls -t /tmp/ray/session_latest/logs/job-driver-* | head -n 1)")
    assert "s3://bucket/lab is not complete" in log and "Stopped by a signal" in log


def test_a_submitted_run_resumes_on_the_head_and_a_lost_head_is_named(hosts, lab):
    left = 600 - lab.succeeded_on_head()
    client = lab.submit()
    assert any(f"{left} trials to compute" in line for line in client.stdout)
    for _ in range(2):  # the backup is a round behind
        lab.wait_for_more(client)
    hosts.control("kill", "head")
    finish(client, expect=75)
    said = finish(lab.submit(), expect=2)
    assert "cannot reach the head" in said and "Traceback" not in said and "ray up" not in said

    shutil.rmtree(hosts.home("head") / "runs")
    hosts.control("boot", "head")
    said = finish(lab.submit(), expect=2)
    assert "no Ray job server answers" in said and "ray up" in said


def test_a_new_cluster_resumes_from_the_backup_and_a_laptop_without_rays_state_attaches(hosts, lab, tmp_path):
    config = yaml.safe_load(hosts.config.read_text())
    config["provider"]["worker_ips"] = []
    hosts.config.write_text(yaml.safe_dump(config))
    hosts.run("cli", f"ray up -y --no-config-cache {hosts.config}")
    client, said = lab.submit(), ""
    while "trials to compute" not in said and client.poll() is None:
        said += client.stdout.readline()
    assert "from the backup at s3://bucket/lab" in said and "600 trials to compute" not in said

    hosts.run("cli", "kill -KILL $(cat /tmp/client); rm -r /tmp/ray ~/.ray")
    said += client.communicate()[0]
    wait_until(lambda: not hosts.run("cli", "pgrep -af 'hjdist-read[y]' || true"), "the tunnel has ended too")
    # Another laptop has the study in another place, and has never seen this cluster.
    shutil.copytree(lab.study.parent, hosts.home("w1") / "elsewhere")
    clients = [lab.submit(), lab.submit(host="w1", folder="elsewhere")]
    assert all("Attached to job" in client.stdout.readline() for client in clients)
    lab.hurry.touch()
    said += "".join(map(finish, clients))
    assert SECRET not in said and "Stopped" not in said
    assert lab.equals_a_local_run(tmp_path)
    assert hjdist.load(hosts.home("w1") / "elsewhere/runs/lab").trials.equals(hjdist.load(lab.out).trials)


def test_a_submitted_run_follows_edits_and_joins_the_laptops_own_runs_in_mlflow(hosts, lab, tmp_path):
    (lab.study / "tables/t.txt").write_text("5")
    said = finish(lab.submit())
    assert "/tmp/home/lab/study/tables/t.txt, which model.py:trial uses, has changed" in said
    assert lab.equals_a_local_run(tmp_path / "table")

    # The first sweep's store stands in for one with the laptop's own runs.
    shutil.copy(hosts.home("cli") / "cluster-runs/mlflow.db", lab.out.parent)
    (lab.study.parent / "helper.py").write_text("VALUE = 20")
    finish(lab.submit("--set gain=2", tracking=""))
    assert lab.equals_a_local_run(tmp_path / "helper", gain=2)
    with sqlite3.connect(lab.out.parent / "mlflow.db") as store:
        names = " ".join(name for (name,) in store.execute("SELECT name FROM runs WHERE lifecycle_stage = 'active'"))
    assert "quickstart" in names and "campaign" in names
    hosts.run("cli", "pgrep -af 'hjdist-read[y]'", expect=1)
