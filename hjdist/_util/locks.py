"""File locks. The kernel holds them, so each ends with its process, however that ends.

On some shared file systems a lock holds only within one machine. So a folder's writer also keeps a note fresh there.
A lease of `filelock` cannot stand in for that note: it would go along with a copy of the folder, and only a whole
lease's wait tells a live holder from a dead one, which `hjdist status` cannot afford.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hjdist._util.errors import HjdistError
from hjdist._util.waiting import repeating

LOCK_FILE = ".lock"
_HOLDER_BYTES = 200
_NOTE_FILE = ".writer"
_LONGEST_WAIT_S = 60
_PROBE_S = 0.5  # `is_locked` holds a free lock for a moment
_BEAT_S = 1.0
_SILENCE_S = 20.0  # after which a writer on another machine counts as dead
_CLOCKS_DIFFER_S = 600.0  # at most, between two machines


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer, or say who is."""
    try:
        descriptor = _open(folder / LOCK_FILE)
    except OSError as error:
        raise HjdistError(f"cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from error
    try:
        if not _wait_for_lock(descriptor, folder, _PROBE_S) or _has_live_writer(folder):
            raise HjdistError(f"{_holder(descriptor)} is writing to {folder}. Wait for it, or choose another --out.")
        with suppress(OSError):  # the name is only a courtesy, and the disk may be full
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(_HOLDER_BYTES).encode())
        with _note_kept_fresh(folder):
            yield
    finally:
        os.close(descriptor)


@contextmanager
def turn_at(file: Path) -> Iterator[None]:
    """Wait until no other process or thread writes to `file`."""
    descriptor = _open(file.with_name(f".{file.name.lstrip('.')}.lock"))
    try:
        if not _wait_for_lock(descriptor, file.parent, _LONGEST_WAIT_S):
            raise HjdistError(f"another process has been writing to it for over {_LONGEST_WAIT_S} s")
        yield
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Whether the folder has a writer now. Where that cannot be found out, it has none."""
    with (
        suppress(OSError, HjdistError),
        (folder / LOCK_FILE).open("r+b" if os.access(folder, os.W_OK) else "rb") as file,
    ):
        if not _try_lock(file.fileno(), folder):
            return True
    note = _read_note(folder)
    return bool(note) and (_is_running(note) if _is_local(note) else time.time() - note["time"] < _SILENCE_S)


@contextmanager
def _note_kept_fresh(folder: Path) -> Iterator[None]:
    import psutil

    file = folder.absolute() / _NOTE_FILE
    note = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    note |= {"path": str(folder.resolve()), "inode": folder.stat().st_ino}

    def write(flags: int) -> None:
        # In place and at one length, so that no reader finds it empty. The disk may be full.
        with suppress(OSError), os.fdopen(os.open(file, flags, 0o666), "w") as stream:
            stream.write(json.dumps(note | {"time": time.time()}).ljust(4096))

    write(os.O_WRONLY | os.O_CREAT)
    try:
        # Creating it again would get in the way of a writer that deletes its folder.
        with repeating(lambda: write(os.O_WRONLY), _BEAT_S):
            yield
    finally:
        with suppress(OSError):
            file.unlink()


def _has_live_writer(folder: Path) -> bool:
    """Whether the note's writer is still at work.

    A writer on another machine is watched until it either refreshes its note or has been silent for too long.
    """
    first = _read_note(folder)
    if first and _is_local(first):
        return _is_running(first)
    if not first or time.time() - first["time"] > _CLOCKS_DIFFER_S:
        return False
    deadline = time.monotonic() + _SILENCE_S
    while time.monotonic() < deadline:
        time.sleep(_BEAT_S / 4)
        if (note := _read_note(folder)) != first:
            return bool(note)
    return False


def _read_note(folder: Path) -> dict[str, Any]:
    """Read the writer's note. It is empty where there is none, or where it was copied from another folder."""
    with suppress(OSError, ValueError, KeyError):
        note = json.loads((folder / _NOTE_FILE).read_bytes())
        if note["path"] == str(folder.resolve()) or note["inode"] == folder.stat().st_ino:
            return note
    return {}


def _is_local(note: dict[str, Any]) -> bool:
    return note["host"] == socket.gethostname()


def _is_running(note: dict[str, Any]) -> bool:
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(note["pid"])
        return abs(process.create_time() - note["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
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
