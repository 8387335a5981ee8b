"""Paths that a campaign names."""

import os
import re
from pathlib import Path

from hjdist._base.errors import HjdistError, shortened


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
    """Unlike `Path.is_file`, this never raises for a long name or a closed folder."""
    return os.path.isfile(path)  # noqa: PTH113


def existing_file(text: str, base: Path, what: str) -> Path:
    path = absolute_path(text, base)
    if not is_file(path):
        raise HjdistError(f"the {what} file {path} does not exist. Check its name and folder.")
    return path
