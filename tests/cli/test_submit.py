"""`hjdist submit` without a cluster. tests/system/test_ray_cluster.py has one."""

import json
import os
import sys
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml
from s3 import free_port
from support import ROOT, hjdist_command, local_run, stored_trials

from hjdist._api.opening import load_campaign
from hjdist._api.submitting import folder_on_head
from hjdist._cli.main import main
from hjdist._engine.ray import job_bundle, tunnel
from hjdist._engine.ray.session import ray_session
from hjdist._store.inputs import read_inputs
from hjdist._util.errors import HjdistError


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


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A job server that lists `jobs` to whoever has `token`, and notes each request."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append((self.command, self.headers["Authorization"]))
            self.send_response(200 if self.headers["Authorization"] == server.token else 401)
            self.end_headers()
            self.wfile.write(server.page or json.dumps(server.jobs).encode())

        do_POST = do_PUT = do_GET

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "mine")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.token, server.page, server.jobs, server.requests = None, None, [], []
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_a_token_goes_only_to_a_server_that_asks_for_one(server):
    stop = "submit", server.address, "quickstart", "--stop"
    assert "not at work" in hjdist_command(*stop).stdout and set(server.requests) == {("GET", None)}
    server.token = "Bearer mine"
    assert "not at work" in hjdist_command(*stop).stdout
    server.token = "Bearer theirs"
    assert "wants the cluster's token" in hjdist_command(*stop, expect=2).stderr
    server.token, server.page = None, b"<html>"
    assert "did not answer as a Ray job server" in hjdist_command(*stop, expect=2).stderr


def test_a_job_is_not_stopped_for_an_hjdist_that_the_head_could_not_run(server, tmp_path):
    metadata = {"hjdist_folder": folder_on_head(tmp_path / "run"), "hjdist_digest": "0", "hjdist_build": "0.1"}
    server.jobs = [{"submission_id": "a", "status": "RUNNING", "start_time": 1, "metadata": metadata}]
    said = hjdist_command("submit", server.address, "quickstart", "--out", "run", expect=2).stderr
    assert "the head has hjdist 0.1" in said and "ray up" not in said and set(server.requests) == {("GET", None)}


@pytest.fixture
def head(tmp_path, monkeypatch):
    """Gives the error of a submit, where a stand-in for ssh prints a greeting and forwards nothing."""

    def error(greeting, provider, **auth):
        script = f"import sys; open('words', 'w').write(' '.join(sys.argv)); print({greeting!r}, flush=True); input()"
        monkeypatch.setattr(tunnel, "_SSH", [sys.executable, "-c", script, "--"])
        config = {"cluster_name": tmp_path.name, "provider": provider, "auth": auth}
        if provider["type"] == "external":
            config |= {"head_node_type": "a", "available_node_types": {"a": {"node_config": {}, "resources": {}}}}
            config |= {"setup_commands": [], "head_setup_commands": [], "worker_setup_commands": [], "max_workers": 0}
            config |= {"cluster_synced_files": []}
        (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(config))
        return hjdist_command("submit", "cluster.yaml", "quickstart", expect=2).stderr

    monkeypatch.chdir(tmp_path)
    return error


@pytest.mark.parametrize(("rays", "is_advised"), [("0", True), ("1", False), ("", False)])
def test_ray_up_is_advised_only_where_the_head_is_known_to_run_no_ray(head, tmp_path, rays, is_advised):
    provider = {"type": "local", "head_ip": "inside", "external_head_ip": "outside"}
    said = head(f"Welcome!\nrays={rays}\nhjdist-ready", provider, ssh_user="me", ssh_proxy_command="jump %h")
    assert "no Ray job server answers" in said and ("ray up" in said) == is_advised
    assert "-oProxyCommand=jump %h -l me -- outside" in (tmp_path / "words").read_text()


def test_a_file_without_a_login_and_a_machine_without_ssh_are_named(head, monkeypatch, tmp_path):
    assert "names no login" in head("", {"type": "local", "head_ip": "h"})
    head("hjdist-ready", {"type": "local", "head_ip": "h"}, ssh_user="me")
    monkeypatch.setattr(tunnel, "_SSH", [str(tmp_path / "ssh")])
    assert "Install OpenSSH" in hjdist_command("submit", "cluster.yaml", "quickstart", expect=2).stderr


CLOUD = """
from ray.autoscaler.node_provider import NodeProvider

class Cloud(NodeProvider):
    @staticmethod
    def bootstrap_config(config):
        return config | {"auth": config["auth"] | {"ssh_private_key": "made.pem"}}

    def non_terminated_nodes(self, tags):
        return self.provider_config["nodes"]

    def node_tags(self, node):
        return {"ray-node-status": "up-to-date"}

    def external_ip(self, node):
        return "rented"
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Ray's launcher is not used on Windows")
def test_a_clouds_head_and_key_are_asked_of_the_launcher(head, tmp_path, monkeypatch):
    (tmp_path / "cloud.py").write_text(CLOUD)
    monkeypatch.syspath_prepend(tmp_path)
    provider = {"type": "external", "module": "cloud.Cloud"}
    assert "ray up" in head("", provider | {"nodes": []}, ssh_user="me")
    assert "no Ray job server answers" in head("hjdist-ready", provider | {"nodes": ["a"]}, ssh_user="me")
    assert "-i made.pem -l me -- rented" in (tmp_path / "words").read_text()


def test_what_windows_cannot_do_is_named(head, monkeypatch):
    hjdist_command("submit", "nothing", "quickstart", expect=2)  # its libraries load for this system
    monkeypatch.setattr(sys, "platform", "win32")
    assert "Ray's launcher" in head("", {"type": "aws"})
    assert "login node" in hjdist_command("slurm", "quickstart", expect=2).stderr
    with pytest.raises(HjdistError, match="does not run Ray on Windows"), ray_session("local", 1):
        pass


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
        reply = job_bundle.reply_text(there.folder, [""], held)
        log = f"Ray's notes\n{job_bundle.BEGIN}\nprogress\nerror: two\nlines\n{reply}\n"
        assert job_bundle.spoken(log) == (["progress"], "two\nlines")
        assert not job_bundle.take_reply(log[:-9], tmp_path / "here", [""])
        more.append(job_bundle.take_reply(log, tmp_path / "here", [""]).has_more)
    assert more == [True, True, False] and stored_trials(tmp_path / "here") == 6
    # A job that another laptop has sent leaves out what that one holds.
    reply = job_bundle.reply_text(there.folder, [""], {file.name for file in there.folder.rglob("part-*")})
    assert job_bundle.take_reply(reply, tmp_path / "other", [""]).has_more
    assert local_run(tmp_path / "here", draws=6, must_not_compute=True).trials.equals(there.trials)
