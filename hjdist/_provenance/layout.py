"""Where a snapshot runs on this machine: in the user's own folders, or else from a temporary copy.

The copy holds each file under its whole original path, so `Path(__file__).parent / ".."` leads where it should.
"""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from hjdist._campaign.sources import PICKLED
from hjdist._provenance.snapshot import FILE, FOLDER, WORKING, Snapshot, path_digest
from hjdist._util.errors import HjdistError
from hjdist._util.files import is_file, is_own, move, short_digest

_UNUSED_SECONDS = 2 * 86400


class CopiesNeeded(Exception):
    """This machine must be sent the snapshot's large copies, which tasks leave behind."""


class Layout:
    def __init__(self, snapshot: Snapshot, *, in_place: bool) -> None:
        """All processes that run a snapshot from its copy share one folder, and so Numba's cache too."""
        self.snapshot = snapshot
        self.in_place = in_place
        self._folder = _temporary_folder() / f"{snapshot.name}.files"
        self.home = self.local(snapshot.home)
        places = [use.place for use in snapshot.digests if snapshot.original(use.place) in snapshot.copies]
        reads_copies = not in_place and any(place.start == WORKING for place in places)
        # The user's own wherever possible, so that what the code writes ends up there.
        self.working = snapshot.working
        if reads_copies or not snapshot.working.is_dir():
            self.working = self._in_copy(snapshot.working)
            _make_folder(self.working)
        if not in_place:
            self._lay_out()

    def local(self, original: Path) -> Path:
        """The path at which the code finds this file."""
        return original if self.in_place else self._in_copy(original)

    def original(self, local: Path) -> Path:
        if self._folder not in local.parents:
            return local
        root, *rest = local.relative_to(self._folder).parts
        return Path(_root_named(root), *rest)

    def content(self, original: Path) -> bytes:
        """The bytes of one of the snapshot's copies."""
        digest, content = self.snapshot.copies[original]
        if content is not None:
            return content
        try:
            return (_temporary_folder() / digest).read_bytes()
        except FileNotFoundError:
            raise CopiesNeeded(original) from None

    def written_copy(self, original: Path) -> Path:
        """The path of a file that holds what the snapshot has of this one."""
        file = self._in_copy(original)
        if path_digest(FILE, file) != self.snapshot.copies[original].digest:
            _write(file, self.content(original))
        return file

    def is_intact(self) -> bool:
        """Whether it can still run. Asking keeps a copy from being taken for unused."""
        with suppress(OSError):
            os.utime(self._folder)
        return can_run_in_place(self.snapshot) if self.in_place else self.home.is_dir()

    def _in_copy(self, original: Path) -> Path:
        return Path(self._folder, original.anchor.encode().hex(), *original.parts[1:])

    def _lay_out(self) -> None:
        snapshot = self.snapshot
        _make_folder(self.home)
        for file, copy in snapshot.copies.items():
            if copy.digest == FOLDER:
                _make_folder(self._in_copy(file))
            else:
                self.written_copy(file)
        # A file that never travels is read where it lies.
        for file in {snapshot.original(use.place) for use in snapshot.digests} - snapshot.copies.keys():
            if is_file(file):
                _make_folder(self._in_copy(file).parent)
                with suppress(OSError):  # another process was quicker
                    self._in_copy(file).symlink_to(file)


def can_run_in_place(snapshot: Snapshot) -> bool:
    """Whether this machine has the originals. A module may have been edited, since imports get its copy anyway."""
    for file, copy in snapshot.copies.items():
        if file.suffix == ".py" and not is_file(file):
            return False
        if file.suffix not in (".py", PICKLED) and path_digest(FILE, file) != copy.digest:
            return False
    return os.path.isdir(snapshot.home)  # noqa: PTH112


def receive_copies(contents: Mapping[str, bytes]) -> None:
    """Keep large copies, by their digests, for all the processes of this machine."""
    for digest, content in contents.items():
        if path_digest(FILE, _temporary_folder() / digest) != digest:
            _write(_temporary_folder() / digest, content)


def with_original_paths(text: str) -> str:
    """A message in which the paths into a copy are those that the user knows."""
    copy = re.escape(str(_temporary_folder())) + r"[\\/]\w+\.files[\\/](\w+)[\\/]?"
    return re.sub(copy, lambda found: _root_named(found[1]), text)


def _root_named(name: str) -> str:
    """The root or drive that a folder at the top of a copy stands for."""
    try:
        return bytes.fromhex(name).decode()
    except ValueError:  # the code has gone up beyond the root
        return os.sep + name


@cache
def _temporary_folder() -> Path:
    """A folder that no other user can write to. What has lain unused there for days is deleted."""
    folder = Path(tempfile.gettempdir()).resolve() / f"hjdist-code-{short_digest(os.path.expanduser('~'))}"  # noqa: PTH111
    folder.mkdir(mode=0o700, exist_ok=True)
    if not is_own(folder) or folder.is_symlink():
        return Path(tempfile.mkdtemp(prefix="hjdist-code-")).resolve()
    for entry in folder.iterdir():
        with suppress(OSError):
            if time.time() - entry.stat().st_mtime > _UNUSED_SECONDS:
                (shutil.rmtree if entry.is_dir() else os.unlink)(entry)
    return folder


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _no_room(error) from error


def _write(file: Path, content: bytes) -> None:
    """Write a file that other processes may be writing too. All give it one time, since Numba's cache goes by that."""
    _make_folder(file.parent)
    temporary = _temporary_folder() / f".{os.urandom(8).hex()}"
    try:
        temporary.write_bytes(content)
        temporary.chmod(0o700)
        os.utime(temporary, (1e9, 1e9) if file.parent != temporary.parent else None)
        move(temporary, file)
    except OSError as error:
        raise _no_room(error) from error


def _no_room(error: OSError) -> HjdistError:
    return HjdistError(f"cannot copy your code to a temporary folder: {error}. Set TMPDIR to a folder with some space.")
