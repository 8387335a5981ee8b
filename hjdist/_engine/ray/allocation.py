"""One Ray cluster on the nodes of a Slurm allocation.

It has its own ports, token and folders, and is ended by process id, so other jobs on the same nodes are left alone.
The driver is its head. On each other node `srun` runs this module, which lives until its standard input closes.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from hjdist._engine.environment import ONE_THREAD, RAY_COMMAND, private_home, ray_folder
from hjdist._engine.machine import (
    OBJECT_STORE_BYTES,
    allocated_memory,
    allocation_environment,
    slurm_cpus_per_task,
    usable_cpus,
)
from hjdist._engine.ray.janitor import end_processes, orphans
from hjdist._engine.ray.private import START_TRIES, start_private
from hjdist._util.errors import HjdistError

# `srun` takes these for options, and they may come from another job, in which this one was submitted.
CPU_VARIABLES = ("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_CPU_BIND")


def start_allocation(stack: ExitStack) -> None:
    if "SLURMD_NODENAME" not in os.environ:
        raise HjdistError("--address slurm works only inside a Slurm batch job. Write one with `hjdist slurm`.")
    others = int(os.environ.get("SLURM_JOB_NUM_NODES", 1)) - 1
    own_address = {"_node_ip_address": ip} if others and (ip := _own_ip()) else {}
    address = start_private(stack, usable_cpus(), loopback=not others, **own_address)
    if others:
        shape = [f"--nodes={others}", f"--ntasks={others}", f"--exclude={os.environ['SLURMD_NODENAME']}"]
        asked = slurm_cpus_per_task()
        cpus = f"--cpus-per-task={asked}" if asked else "--whole"
        command = ["srun", *shape, cpus, "--export=ALL", "--no-kill", "--kill-on-bad-exit=0", "--wait=0"]
        command += [sys.executable, "-Pm", __name__, address]
        environment = {name: value for name, value in os.environ.items() if not name.startswith(CPU_VARIABLES)}
        step = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE)
        stack.callback(_release, step)


def _release(step: "subprocess.Popen[bytes]") -> None:
    try:
        step.communicate(timeout=30)
    except subprocess.TimeoutExpired:
        step.terminate()


def _own_ip() -> str | None:
    """This node's address by its name, unless that is only a loopback alias."""
    with suppress(OSError):
        if not (ip := socket.gethostbyname(socket.gethostname())).startswith("127."):
            return ip
    return None


def _serve(address: str) -> int:
    options: dict[str, object] = {
        "address": address,
        "node-ip-address": _own_ip(),
        "num-cpus": usable_cpus(),
        "num-gpus": 0,
        "include-log-monitor": False,
        "memory": allocated_memory(),
        "object-store-memory": OBJECT_STORE_BYTES,
        # Port 0 lets the system choose, where Ray's fixed defaults would collide with another job's.
        **dict.fromkeys(("min-worker-port", "max-worker-port", "dashboard-agent-listen-port"), 0),
    }
    released = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: released.set())

    def wait_for_driver() -> None:
        os.read(0, 1)
        released.set()

    threading.Thread(target=wait_for_driver, daemon=True).start()
    for _ in range(START_TRIES):
        if not released.is_set():
            _run_node(options, released)
    if not released.is_set():
        print(f"warning: Ray ended on {socket.gethostname()}, so the sweep goes on without that node.", file=sys.stderr)
    return int(not released.is_set())


def _run_node(options: dict[str, object], released: threading.Event) -> None:
    """Run a Ray node until it ends by itself, or is released."""
    with ray_folder() as folder:
        words = [f"--{name}={value}" for name, value in (options | {"temp-dir": folder}).items() if value is not None]
        environment = os.environ | ONE_THREAD | allocation_environment() | private_home(Path(folder))
        command = [*RAY_COMMAND, "start", "--block", *words]
        node = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        while node.poll() is None and not released.wait(0.5):
            pass
        processes = psutil.Process().children(recursive=True)
        # Asked politely, the node signs off at the head, which would otherwise report its death.
        node.terminate()
        with suppress(subprocess.TimeoutExpired):
            node.wait(10)
        end_processes([*processes, *orphans(folder)])


if __name__ == "__main__":
    sys.exit(_serve(sys.argv[1]))
