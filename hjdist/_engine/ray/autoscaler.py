"""Asking a cluster's autoscaler for the CPUs that a sweep could use. By itself it sees only the few waiting tasks.

A request outlives its driver, and would keep a cloud's machines running. So this module, run as a process, waits for
its standard input to close, which happens however the driver ends, and then withdraws the request.
"""

import os
import subprocess
import sys
import time

import ray
from ray.autoscaler.sdk import request_resources

from hjdist._engine.ray.private import is_private
from hjdist._engine.ray.session import ray_session

_SECONDS_FOR_EACH_CPU = 120.0  # a machine takes a minute or two to start, so less work is not worth one
_SECONDS_BETWEEN_REQUESTS = 10.0  # two of the autoscaler's rounds
_MOST_CPUS = 4096  # Ray sends, and places, each one separately


class CpuRequest:
    def __init__(self, workers: int | None) -> None:
        self._most = min(workers or _MOST_CPUS, _MOST_CPUS)
        self._can_grow = not is_private()
        self._next_request = 0.0
        self._requests = 0
        self._guard: subprocess.Popen[bytes] | None = None

    def update(self, seconds_left: float, cpus: int) -> None:
        """Renew the request.

        `seconds_left` is the CPU time that the work still needs, and `cpus` what the cluster has.
        """
        wanted = min(int(seconds_left / _SECONDS_FOR_EACH_CPU), self._most)
        if not self._can_grow or time.monotonic() < self._next_request or (wanted <= cpus and not self._guard):
            return
        self._guard = self._guard or _start_guard()
        # Ray's second autoscaler starts nothing for a request beyond the cluster's limit, which it does not tell. So
        # the first requests halve, until one must have fitted. The waiting tasks then ask for the other half.
        halved = wanted >> self._requests
        request_resources(num_cpus=halved if halved > cpus else wanted)
        self._next_request = time.monotonic() + _SECONDS_BETWEEN_REQUESTS
        self._requests = self._requests + 1

    def release(self) -> None:
        if self._guard:
            request_resources(num_cpus=0)
            self._guard.kill()
            self._guard.communicate()
            self._guard = None


def _start_guard() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-Pm", __name__, ray.get_runtime_context().gcs_address]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    silent = subprocess.DEVNULL
    # Its own session keeps it from the signals that are meant for the driver's group.
    return subprocess.Popen(
        command, env=environment, start_new_session=True, stdin=subprocess.PIPE, stdout=silent, stderr=silent
    )


if __name__ == "__main__":
    sys.stdin.read()
    with ray_session(sys.argv[1], None):
        request_resources(num_cpus=0)
