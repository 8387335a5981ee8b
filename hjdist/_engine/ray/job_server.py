"""Reaching a cluster's job server, by its address or through the tunnel that Ray's launcher makes."""

import logging
import os
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import yaml

from hjdist._engine.environment import QUIET, RAY_COMMAND, changed_environment
from hjdist._util.errors import HjdistError
from hjdist._util.files import is_file
from hjdist._util.redaction import public_address, without_secrets_of

_PLACEHOLDER = re.compile(r"\b(?:HEAD_ADDRESS|WORKER_ADDRESS_\d|YOUR_[A-Z_\d]+)\b")  # of the files that we ship
_ANSWER_SECONDS = 60.0
_TRANSFER_SECONDS = 900.0
# It runs its arguments, and ends their process group once its standard input closes, however we end.
_UNTIL_WE_END = 'exec 3<&0; (read line <&3; kill -TERM 0) & exec "$@" </dev/null 3<&-'
Answer = TypeVar("Answer")


class JobServer:
    """Ray's Jobs API. Its calls have no time limit of their own, so a cut connection would hang them."""

    def __init__(self, address: str, name: str) -> None:
        from ray.job_submission import JobSubmissionClient

        self._name = name
        self._address = address
        self._client = self._ask(JobSubmissionClient, address)

    def jobs(self) -> list[Any]:
        return [job for job in self._ask(self._client.list_jobs) if job.submission_id and job.metadata]

    def submit(self, command: str, runtime_env: dict[str, Any], metadata: dict[str, str]) -> str:
        details = {"entrypoint": command, "runtime_env": runtime_env, "metadata": metadata}
        return self._ask(self._client.submit_job, seconds=_TRANSFER_SECONDS, **details)

    def details(self, job: str) -> Any:
        return self._ask(self._client.get_job_info, job)

    def log(self, job: str) -> str:
        return self._ask(self._client.get_job_logs, job, seconds=_TRANSFER_SECONDS)

    def stop(self, job: str) -> None:
        self._ask(self._client.stop_job, job)
        while not self.details(job).status.is_terminal():
            time.sleep(0.3)

    def _ask(self, call: Callable[..., Answer], *given: Any, seconds: float = _ANSWER_SECONDS, **named: Any) -> Answer:
        from ray.exceptions import RayError

        answer: Future[Answer] = Future()

        def ask() -> None:
            try:
                answer.set_result(call(*given, **named))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        try:
            return answer.result(seconds)
        except (RayError, RuntimeError, ValueError, KeyError, ImportError) as error:
            cause = " ".join(without_secrets_of(self._address, str(error)).split())[:800]
            raise HjdistError(f"the job server at {self._name} refused: {cause}") from None
        except OSError:  # the errors of `requests` and time-outs are of this kind
            raise ConnectionError(f"no Ray job server answers at {self._name}.") from None


@contextmanager
def job_server(cluster: str) -> Iterator[JobServer]:
    """Connect to a job server. `cluster` is its address, or the launcher's file."""
    address = _address_of(cluster)
    config = {} if address else _read_file(Path(cluster))
    tokens = {"RAY_AUTH_MODE": str(config["auth_mode"])} if "auth_mode" in config else {}
    # Either of these would send the job to another cluster than the one that was named.
    elsewhere = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"))
    direct = ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy"), os.environ.get("NO_PROXY")]))
    with changed_environment(QUIET | elsewhere | tokens | {"no_proxy": direct}), ExitStack() as stack:
        stack.enter_context(_without_rays_notes())
        remedy = "Check the address, and that the cluster is up." if address else _start_it(cluster)
        name = public_address(cluster) if address else cluster
        address = address or stack.enter_context(_tunnel(cluster))
        try:
            server = JobServer(address, name)
        except (ConnectionError, HjdistError) as error:
            if isinstance(error, HjdistError) and _is_open(address):  # Ray misses a token before it tries to connect
                raise
            raise HjdistError(f"no Ray job server answers at {name}. {remedy}") from None
        yield server


def _address_of(cluster: str) -> str | None:
    if is_file(Path(cluster)):
        return None
    if re.match(r"https?://", cluster):
        return cluster
    if re.fullmatch(r"[\w.\[\]:-]+:\d+", cluster):
        return f"http://{cluster}"
    raise HjdistError(
        f"{public_address(cluster)} is neither a file nor a job server's address. Name your cluster.yaml, or an "
        "address such as http://127.0.0.1:8265."
    )


def _read_file(file: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise HjdistError(f"cannot read {file}: {' '.join(str(error).split())}. Correct it.") from None
    if not isinstance(config, dict) or "provider" not in config:
        raise HjdistError(f"{file} describes no Ray cluster. Name the cluster's file first, and then the campaign.")
    if blanks := dict.fromkeys(_PLACEHOLDER.findall(repr(config))):
        raise HjdistError(f"{file} is not filled in. Replace {', '.join(blanks)} with your own. {_start_it(file)}")
    return config


def _start_it(file: str | Path) -> str:
    return f"Start the cluster with `ray up -y --no-config-cache {file}`."


@contextmanager
def _tunnel(file: str) -> Iterator[str]:
    """The address on this machine that leads to the head's job server."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    command = ["/bin/sh", "-c", _UNTIL_WE_END, "sh", *RAY_COMMAND, "dashboard", f"--port={port}", "--no-config-cache"]
    with tempfile.TemporaryFile() as log:
        streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
        with subprocess.Popen([*command, "--", file], start_new_session=True, **streams) as launcher:
            deadline = time.monotonic() + _ANSWER_SECONDS
            while not _is_open(address):
                if launcher.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    cause = _launchers_cause(log.read().decode(errors="replace"))
                    raise HjdistError(f"cannot reach the head of {file} ({cause}). {_start_it(file)}")
                time.sleep(0.1)
            yield address


def _is_open(address: str) -> bool:
    with suppress(OSError, ValueError):
        parts = urlsplit(address)
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), timeout=5).close()
        return True
    return False


def _launchers_cause(log: str) -> str:
    """What ssh said is more to the point than what Ray makes of it."""
    found = re.search(r"ssh: .*|.*Permission denied.*", log) or re.search(r"The exception is: (.*)", log)
    return found[found.lastindex or 0].strip().rstrip(".!")[:300] if found else "it does not answer"


@contextmanager
def _without_rays_notes() -> Iterator[None]:
    """Hide the line that Ray logs for each upload, at a level that it sets itself."""
    before = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(before)
