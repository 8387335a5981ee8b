"""`hjdist slurm` under a real Slurm with two nodes of two CPUs."""

import re
import shlex

import pytest
from hosts import four_hosts
from support import local_run, needs, paced_scheme, stored_trials, wait_until

import hjdist

pytestmark = pytest.mark.cluster
CONFIGURATION = """\
ClusterName=test
SlurmctldHost=head
SlurmUser=root
StateSaveLocation=/tmp/slurm/state
SlurmdSpoolDir=/tmp/slurm/spool
SlurmctldLogFile=/tmp/slurm/controller.log
SlurmdLogFile=/tmp/slurm/node.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
AuthInfo=cred_expire=5
ReturnToService=2
NodeName=head,w1 CPUs=2
PartitionName=main Nodes=ALL Default=YES
PartitionName=whole Nodes=ALL OverSubscribe=EXCLUSIVE
"""
NODES = ("head", "w1")
CANNOT_FORK_AT_FIRST = """
import os, sys

def refuse(event, details):
    if event == "subprocess.Popen" and "gcs_server" in str(details[0]) and "SLURM_RESTART_COUNT" not in os.environ:
        raise BlockingIOError(11, "Resource temporarily unavailable")

sys.addaudithook(refuse)
"""


@pytest.fixture(scope="module")
def hosts():
    needs("slurmctld", "slurmd", "munged", root=True)
    with four_hosts() as hosts:
        (hosts.folder / "slurm.conf").write_text(CONFIGURATION)
        (hosts.folder / "munge.key").write_bytes(bytes(range(64)))
        with (hosts.folder / "env").open("a") as environment:
            environment.write(f"export SLURM_CONF={hosts.folder}/slurm.conf\n")
        munge = (
            f"munged --force --key-file={hosts.folder}/munge.key --log-file=/tmp/munge.log --seed-file=/tmp/munge.seed"
        )
        for host in NODES:
            controller = "slurmctld -c &&" * (host == "head")
            hosts.run(host, f"(mkdir -p /run/munge /tmp/slurm && {munge} && {controller} slurmd) >/tmp/boot.log 2>&1")
        wait_until(lambda: hosts.run("head", "sinfo -h -o '%D %t'").strip() == "2 idle", "both nodes are up")
        yield hosts


def submit(hosts, out, *words, environment=""):
    command = shlex.join(["hjdist", "slurm", "rate-vs-ps", "--out", str(out), "--submit", *map(str, words)])
    return re.findall(r"(?:job|then) (\d+)", hosts.run("head", f"{environment} {command}"))


def exit_codes(hosts, job):
    """Wait for a job, or all tasks of an array, to end."""
    wait_until(lambda: not hosts.run("head", f"squeue -h -j {job} -o %i").strip(), f"job {job} ends", 300)
    return re.findall(r" ExitCode=(\S+)", hosts.run("head", f"scontrol show job {job}"))


def logs(out):
    return "".join(file.read_text() for file in sorted((out / "job").glob("*.log")))


def test_an_array_of_shards_and_its_merge_equal_a_local_run(hosts, tmp_path):
    out = hosts.folder / "it's a $(run) `here`"
    name = '--set=name==<b>"it\'s"</b> $(touch gotcha)'
    words = ("--set", "draws=30", "--set", "antennas=3", "--set", "schemes=optimal,robust-exact", "--array", 3)
    shards, merge = submit(hosts, out, name, *words, "--sbatch", "array=0-2%2")
    assert exit_codes(hosts, shards) == ["0:0"] * 3, logs(out)
    assert exit_codes(hosts, merge) == ["0:0"], logs(out)

    local = local_run(tmp_path, draws=30, schemes=["optimal", "robust-exact"], sweep={"ps_dbm": range(0, 31, 5)})
    merged = hjdist.load(out)
    assert merged.trials.equals(local.trials)
    assert merged.settings["name"] == '=<b>"it\'s"</b> $(touch gotcha)'
    assert not list(out.rglob("gotcha"))
    assert logs(out).count("MLflow: logged") == 1


