"""Clearing away a private Ray, also after its driver has been killed outright.

Ray's agents outlive such a driver by a minute, and its folder for good. This module, run as a process, waits for
its standard input to close, which happens however the driver ends, and then removes both.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def janitor(folder: str) -> Iterator[None]:
    """Watch over the Ray that this process has just started in `folder`."""
    command = [sys.executable, "-Pm", __name__, folder, *(str(process.pid) for process in ray_processes(folder))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # Its own session keeps it from the signals that are meant for the driver's group.
    with subprocess.Popen(command, env=environment, start_new_session=True, stdin=subprocess.PIPE) as process:
        try:
            yield
        finally:
            process.kill()


def ray_processes(folder: str) -> list[psutil.Process]:
    """This process's children that were started with `folder`, and their descendants."""
    found = []
    for process in psutil.Process().children():
        with suppress(psutil.Error):
            if any(folder in word for word in process.cmdline()):
                found += [process, *process.children(recursive=True)]
    return found


def orphans(folder: str) -> list[psutil.Process]:
    """The agents of the Ray in `folder`, which are no longer our descendants once their node has died."""
    return [
        other for other in psutil.process_iter(["cmdline"]) if f"--temp-dir={folder}" in (other.info["cmdline"] or ())
    ]


def end_processes(processes: Sequence[psutil.Process]) -> None:
    deadline = time.monotonic() + 5
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.01)


if __name__ == "__main__":
    # A Process remembers when it began, so an id that is used again is not mistaken for it.
    watched = [process for process in psutil.process_iter() if str(process.pid) in sys.argv[2:]]
    sys.stdin.read()
    end_processes(watched)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
