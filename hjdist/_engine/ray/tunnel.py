"""An ssh tunnel to the job server of the cluster that a launcher's file describes.

It needs nothing that Ray has left on this machine, so it works after a restart, and from another laptop.
"""

import io
import os
import re
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from hjdist._engine.environment import QUIET, changed_environment
from hjdist._util.errors import HjdistError

_PLACEHOLDER = re.compile(r"\b(?:HEAD_ADDRESS|WORKER_ADDRESS_\d|YOUR_[A-Z_\d]+)\b")  # of the files that we ship
_JOB_SERVER = "127.0.0.1:8265"
_READY = "hjdist-ready"
# The last `cat` ends, and ssh with it, once our end of its input closes, which happens however we end.
_ON_HEAD = f"echo rays=`pgrep -c gcs_server`; echo token=`cat .ray/auth_token`; echo {_READY}; cat"
_SSH = ["ssh", "-T"]
_SSH_OPTIONS = {
    # Ray's launcher, which has made the cluster, treats the keys in this way too.
    "StrictHostKeyChecking": "no",
    "UserKnownHostsFile": os.devnull,
    "IdentitiesOnly": "yes",
    # A shared connection would keep the tunnel after we have gone.
    "ControlPath": "none",
    "ExitOnForwardFailure": "yes",
    "ConnectTimeout": 20,
    "ServerAliveInterval": 5,
    "ServerAliveCountMax": 3,
    "LogLevel": "ERROR",
}


class Tunnel(NamedTuple):
    address: str  # on this machine
    token: str  # the head's, if it has one
    remedy: str  # should no job server answer


@contextmanager
def tunnel(file: Path) -> Iterator[Tunnel]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        here = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [*_SSH, "-L", f"{here}:{_JOB_SERVER}", *_login(file), _ON_HEAD]
    with tempfile.TemporaryFile() as complaints, _start(command, complaints) as ssh:
        try:
            head = _greeting(ssh)
            if head is None:
                complaints.seek(0)
                cause = complaints.read().decode(errors="replace").strip().rpartition("\n")[2].rstrip(".")
                raise HjdistError(
                    f"cannot reach the head of {file} ({cause[:300] or 'ssh has ended'}). Check your network, that the "
                    "machine is on, and the address and login in that file."
                )
            # `ray up` would end the jobs of a Ray that is running.
            look = "Ray may still be at work on the head. Try again, or read /tmp/ray/session_latest/logs there."
            remedy = f"The head runs no Ray. {_start_it(file)}" if head.get("rays") == "0" else look
            yield Tunnel(f"http://{here}", head.get("token", ""), remedy)
        finally:
            ssh.kill()


def _start(command: list[str], complaints: Any) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=complaints)
    except OSError as error:
        raise HjdistError(f"cannot start ssh ({error.strerror}). Install OpenSSH's client, on the PATH.") from None


def _greeting(ssh: subprocess.Popen[bytes]) -> dict[str, str] | None:
    """What the head says of itself, among whatever its login prints. None where ssh ends first."""
    said: dict[str, str] = {}
    for line in ssh.stdout or ():
        name, _, value = line.decode(errors="replace").strip().partition("=")
        if name == _READY:
            return said
        said[name] = value
    return None


def _login(file: Path) -> list[str]:
    """The words that take ssh to the head."""
    config = _read_file(file)
    provider = config["provider"]
    if provider.get("type") == "local" and "head_ip" in provider:
        host, auth = provider.get("external_head_ip") or provider["head_ip"], config.get("auth")
    else:
        host, auth = _ask_the_launcher(file, config)
    if not isinstance(auth, dict) or not auth.get("ssh_user"):
        raise HjdistError(f"{file} names no login. Give 'ssh_user' and 'ssh_private_key' under 'auth'.")
    options = _SSH_OPTIONS | {"ProxyCommand": auth.get("ssh_proxy_command")}
    words = [f"-o{name}={value}" for name, value in options.items() if value]
    if key := auth.get("ssh_private_key"):
        words += ["-i", str(key)]
    return [*words, "-l", str(auth["ssh_user"]), "--", str(host)]


def _ask_the_launcher(file: Path, config: dict[str, Any]) -> tuple[str, Any]:
    """The head's address and login, where only a cloud knows them."""
    if sys.platform == "win32":
        raise HjdistError(
            f"finding the head of {file} takes Ray's launcher, which hjdist does not use on Windows. In a copy of the "
            "file, write `provider: {type: local, head_ip: ADDRESS}`, and name the cloud's key as 'ssh_private_key'."
        )
    with changed_environment(QUIET), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        from ray.autoscaler import sdk

        try:
            config = sdk.bootstrap_config(config, no_config_cache=True)
            return sdk.get_head_node_ip(config), config["auth"]
        except Exception as error:  # each cloud's library has its own
            cause = str(error).strip().partition("\n")[0].rstrip(".!")[:300]
    remedy = _start_it(file) if cause.endswith("not found") else "Check that file, and your cloud's credentials."
    raise HjdistError(f"cannot find the head of {file} ({cause}). {remedy}")


def _read_file(file: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise HjdistError(f"cannot read {file}: {' '.join(str(error).split())}. Correct it.") from None
    if not isinstance(config, dict) or not isinstance(config.get("provider"), dict):
        raise HjdistError(f"{file} describes no Ray cluster. Name the cluster's file first, and then the campaign.")
    if blanks := dict.fromkeys(_PLACEHOLDER.findall(repr(config))):
        raise HjdistError(f"{file} is not filled in. Replace {', '.join(blanks)} with your own.")
    return config


def _start_it(file: Path) -> str:
    where = " on Linux or under WSL, since hjdist does not support Ray's launcher on Windows"
    return f"Start the cluster with `ray up -y --no-config-cache {file}`{where * (sys.platform == 'win32')}."
