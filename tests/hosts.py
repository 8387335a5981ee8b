"""Four hosts on this machine, each with its own address, processes, home and sshd: cli, head, w1 and w2."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support import ROOT, needs

ADDRESSES = {"head": "10.77.0.10", "w1": "10.77.0.11", "w2": "10.77.0.12"}


class Hosts:
    def __init__(self, folder):
        self.folder = folder  # every host sees it, at this path
        self._environment = os.environ | {"RIG": str(folder), "VENV": sys.prefix}
        self._environment["PATH"] += ":/usr/sbin:/sbin"

    def control(self, *words):
        subprocess.run([ROOT / "tests/rig/testhosts", *words], env=self._environment, cwd=ROOT, check=True)

    def start(self, host, command):
        words = [ROOT / "tests/rig/testhosts", "on", host, command]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(words, env=self._environment, text=True, **streams)

    def run(self, host, command, expect=0):
        return finish(self.start(host, command), expect)

    def home(self, host):
        return self.folder / host / "tmp/home"


def finish(process, expect=0, seconds=400):
    output = process.communicate(timeout=seconds)[0]
    assert process.returncode == expect, output
    return output


@contextmanager
def four_hosts():
    needs("cc", "ip", "sshd", "ssh", "rsync", "nsenter", "pgrep", root=True)
    hosts = Hosts(Path(tempfile.mkdtemp(prefix="rig", dir="/tmp")))
    try:
        hosts.control("start")
        yield hosts
    finally:
        hosts.control("stop")
        shutil.rmtree(hosts.folder, ignore_errors=True)
