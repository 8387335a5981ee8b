"""A client of Ray's Jobs API.

Ray's own takes a second to import, has no time limits, and sends a token or not by this machine's version of Ray.
"""

import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import requests

from hjdist._engine.ray import ray_internals
from hjdist._engine.ray.tunnel import tunnel
from hjdist._util.errors import HjdistError, TryLater
from hjdist._util.files import is_file
from hjdist._util.redaction import public_address, without_secrets_of

_SILENT_SECONDS = 120.0  # the longest wait for a byte
_NOT_LET_IN = (401, 403)


class NoAnswer(TryLater):
    """The job server, or the connection to it, has gone."""


class Job(NamedTuple):
    """The fields are named as Ray's are."""

    submission_id: str
    status: str
    metadata: Mapping[str, str]
    start_time: int
    message: str | None
    error_type: str | None
    driver_exit_code: int | None

    @property
    def has_ended(self) -> bool:
        return self.status in ("SUCCEEDED", "FAILED", "STOPPED")


class JobServer:
    def __init__(self, address: str, name: str, tokens: Sequence[str]) -> None:
        """Connect with the first of the tokens that the server takes. One that asks for none is sent none."""
        self._address = address.rstrip("/")
        self._name = name
        self._session = requests.Session()
        self._session.trust_env = "//127.0.0.1:" not in address  # no proxy leads into a tunnel
        self._session.headers["Connection"] = "close"  # the server may drop an idle one just as we use it
        untried = [token for token in tokens if token]
        while self._send("GET", "version").status_code in _NOT_LET_IN and untried:
            self._session.headers["Authorization"] = f"Bearer {untried.pop(0)}"
        self._ask("GET", "version")

    def jobs(self) -> list[Job]:
        """Those that have metadata, oldest first."""
        jobs = map(_as_job, self._ask("GET", "jobs/"))
        return sorted((job for job in jobs if job.submission_id and job.metadata), key=lambda job: job.start_time)

    def submit(self, command: str, parcel: Path, environment: Mapping[str, Any], metadata: Mapping[str, str]) -> str:
        """Run a command in the folder that a zip file holds. Returns the job's id."""
        route, uri = ray_internals.package_place(parcel.name)
        with parcel.open("rb") as content:
            self._ask("PUT", route, data=content)
        order = {"entrypoint": command, "runtime_env": {**environment, "working_dir": uri}, "metadata": metadata}
        return str(self._ask("POST", "jobs/", json=order)["submission_id"])

    def details(self, job: str) -> Job:
        return _as_job(self._ask("GET", f"jobs/{job}"))

    def log(self, job: str) -> str:
        return str(self._ask("GET", f"jobs/{job}/logs")["logs"])

    def stop(self, job: str) -> None:
        self._ask("POST", f"jobs/{job}/stop")
        while not self.details(job).has_ended:
            time.sleep(0.3)

    def _ask(self, method: str, route: str, **content: Any) -> Any:
        answer = self._send(method, route, **content)
        if answer.status_code in _NOT_LET_IN:
            raise HjdistError(
                f"the job server at {self._name} wants the cluster's token. Copy ~/.ray/auth_token from the head to "
                "the same place here, or into the variable RAY_AUTH_TOKEN."
            )
        with suppress(ValueError):  # some other kind of server
            if answer.ok:
                return answer.json() if answer.content else None
        cause = without_secrets_of(self._address, answer.text).strip().rpartition("\n")[2][:300]
        raise HjdistError(f"{self._name} did not answer as a Ray job server should ({answer.status_code}: {cause}).")

    def _send(self, method: str, route: str, **content: Any) -> requests.Response:
        try:
            return self._session.request(method, f"{self._address}/api/{route}", timeout=_SILENT_SECONDS, **content)
        except (OSError, ValueError):
            raise NoAnswer(f"no Ray job server answers at {self._name}.") from None


def _as_job(fields: Mapping[str, Any]) -> Job:
    return Job._make(map(fields.get, Job._fields))


@contextmanager
def job_server(cluster: str) -> Iterator[JobServer]:
    """Connect to a job server. `cluster` is its address, or the launcher's file."""
    if is_file(Path(cluster)):
        with tunnel(Path(cluster)) as head:
            yield _connect(head.address, cluster, head.token, head.remedy)
    else:
        yield _connect(_address_of(cluster), public_address(cluster), "", "Check the address, and that it is up.")


def _connect(address: str, name: str, token: str, remedy: str) -> JobServer:
    try:
        return JobServer(address, name, [token, _own_token()])
    except NoAnswer as error:
        raise HjdistError(f"{error} {remedy}") from None


def _own_token() -> str:
    """This machine's token, from where Ray would take it."""
    with suppress(OSError, ValueError, RuntimeError):
        file = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or "~/.ray/auth_token")
        return (os.environ.get("RAY_AUTH_TOKEN") or file.expanduser().read_text("utf-8")).strip()
    return ""


def _address_of(cluster: str) -> str:
    if re.match(r"https?://", cluster):
        return cluster
    if re.fullmatch(r"[\w.\[\]:-]+:\d+", cluster):
        return f"http://{cluster}"
    raise HjdistError(
        f"{public_address(cluster)} is neither a file nor a job server's address. Name your cluster.yaml, or an "
        "address such as http://127.0.0.1:8265."
    )
