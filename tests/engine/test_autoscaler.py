"""What is asked of an autoscaler. tests/system/test_ray_cluster.py shows that a real one hears it."""

import subprocess
from types import SimpleNamespace

import pytest

from hjdist._engine.ray import autoscaler
from hjdist._engine.ray.private import NAMESPACE


def requests_for(monkeypatch, work, *, workers=None, namespace="theirs"):
    """The requests, as the seconds of work that are left go through `work` on a cluster of 4 CPUs."""
    made = []
    monkeypatch.setattr(autoscaler, "request_resources", lambda num_cpus: made.append(num_cpus))
    monkeypatch.setattr(autoscaler.ray, "get_runtime_context", lambda: SimpleNamespace(namespace=namespace))
    monkeypatch.setattr(autoscaler, "_start_guard", lambda: subprocess.Popen(["cat"], stdin=subprocess.PIPE))
    monkeypatch.setattr(autoscaler, "_SECONDS_BETWEEN_REQUESTS", 0)
    asking = autoscaler.CpuRequest(workers)
    for seconds in work:
        asking.update(seconds, 4)
    asking.release()
    return made


def test_requests_halve_once_through_then_follow_the_work_and_end_at_nothing(monkeypatch):
    assert requests_for(monkeypatch, [4800] * 5 + [2400, 240]) == [40, 20, 10, 5, 40, 20, 2, 0]


def test_no_more_is_asked_for_than_the_workers(monkeypatch):
    assert requests_for(monkeypatch, [1e9], workers=9) == [9, 0]


@pytest.mark.parametrize(("seconds", "namespace"), [(480, "theirs"), (1e9, NAMESPACE)])
def test_a_cluster_that_suffices_or_cannot_grow_keeps_its_own_request(monkeypatch, seconds, namespace):
    assert requests_for(monkeypatch, [seconds], namespace=namespace) == []
