"""Writing among a user's files. A file is replaced only where hjdist can show that it wrote what the file now holds.

A ledger lists the name and the digest of each such file. It lies beside the files of a run, which may be moved, and in
the user's cache for all others. A file of arrays carries its own mark instead.
"""

import filecmp
import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file, copy_file

LEDGER = ".hjdist-written"
_ASIDE = "copy"  # the folder for a copy whose own place is taken


def is_in_ledger(file: Path) -> bool:
    """Whether hjdist wrote this file, and nobody has changed it since."""
    for ledger in (file.with_name(LEDGER), _cached_ledger()):
        with suppress(OSError):
            entries = ledger.read_bytes()
            if not file.is_symlink() and _entry(file, _digest_of(file)) in entries:
                return True
    return False


def check_replaceable(file: Path, is_ours: Callable[[Path], bool] = is_in_ledger) -> None:
    """Refuse to write over anything but an empty file, or one that passes `is_ours`."""
    if not os.path.lexists(file):
        return
    if file.is_symlink():
        raise HjdistError(f"cannot write {file}: it is a symbolic link. Give the name of a file.")
    if not file.is_file():
        raise HjdistError(f"cannot write {file}: it is a directory or a device. Give the name of a file.")
    if file.stat().st_size and not is_ours(file):
        raise HjdistError(
            f"{file} exists, and is not a file that hjdist wrote, or has been changed since. "
            "Choose another name, or move or delete that file."
        )


def check_not_an_input(out: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write over one of a command's inputs, under any of its names."""
    for file in inputs:
        with suppress(OSError):
            if out.samefile(file):
                raise HjdistError(f"--out would overwrite the input {out}. Choose another name.")


def write_outputs(
    contents: Mapping[Path, bytes], is_ours: Callable[[Path], bool] = is_in_ledger, *, in_run: bool = False
) -> None:
    """Write all these files, or none if one would replace a file that is not ours."""
    for file, content in contents.items():
        with suppress(OSError):
            if not file.is_symlink() and file.is_file() and file.read_bytes() == content:
                continue
        check_replaceable(file, is_ours)
    for file, content in contents.items():
        _enter(file, hashlib.sha256(content).hexdigest(), in_run=in_run)
        with atomic_file(file) as stream:
            stream.write(content)


def keep_copy(source: Path, folder: Path) -> Path:
    """Keep a copy of the file in `folder`, or in a folder inside that if a user's file has its name. Returns it."""
    target = folder / source.name
    if target.is_file() and filecmp.cmp(source, target):
        return target
    if os.path.lexists(target) and not is_in_ledger(target):
        return keep_copy(source, folder / _ASIDE)
    original = source.stat()
    _enter(target, _digest_of(source), in_run=True)
    copy_file(source, target)
    os.utime(target, ns=(original.st_atime_ns, original.st_mtime_ns))  # which spares the next comparison
    return target


def _enter(file: Path, digest: str, *, in_run: bool) -> None:
    """Add to the ledger. This comes before the file is written, so that a kill leaves none of ours unlisted."""
    entry = _entry(file, digest)
    beside = file.with_name(LEDGER)
    for ledger in [beside] if in_run else [_cached_ledger(), beside]:
        with suppress(OSError):  # if the last fails, so does writing the file, which says why
            ledger.parent.mkdir(parents=True, exist_ok=True)
            with ledger.open("a+b") as stream:
                stream.seek(0)
                if entry not in stream.read():
                    stream.write(entry)
            return


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hjdist")  # noqa: PTH111


def _cached_ledger() -> Path:
    return cache_folder() / "written.txt"


def _entry(file: Path, digest: str) -> bytes:
    return f"{digest} {quote(os.fsencode(file.name))}\n".encode()


def _digest_of(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
