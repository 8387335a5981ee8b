"""Paths that a user names, and writing a file so that it is either whole or absent."""

import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hjdist._util.errors import HjdistError, shortened

UNFINISHED = ".unfinished"
_IN_USE = 5, 32  # Windows' numbers for it
_SECONDS_TO_CLOSE = 5.0


def absolute_path(text: str, base: Path) -> Path:
    """The path seen from `base`. A link keeps its own name, since that name labels the results."""
    try:
        path = base / Path(text).expanduser()
        if "\\" in text and not os.path.lexists(path):  # it was written on Windows
            with_slashes = base / Path(text.replace("\\", "/")).expanduser()
            path = with_slashes if os.path.lexists(with_slashes) else path
        return path.parent.resolve() / path.name
    except (OSError, RuntimeError, ValueError) as error:
        raise HjdistError(f"{shortened(text)!r} is not a usable path: {error}") from None


def local_folder(given: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded. An address such as s3://bucket would otherwise make a folder called `s3:`."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]", os.fspath(given)):
        raise HjdistError(
            f"{given} is an address, but hjdist works in a folder on this machine or on a mounted disk. "
            "Name such a folder, and give the address to --backup."
        )
    return Path(os.path.expanduser(given))  # noqa: PTH111


def is_file(path: Path) -> bool:
    """Whether this is a file. Unlike `Path.is_file`, it never raises for a long name or a closed folder."""
    return os.path.isfile(path)  # noqa: PTH113


def existing_file(text: str, base: Path, what: str) -> Path:
    path = absolute_path(text, base)
    if not is_file(path):
        raise HjdistError(f"the {what} file {path} does not exist. Check its name and folder.")
    return path


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once it is complete and on disk."""
    # The leading dot hides it from PyArrow, should the writer be killed.
    temporary = path.with_name(f".{os.urandom(8).hex()}{UNFINISHED}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            move(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise HjdistError(
            f"cannot write {path}: {error.strerror or error}. "
            "Free some space or choose a place that you can write to, then run the same command again."
        ) from error


def move(source: Path, target: Path) -> None:
    """Rename a file, in place of any that has that name."""
    _once_closed(target, lambda: source.replace(target))


def delete(file: Path) -> None:
    """Delete a file, if it is there."""
    _once_closed(file, lambda: file.unlink(missing_ok=True))


def _once_closed(file: Path, change: Callable[[], object]) -> None:
    """Windows changes no name while a file is open, be it in our logger, in a virus scanner or in a viewer."""
    deadline = time.monotonic() + _SECONDS_TO_CLOSE
    while True:
        try:
            change()
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            if time.monotonic() > deadline:
                raise HjdistError(
                    f"cannot change {file}: it is open in another program, or read-only. "
                    "Close it there, then run the same command again."
                ) from error
        time.sleep(0.02)


def is_own(path: Path) -> bool:
    """Whether the path belongs to this user, as a new file does."""
    with tempfile.TemporaryFile() as new:
        return path.lstat().st_uid == os.fstat(new.fileno()).st_uid


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def copy_file(source: Path, target: Path) -> None:
    with atomic_file(target) as copy, source.open("rb") as original:
        shutil.copyfileobj(original, copy)


def unfinished_files(folder: Path) -> list[Path]:
    """What writers that were killed inside `atomic_file` have left in the folder."""
    return list(folder.glob(f".{'[0-9a-f]' * 16}{UNFINISHED}"))


def short_digest(content: bytes | str) -> str:
    encoded = content.encode(errors="surrogateescape") if isinstance(content, str) else content
    return hashlib.sha256(encoded).hexdigest()[:16]
