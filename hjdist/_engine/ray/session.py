"""Connecting to a Ray cluster, or starting a private one on this machine."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hjdist._engine.environment import QUIET, TUNING, changed_environment
from hjdist._engine.machine import usable_cpus
from hjdist._engine.ray import ray_internals
from hjdist._engine.ray.allocation import start_allocation
from hjdist._engine.ray.private import QUIET_DRIVER, start_private
from hjdist._util.errors import HjdistError
from hjdist._util.redaction import public_address

LOCAL = "local"
SLURM = "slurm"


def check_not_on_windows() -> None:
    if sys.platform == "win32":
        raise HjdistError(
            "hjdist does not run Ray on Windows. Give --engine local to compute here, "
            "or use `hjdist submit` to compute on a Linux cluster."
        )


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[str | None]:
    """Connect to Ray. A session that the caller had started is used as it is, and left running.

    Yields the address where it has joined a cluster.
    """
    check_not_on_windows()
    if ray_is_running():
        if address is not None:
            raise HjdistError("Ray is already running in this process. Leave the address out, or shut that Ray down.")
        yield None
        return
    defaults = {name: value for name, value in TUNING.items() if name not in os.environ}
    with changed_environment(QUIET | defaults), ExitStack() as stack:
        address = address or os.environ.get("RAY_ADDRESS") or cluster_on_this_machine() or LOCAL
        stack.enter_context(ray_internals.without_error_pages())
        if address == LOCAL:
            start_private(stack, workers or usable_cpus(), loopback=True)
        elif address == SLURM:
            start_allocation(stack)
        else:
            _connect(stack, address)
        yield None if address in (LOCAL, SLURM) else address


def ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def cluster_on_this_machine() -> str | None:
    """The address that `ray start` left here, as on a cluster's head, if that cluster is still up."""
    try:
        address = ray_internals.address_file().read_text().strip()
    except OSError:
        return None
    return address if _answers(address) else None


def _answers(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True


def _connect(stack: ExitStack, address: str) -> None:
    import ray

    remedy = "Give the head's HOST:PORT, or --address local to run on this machine."
    if "://" in address:
        raise HjdistError(
            f"{public_address(address)} is not the HOST:PORT of a Ray cluster's head. "
            f"Use `ray submit` or `ray job submit`. {remedy}"
        )
    # Ray itself would go on trying for minutes.
    if address != "auto" and not _answers(address):
        raise HjdistError(f"no Ray cluster answers at {public_address(address)}. {remedy}")
    stack.callback(ray.shutdown)
    try:
        ray.init(address=address, **QUIET_DRIVER)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise HjdistError(f"cannot join the Ray cluster at {address}: {error} {remedy}") from error