def test_two_ray_allocations_share_nodes_and_one_is_signalled_and_requeued(hosts, tmp_path):
    long_tmp = hosts.folder / ("long-" * 12)
    long_tmp.mkdir()
    jobs, outs, paces, schemes = {}, {}, {}, {}
    for name in ("signalled", "neighbour"):
        outs[name], paces[name] = hosts.folder / name, hosts.folder / f"pace-{name}"
        schemes[name] = paced_scheme(paces[name])
        settings = ("draws=3000", "antennas=3", "ps_dbm=30", f"schemes={schemes[name]}")
        words = (*(f"--set={setting}" for setting in settings), "--nodes", 2, "--tracking-uri", "none")
        (jobs[name],) = submit(hosts, outs[name], *words, environment=f"TMPDIR={long_tmp}")
    for name, pace in paces.items():
        wait_until(
            lambda pace=pace: {file.name for file in (pace / "hosts").iterdir()} == set(NODES), f"{name} spreads"
        )
    wait_until(lambda: stored_trials(outs["signalled"]), "some trials are stored")

    # This is the signal that Slurm sends before the time limit.
    hosts.run("head", f"scancel --batch --signal=USR1 {jobs['signalled']}")
    wait_until(lambda: "Restarts=1" in hosts.run("head", f"scontrol show job {jobs['signalled']}"), "it is requeued")
    saved = stored_trials(outs["signalled"])
    assert 0 < saved < 3000
    for pace in paces.values():
        (pace / "hurry").touch()

    for name, job in jobs.items():
        assert exit_codes(hosts, job) == ["0:0"], logs(outs[name])
        assert hjdist.load(outs[name]).trials.equals(
            local_run(tmp_path / name, draws=3000, schemes=[schemes[name]]).trials
        )
    assert f"{3000 - saved:,} trials to compute" in logs(outs["signalled"])
    assert logs(outs["neighbour"]).count("trials to compute") == 1
    assert not re.search("warning|raylet", logs(outs["neighbour"]))
    for host in NODES:
        hosts.run(host, "pgrep -a 'raylet|gcs_server|ray::' | grep -v defunct", expect=1)
    # With several nodes, Ray asks the kernel for its route to these two. That sends no packet.
    refused = {line.split()[-1] for line in (hosts.folder / "fence.log").read_text().splitlines()}
    assert refused <= {"8.8.8.8", "2001:4860:4860::8888"}


def test_a_job_whose_ray_cannot_start_is_requeued_and_then_uses_its_whole_nodes(hosts):
    out, site = hosts.folder / "whole", hosts.folder / "site"
    site.mkdir()
    (site / "sitecustomize.py").write_text(CANNOT_FORK_AT_FIRST)
    scheme = paced_scheme(pace := hosts.folder / "pace-whole")
    words = ("--set=draws=3000", "--set=ps_dbm=30", f"--set=schemes={scheme}", "--nodes", 2, "--partition", "whole")
    variables = f"PYTHONPATH={site} SLURM_CPUS_PER_TASK=64"  # as if it were submitted from inside a larger job
    (job,) = submit(hosts, out, *words, "--tracking-uri", "none", environment=variables)
    wait_until(lambda: "Restarts=1" in hosts.run("head", f"scontrol show job {job}"), "it is requeued")
    for host in NODES:
        wait_until((pace / "hosts" / host).exists, f"{host} has work")
    for host in NODES:  # only now, since the head tries the scheme once before Ray starts
        assert "CPU,2," in hosts.run(host, "pgrep -a raylet")
    (pace / "hurry").touch()
    assert exit_codes(hosts, job) == ["0:0"], logs(out)
    assert "in 3 tries (BlockingIOError" in logs(out) and "Traceback" not in logs(out)


def test_a_job_submitted_from_inside_another_takes_its_own_cpus_and_its_setup(hosts):
    out, study = hosts.folder / "inner", hosts.folder / "study"
    (study / "seen").mkdir(parents=True)
    (study / "m.py").write_text(
        "import os, socket, time\n"
        "def trial(scheme, rng):\n"
        f"    os.makedirs({str(study)!r} + '/seen/' + socket.gethostname(), exist_ok=True)\n"
        f"    time.sleep(0.2 * (os.stat({str(study)!r} + '/seen').st_nlink < 4))\n"
        "    return {'threads': int(os.environ['OMP_NUM_THREADS']), 'loaded': int(os.environ['LOADED'])}\n"
    )
    (study / "c.yaml").write_text("model: m.py:trial\ndraws: 500\ncpus_per_task: 2\n")
    words = f"{study}/c.yaml --out {out} --nodes 2 --setup 'export LOADED=7' --tracking-uri none --submit"
    (job,) = re.findall(r"job (\d+)", hosts.run("head", f"SLURM_CPUS_PER_TASK=1 hjdist slurm {words}"))
    assert exit_codes(hosts, job) == ["0:0"], logs(out)
    trials = hjdist.load(out).trials.to_pandas()
    assert (set(trials.threads), set(trials.loaded)) == ({2}, {7})
    assert {file.name for file in (study / "seen").iterdir()} == set(NODES)


def test_a_job_that_fails_exits_non_zero_and_is_not_requeued(hosts):
    out = hosts.folder / "failing"
    (job,) = submit(hosts, out, "--sbatch", "hold")
    (out / "job/campaign.yaml").write_text("ps_dmb: 3\n")
    hosts.run("head", f"scontrol release {job}")
    assert exit_codes(hosts, job) == ["2:0"]
    assert "unknown setting 'ps_dmb'" in logs(out)
