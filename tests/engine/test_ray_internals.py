"""What hjdist does with Ray's private names, and where one has gone."""

import os
import pkgutil

import psutil
import pytest

from hjdist._engine.ray import ray_internals
from hjdist._engine.ray.session import ray_session
from hjdist._util.errors import HjdistError

pytestmark = pytest.mark.workers


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("ray._private.worker", "listen_error_messages"),
        ("ray._private.ray_constants", "ENABLE_RAY_CLUSTER"),
        ("ray._raylet", "AuthenticationTokenLoader"),
        ("ray._private.node:Node", "start_api_server"),
    ],
)
def test_a_missing_name_stops_ray_from_starting_and_gives_the_tested_version(monkeypatch, owner, name):
    monkeypatch.delattr(pkgutil.resolve_name(owner), name)
    environment, children = dict(os.environ), psutil.Process().children()
    with (
        pytest.raises(HjdistError, match=f"{name}.*=={ray_internals.TESTED_VERSION}"),
        ray_session("local", 1),
    ):
        pass
    assert dict(os.environ) == environment and psutil.Process().children() == children


@pytest.mark.parametrize("variables", [(), ("TMPDIR",), ("RAY_TMPDIR",), ("TMPDIR", "RAY_TMPDIR")])
def test_a_clusters_address_is_looked_for_where_ray_leaves_it(monkeypatch, variables):
    from ray._private.utils import get_ray_address_file

    for name in ("TMPDIR", "RAY_TMPDIR"):
        monkeypatch.delenv(name, raising=False)
    for name in variables:
        monkeypatch.setenv(name, f"/scratch/{name}")
    assert str(ray_internals.address_file()) == get_ray_address_file(None)


def test_ray_is_left_as_it_was_found():
    from ray._private.node import Node

    before = Node.start_api_server
    with pytest.raises(KeyError), ray_internals.without_dashboard_process():
        assert Node.start_api_server is not before
        raise KeyError
    assert Node.start_api_server is before
