"""The function that a node runs first.

It travels by value and imports only the standard library at the top, so it can speak up on a node where hjdist is
missing or different.
"""

import socket
import sys
from typing import Any


def checked_call(
    build: str, module: str, function: str, payload: bytes, packages: list[str]
) -> tuple[str, Any, str, str, dict[str, str]]:
    """Call an hjdist function if this node has the driver's hjdist.

    Returns a verdict, a value, the host, the node's id, and the versions of our libraries and of these packages here.
    """
    import ray

    node = socket.gethostname(), ray.get_runtime_context().get_node_id()
    try:
        import hjdist._version as version

        found = vars(version).get("_loaded_build") or vars(version).setdefault("_loaded_build", version.build_id())
    except (ImportError, AttributeError):
        return "refused", f"hjdist is not installed for {sys.executable}. Install hjdist {build} there.", *node, {}
    if found != build:
        return "refused", f"it has hjdist {found}, but the sweep runs {build}. Install the same version.", *node, {}
    try:
        __import__(module)
    except ImportError as error:
        return "refused", f"{error}. Install hjdist with its dependencies there.", *node, {}
    verdict, value = getattr(sys.modules[module], function)(payload)
    return verdict, value, *node, version.software_versions(*packages)
