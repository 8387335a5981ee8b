"""Paths that a user names, and writing a file so that it is either whole or absent."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hjdist._util.errors import HjdistError, shortened

UNFINISHED = ".unfinished"


def absolute_path(text: str, base: Path) -> Path:
    """The path seen from `base`. A link keeps its own name, since that name labels the results."""
    try:
        path = base / Path(text).expanduser()
        return path.parent.resolve() / path.name
    except (OSError, RuntimeError, ValueError) as error:
        raise HjdistError(f"{shortened(text)!r} is not a usable path: {error}") from None


def local_folder(given: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded. An address such as s3://bucket would otherwise make a folder called `s3:`."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(given)):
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


def unfinished_files(folder: Path) -> list[Path]:
    """What writers that were killed inside `atomic_file` have left in the folder."""
    return list(folder.glob(f".{'[0-9a-f]' * 16}{UNFINISHED}"))


def short_digest(content: bytes | str) -> str:
    encoded = content.encode(errors="surrogateescape") if isinstance(content, str) else content
    return hashlib.sha256(encoded).hexdigest()[:16]
