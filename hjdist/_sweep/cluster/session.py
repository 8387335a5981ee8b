"""Connecting to a Ray cluster, or starting a private one on this machine."""

import logging
import os
import secrets
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hjdist._base.errors import HjdistError
from hjdist._sweep.cluster.environment import (
    ONE_THREAD,
    QUIET,
    TUNING,
    changed_environment,
    private_home,
    ray_folder,
)
from hjdist._sweep.cluster.janitor import janitor, ray_processes
from hjdist._sweep.cluster.machine import (
    OBJECT_STORE_BYTES,
    allocated_memory,
    allocation_environment,
    end_processes,
    usable_cpus,
)

LOCAL, SLURM = "local", "slurm"
_CONNECT: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False, "configure_logging": True}


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[str | None]:
    """Ray, connected. A session that the caller had started is used as it is, and left running.

    Yields the address where it has joined a cluster.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        if address is not None:
            raise HjdistError("Ray is already running in this process. Leave the address out, or shut that Ray down.")
        yield None
        return
    defaults = {name: value for name, value in TUNING.items() if name not in os.environ}
    with changed_environment(QUIET | defaults), ExitStack() as stack:
        address = address or os.environ.get("RAY_ADDRESS") or _cluster_on_this_machine() or LOCAL
        # Ray would print a page about each worker that dies. The pool says it in a line.
        stack.enter_context(patch("ray._private.worker.listen_error_messages", lambda *_: None))
        if address == LOCAL:
            start_private(stack, workers or usable_cpus(), loopback=True)
        elif address == SLURM:
            from hjdist._sweep.cluster.allocation import start_allocation

            start_allocation(stack)
        else:
            _connect(stack, address)
        yield None if address in (LOCAL, SLURM) else address


def _cluster_on_this_machine() -> str | None:
    """The address that `ray start` left here, as on a cluster's head, if that cluster is still up."""
    from ray._private.utils import read_ray_address

    with suppress(OSError):
        if (address := read_ray_address()) and _answers(address):
            return address
    return None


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
        raise HjdistError(f"{address} is not a cluster's own address. Use `ray submit` or `ray job submit`. {remedy}")
    # Ray itself would go on trying for minutes.
    if address != "auto" and not _answers(address):
        raise HjdistError(f"no Ray cluster answers at {address}. {remedy}")
    stack.callback(ray.shutdown)
    try:
        ray.init(address=address, **_CONNECT)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise HjdistError(f"cannot join the Ray cluster at {address}: {error} {remedy}") from error


def start_private(stack: ExitStack, cpus: int, *, loopback: bool, **options: Any) -> str:
    """Start a Ray with its own token, ports and folder, which ends with the stack. Returns its address."""
    import ray
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    folder = stack.enter_context(ray_folder())
    # Ray reads this switch when it is imported, which the caller may have done already.
    stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", not loopback))
    stack.callback(AuthenticationTokenLoader.instance().reset_cache)
    stack.enter_context(changed_environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
    AuthenticationTokenLoader.instance().reset_cache()
    stack.callback(_shut_down, ray, folder)
    own = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(not loopback)),
        **ONE_THREAD,
        **allocation_environment(),
        **private_home(Path(folder)),
    }
    # These three processes serve the dashboard, autoscaling and log relay, and would cost a third of the start.
    starters = ("start_api_server", "start_monitor", "start_log_monitor")
    unused: dict[str, Any] = dict.fromkeys(starters, lambda *_, **__: None)
    with changed_environment(own), patch.multiple(Node, create=True, **unused), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ray.init(
            address=LOCAL,
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=OBJECT_STORE_BYTES,
            _temp_dir=folder,
            _memory=allocated_memory(),
            **_CONNECT,
            **options,
        )
    stack.enter_context(janitor(folder))
    return str(ray.get_runtime_context().gcs_address)


def _shut_down(ray: Any, folder: str) -> None:
    """Shut Ray down, and see off any of its processes that would linger."""
    processes = ray_processes(folder)
    ray.shutdown()
    end_processes(processes)
