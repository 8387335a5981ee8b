"""A Ray of our own, with its own token, ports and folder."""

import logging
import secrets
import socket
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hjdist._engine.environment import ONE_THREAD, changed_environment, private_home, ray_folder
from hjdist._engine.machine import OBJECT_STORE_BYTES, allocated_memory, allocation_environment
from hjdist._engine.ray import ray_internals
from hjdist._engine.ray.janitor import end_processes, janitor, orphans, ray_processes
from hjdist._util.errors import HjdistError, TryLater, warn

QUIET_DRIVER: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False, "configure_logging": True}
NAMESPACE = "hjdist-private"
START_TRIES = 3  # Ray gives its agent a fixed 15 s to start, which a loaded machine can miss


def is_private() -> bool:
    """Whether the Ray to which this process is connected is one of ours, which no further node will join."""
    import ray

    return ray.get_runtime_context().namespace == NAMESPACE


def start_private(stack: ExitStack, cpus: int, *, loopback: bool, **options: Any) -> str:
    """Start a Ray that ends with the stack, and connect to it. Returns its address."""
    for tries_left in reversed(range(START_TRIES)):
        try:
            with ExitStack() as attempt:
                address = _start(attempt, cpus, loopback=loopback, **options)
                stack.push(attempt.pop_all())
                return address
        except HjdistError:
            raise
        except Exception as error:  # Ray raises this very class
            cause = f"{type(error).__name__}: {str(error).strip().partition('. ')[0].rstrip('.')}"
        if tries_left:
            warn(f"Ray did not start ({cause}). Trying again.")
    raise TryLater(
        f"Ray did not start on {socket.gethostname()} in {START_TRIES} tries ({cause}). It allows its own processes "
        "only 15 s, which a loaded machine or a slow file system can miss. Nothing is lost: run the same command again."
    )


def _start(stack: ExitStack, cpus: int, *, loopback: bool, **options: Any) -> str:
    import ray

    folder = stack.enter_context(ray_folder())
    stack.enter_context(ray_internals.listening(loopback=loopback))
    stack.callback(ray_internals.forget_token)
    stack.enter_context(changed_environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}))
    ray_internals.forget_token()
    stack.callback(_shut_down, folder)
    own = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(not loopback)),
        **ONE_THREAD,
        **allocation_environment(),
        **private_home(Path(folder)),
    }
    with (
        changed_environment(own),
        ray_internals.without_dashboard_process(),
        ray_internals.without_monitors(),
        warnings.catch_warnings(action="ignore"),
    ):
        ray.init(
            address="local",
            namespace=NAMESPACE,
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=OBJECT_STORE_BYTES,
            _temp_dir=folder,
            _memory=allocated_memory(),
            **QUIET_DRIVER,
            **options,
        )
    stack.enter_context(janitor(folder))
    return str(ray.get_runtime_context().gcs_address)


def _shut_down(folder: str) -> None:
    """Shut Ray down, and see off any of its processes that would linger."""
    import ray

    processes = ray_processes(folder)
    ray.shutdown()
    end_processes([*processes, *orphans(folder)])
