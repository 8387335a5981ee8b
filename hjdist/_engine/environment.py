"""The environment variables that limit a worker's threads, and keep Ray quiet and quick to notice a lost node."""

import os
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from hjdist._util.printing import COMPILE_SIGN

if TYPE_CHECKING:
    from hjdist._campaign.experiment import Task

THREADS = "HJDIST_NUM_THREADS"  # an inherited OMP_NUM_THREADS says nothing of what a task was given
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled://none",
    "RAY_GRAFANA_HOST": "DISABLED",
    # Under `uv run`, Ray would otherwise build the environment again for its workers.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# jobs/node.sh sets the same on a lab's machines.
TUNING = {
    # A result up to this size comes back in the task's reply, which halves the driver's cost for it.
    "RAY_max_direct_call_object_size": "1000000",
    # By default, the tasks of a host that goes silent are given up only after six minutes.
    "RAY_grpc_client_keepalive_time_ms": "10000",
    "RAY_grpc_client_keepalive_timeout_ms": "10000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_period_ms": "1000",
}
# The `ray` command of this very Python, which need not be on the PATH.
RAY_COMMAND = (
    sys.executable,
    "-Pc",
    "from importlib.metadata import distribution; distribution('ray').entry_points['ray'].load()()",
)
USER_HOME = "HJDIST_USER_HOME"
_LONGEST_RAY_FOLDER = 39  # beyond it, the paths of Ray's sockets are too long


def thread_limits(threads: int) -> dict[str, str]:
    usual = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]
    return dict.fromkeys([THREADS, *usual, "MOSEK_SYS_NUM_CORES", "VECLIB_MAXIMUM_THREADS"], str(threads))


ONE_THREAD = thread_limits(1)


@contextmanager
def changed_environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for as long as the block lasts. None unsets one."""
    before = {name: os.environ.get(name) for name in changes}
    _set_variables(changes)
    try:
        yield
    finally:
        _set_variables(before)


def _set_variables(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def compile_sign() -> Iterator[Path]:
    """The path that this process, and those that it starts in the block, keep fresh while they compile."""
    if COMPILE_SIGN in os.environ:
        yield Path(os.environ[COMPILE_SIGN])
        return
    with tempfile.TemporaryDirectory(prefix="hjdist-", ignore_cleanup_errors=True) as sign:
        os.utime(sign, (0, 0))
        with changed_environment({COMPILE_SIGN: sign}):
            yield Path(sign)


def ray_folder() -> tempfile.TemporaryDirectory[str]:
    """A private folder for one Ray, in TMPDIR unless that is too long for it."""
    fits = len(os.fsencode(tempfile.gettempdir())) + len("/hj12345678") <= _LONGEST_RAY_FOLDER
    return tempfile.TemporaryDirectory(prefix="hj", dir=None if fits else "/tmp", ignore_cleanup_errors=True)


def private_home(folder: Path) -> dict[str, str]:
    """The variables that give Ray's own processes a home inside `folder`. Workers go back to the user's.

    Should Ray ever start its dashboard process, this file keeps that from asking cloud metadata addresses.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    for name in (".config", ".pip", ".netrc"):  # where pip is told where a campaign's requirements come from
        (folder / name).symlink_to(Path.home() / name)
    return {"HOME": str(folder), USER_HOME: str(Path.home()), "PYTHONUSERBASE": site.getuserbase()}


def prepare(task: "Task") -> None:
    _prepare_process()
    task.prepare()


@cache
def _prepare_process() -> None:
    from threadpoolctl import threadpool_limits

    if USER_HOME in os.environ:
        os.environ["HOME"] = os.environ[USER_HOME]
    # The variables reach libraries that load later, and the call those that are loaded already.
    threads = int(os.environ.get(THREADS, 1))
    os.environ.update(thread_limits(threads))
    threadpool_limits(threads)
