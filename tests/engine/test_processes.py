"""The modules and commands that are started by name, which no import would show to be broken."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from support import wait_until

from hjdist._engine.ray import allocation


def test_the_janitor_clears_up_after_a_killed_driver(tmp_path):
    (folder := tmp_path / "ray").mkdir()
    script = """
import subprocess, sys
from hjdist._engine.ray.janitor import janitor
agent = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)", sys.argv[1]])
with janitor(sys.argv[1]):
    print(agent.pid, flush=True)
    input()
"""
    with subprocess.Popen([sys.executable, "-c", script, folder], stdin=-1, stdout=-1) as driver:
        agent = psutil.Process(int(driver.stdout.readline()))
        driver.kill()
    wait_until(lambda: not folder.exists(), "the folder has gone", 30)
    assert not agent.is_running() or agent.status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_what_srun_is_given_reaches_rays_own_command(tmp_path, monkeypatch, capfd):
    # With clusters switched off, `ray start` refuses to join before it starts or contacts anything.
    monkeypatch.setattr(allocation, "start_private", lambda *_, **__: "127.0.0.1:no-port")
    monkeypatch.setattr(allocation, "_own_ip", lambda: None)
    (tmp_path / "srun").write_text('#!/bin/sh\nwhile [ "${1#--}" != "$1" ]; do shift; done\nexec "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    variables = {"SLURMD_NODENAME": "head", "SLURM_JOB_NUM_NODES": "2", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    for name, value in (variables | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    said = []
    with ExitStack() as stack:
        allocation.start_allocation(stack)
        wait_until(lambda: said.append(capfd.readouterr().err) or "Ray ended on" in "".join(said), "Ray has ended")
    assert len(re.findall("PANIC.*Multi-node Ray clusters are not supported", "".join(said))) == 3
