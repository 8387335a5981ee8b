"""Writing a file so that it is either whole or absent."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hjdist._base.errors import HjdistError

UNFINISHED = ".unfinished"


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
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise HjdistError(
            f"cannot write {path}: {error.strerror or error}. "
            "Free some space or choose a place that you can write to, then run the same command again."
        ) from error


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def copy_file(source: Path, target: Path) -> None:
    with atomic_file(target) as copy, source.open("rb") as original:
        shutil.copyfileobj(original, copy)


def keep_copy(source: Path, target: Path) -> None:
    """Copy the file, unless `target` has its size and time already."""
    original = source.stat()
    if target.exists() and (target.stat().st_size, target.stat().st_mtime_ns) == (
        original.st_size,
        original.st_mtime_ns,
    ):
        return
    copy_file(source, target)
    os.utime(target, ns=(original.st_atime_ns, original.st_mtime_ns))
