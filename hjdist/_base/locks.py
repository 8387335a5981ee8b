"""File locks. The kernel holds them, so each ends with its process, however that ends."""

import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from hjdist._base.errors import HjdistError

_LOCK_FILE = ".lock"
_HOLDER_BYTES = 200
_LONGEST_WAIT_S = 60
_PROBE_S = 0.5  # `is_locked` holds a free lock for a moment


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer, or say who is."""
    try:
        descriptor = _open(folder / _LOCK_FILE)
    except OSError as error:
        raise HjdistError(f"cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from error
    try:
        if not _wait_for_lock(descriptor, folder, _PROBE_S):
            raise HjdistError(f"{_holder(descriptor)} is writing to {folder}. Wait for it, or choose another --out.")
        with suppress(OSError):  # the name is only a courtesy, and the disk may be full
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(_HOLDER_BYTES).encode())
        yield
    finally:
        os.close(descriptor)


@contextmanager
def turn_at(file: Path) -> Iterator[int]:
    """Wait until no other process or thread writes to `file`.

    Yields the lock's descriptor. A child process that inherits it keeps the turn even if this one is killed.
    """
    descriptor = _open(file.with_name(f".{file.name.lstrip('.')}.lock"))
    try:
        if not _wait_for_lock(descriptor, file.parent, _LONGEST_WAIT_S):
            raise HjdistError(f"another process has been writing to it for over {_LONGEST_WAIT_S} s")
        yield descriptor
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Whether the folder has a writer now. Where that cannot be found out, it has none."""
    with (
        suppress(OSError, HjdistError),
        (folder / _LOCK_FILE).open("r+b" if os.access(folder, os.W_OK) else "rb") as file,
    ):
        return not _try_lock(file.fileno(), folder)
    return False


def _wait_for_lock(descriptor: int, folder: Path, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not _try_lock(descriptor, folder):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def _open(file: Path) -> int:
    file.parent.mkdir(parents=True, exist_ok=True)
    return os.open(file, os.O_RDWR | os.O_CREAT, 0o666)


def _try_lock(descriptor: int, folder: Path) -> bool:
    try:
        import_module("msvcrt" if sys.platform == "win32" else "fcntl")
    except ImportError as error:
        raise HjdistError(
            f"this Python cannot lock files ({error}), so two writers could collide. It can read results. "
            "To compute or log them, use a standard Python on Linux, macOS or WSL."
        ) from error
    # This is flock on Unix. Unlike FileLock, it never falls back to a marker file, which a killed process would leave.
    from filelock import lock_descriptor

    try:
        return lock_descriptor(descriptor, blocking=False)
    except OSError as error:
        raise HjdistError(
            f"the file system of {folder} has no locks ({error.strerror}), so two writers could collide. "
            "Choose a folder on another file system."
        ) from error


def _holder(descriptor: int) -> str:
    with suppress(OSError):  # Windows lets nobody else read a locked file
        if name := os.read(descriptor, _HOLDER_BYTES).decode(errors="replace").strip():
            return name
    return "another process"
