"""Every use of a name that Ray keeps private. Each does something for which Ray has no argument or switch."""

import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from hjdist._util.errors import HjdistError

TESTED_VERSION = "2.61"


def address_file() -> Path:
    """Where `ray start` leaves its address. Asking Ray would cost every run the second that its import takes."""
    temporary = os.environ.get("TMPDIR", "/tmp") if sys.platform == "linux" else "/tmp"
    return Path(os.environ.get("RAY_TMPDIR", temporary), "ray", "ray_current_cluster")


def package_place(name: str) -> tuple[str, str]:
    """The job server's route for uploading a zip file, which its OpenAPI spec leaves out, and the file's URI there."""
    return f"packages/gcs/_ray_pkg_{name}", f"gcs://_ray_pkg_{name}"


def forget_token() -> None:
    """Have Ray read RAY_AUTH_MODE and RAY_AUTH_TOKEN again. It keeps the first for the life of the process."""
    _find("ray._raylet:Config.initialize")("")
    loader = _find("ray._raylet:AuthenticationTokenLoader.instance")()
    _find("ray._raylet:AuthenticationTokenLoader.reset_cache")(loader)


def listening(*, loopback: bool) -> AbstractContextManager[None]:
    """Choose whether Ray listens on loopback alone.

    Ray reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER when it is imported, which the caller may have done already.
    """
    return _replaced("ray._private.ray_constants", "ENABLE_RAY_CLUSTER", not loopback)


def without_dashboard_process() -> AbstractContextManager[None]:
    """Keep Ray's dashboard process from starting.

    Even with the dashboard and usage statistics off, Ray starts it, and it calls cloud metadata addresses.
    """
    return _replaced("ray._private.node:Node", "start_api_server", _do_nothing)


@contextmanager
def without_monitors() -> Iterator[None]:
    """Keep two processes from starting that a private Ray has no use for: the autoscaler, and the poller of logs."""
    node = "ray._private.node:Node"
    with _replaced(node, "start_monitor", _do_nothing), _replaced(node, "start_log_monitor", _do_nothing):
        yield


def without_error_pages() -> AbstractContextManager[None]:
    """Hide the page that Ray prints about each worker that dies, even with `log_to_driver` off."""
    return _replaced("ray._private.worker", "listen_error_messages", _do_nothing)


def _do_nothing(*_: Any, **__: Any) -> None:
    pass


@contextmanager
def _replaced(owner: str, name: str, value: Any) -> Iterator[None]:
    before = _find(f"{owner}{'.' if ':' in owner else ':'}{name}")
    setattr(_find(owner), name, value)
    try:
        yield
    finally:
        setattr(_find(owner), name, before)


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise HjdistError(
            f"hjdist needs {name}, which Ray {metadata.version('ray')} does not give ({error}). "
            f"Install the tested version: pip install 'ray[default]=={TESTED_VERSION}.*'"
        ) from error
