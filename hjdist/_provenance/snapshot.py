"""The files of a user's function as they were when a run began: a digest of each, and a copy of those that travel."""

import dataclasses
import hashlib
import json
import os
import re
import stat
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._provenance.code_digest import module_digest
from hjdist._provenance.fingerprint import WRITTEN
from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file, is_file, short_digest, write_text
from hjdist._version import FORMAT_VERSION

MAX_DATA_BYTES = 50 * 2**20  # of the copies together
# What the code did with a path: imported it, or opened it.
MODULE = "module"
FILE = "file"
# Where a path starts: at the function's folder, at the working folder, or at the root.
BESIDE = "beside"
WORKING = "working"
FIXED = "fixed"
# What stands in place of a digest.
ABSENT = "absent"
FOLDER = "folder"

INDEX_FILE = ".snapshot.json"
_LARGE_BYTES = 2**18  # a larger copy goes only to a worker that asks for it
_SETTLED_SECONDS = 0.1  # a file's times are coarse, so they prove nothing of one that has only just changed


class Place(NamedTuple):
    """A path that still holds after the study's folder has moved."""

    start: str
    path: str  # with forward slashes


class Use(NamedTuple):
    kind: str
    place: Place

    def __str__(self) -> str:
        return " ".join([self.kind, *self.place])

    @classmethod
    def from_text(cls, text: str) -> "Use":
        kind, start, path = text.split(" ", 2)
        return cls(kind, Place(start, path))


class Copy(NamedTuple):
    digest: str  # of its bytes, or FOLDER
    content: bytes | None  # None where a task has left it behind

    @classmethod
    def of(cls, file: Path) -> "Copy":
        if file.is_dir():
            return cls(FOLDER, b"")
        content = file.read_bytes()
        return cls(short_digest(content), content)


@dataclass(frozen=True)
class Snapshot:
    home: Path  # the function's folder, on the machine where it was written
    working: Path  # the working folder there
    search_path: tuple[str, ...]  # the entries of sys.path there that hold no libraries
    copies: Mapping[Path, Copy] = field(default_factory=dict)  # by the original's path
    digests: Mapping[Use, str] = field(default_factory=dict)  # of all that the code is known to depend on
    named: tuple[Place, ...] = ()  # in `data_files`
    kept: Mapping[Path, Path] = field(default_factory=dict)  # the original of each file that was read from a run

    def __getstate__(self) -> dict[str, Any]:
        large = self.large_copies()
        light = {
            file: copy._replace(content=None) if copy.digest in large else copy for file, copy in self.copies.items()
        }
        return vars(self) | {"name": self.name, "copies": light, "kept": {}}

    @cached_property
    def name(self) -> str:
        """A digest that is shared by the snapshots that run alike."""
        copies = sorted((file, copy.digest) for file, copy in self.copies.items())
        digests = sorted(item for item in self.digests.items() if item[1] != WRITTEN)
        return short_digest(repr([self.home, self.working, self.search_path, copies, digests]))

    def large_copies(self) -> dict[str, bytes]:
        """The contents that a task leaves behind, by their digests."""
        data = [copy for file, copy in self.copies.items() if file.suffix != ".py"]
        return {digest: content for digest, content in data if content and len(content) > _LARGE_BYTES}

    def original(self, place: Place) -> Path:
        if place.start == FIXED:
            return _native(place.path)
        return Path(os.path.normpath((self.home if place.start == BESIDE else self.working) / place.path))

    def place_of(self, file: Path, *, is_relative: bool = False) -> Place:
        """The place of an original. `is_relative` says that the code reached it from the working folder."""
        if is_relative and file.drive == self.working.drive:
            return Place(WORKING, Path(os.path.relpath(file, self.working)).as_posix())
        neighbourhood = self.home.parent if len(self.home.parts) > 2 else self.home
        if file.is_relative_to(neighbourhood):
            return Place(BESIDE, Path(os.path.relpath(file, self.home)).as_posix())
        return Place(FIXED, _portable(file))

    def content_of(self, file: Path) -> bytes | None:
        """The bytes of the copy, or else of the original, if this is a file."""
        copy = self.with_copies([file]).copies.get(file)
        return copy.content if copy and copy.digest != FOLDER else None

    def digest_of(self, use: Use) -> str:
        """The digest that is known, or else that of the copy, or else that of the original."""
        if use in self.digests:
            return self.digests[use]
        file = self.original(use.place)
        if (copy := self.copies.get(file)) is None:
            return path_digest(use.kind, file)
        is_module = use.kind == MODULE and copy.digest != FOLDER and copy.content is not None
        return module_digest(copy.content) if is_module else copy.digest

    def may_travel(self, use: Use) -> bool:
        """Whether this is a module, or a visible file inside the study's own folder. Any other could be a key."""
        if use.kind == MODULE or use.place in self.named:
            return True
        file = self.original(use.place)
        folders = [self.home, self.working] if use.place.start == WORKING else [self.home]
        studies = [folder for folder in folders if not Path.home().resolve().is_relative_to(folder.resolve())]
        return any(is_visible_in(file, each) and is_visible_in(file.resolve(), each.resolve()) for each in studies)

    def with_uses(self, uses: Iterable[Use]) -> "Snapshot":
        """The snapshot that depends on these too, as they are now."""
        new = [use for use in uses if use not in self.digests]
        copied = self.with_copies(self.original(use.place) for use in new if self.may_travel(use))
        return dataclasses.replace(copied, digests={**self.digests, **{use: copied.digest_of(use) for use in new}})

    def with_copies(self, files: Iterable[Path]) -> "Snapshot":
        """The snapshot with which these travel too, as far as there is room."""
        copies = dict(self.copies)
        room = MAX_DATA_BYTES - sum(len(copy.content or b"") for copy in copies.values())
        for file in files:
            with suppress(OSError):
                fits = file.is_file() and (file.stat().st_size <= room or file.suffix == ".py")
                if file not in copies and (fits or file.is_dir()):
                    copies[file] = Copy.of(file)
                    room -= len(copies[file].content or b"")
        return dataclasses.replace(self, copies=copies)

    def with_written(self, uses: Iterable[Use]) -> "Snapshot":
        """The snapshot that leaves these out, since the code itself makes them."""
        written = dict.fromkeys(uses, WRITTEN)
        files = {self.original(use.place) for use in written}
        copies = {file: copy for file, copy in self.copies.items() if file not in files}
        return dataclasses.replace(self, copies=copies, digests={**self.digests, **written})

    def kept_name(self, file: Path) -> str:
        """The path of a copy in a run's folder. What lies beside the function keeps its place there."""
        if file.is_relative_to(self.home):
            return file.relative_to(self.home).as_posix()
        return f".elsewhere/{short_digest(repr(tuple(self.place_of(file))))[:8]}/{file.name}"

    def keep_in(self, folder: Path) -> None:
        """Write the copies into a run's folder, with an index."""
        copies = []
        for file, copy in sorted(self.copies.items()):
            name = None if copy.digest == FOLDER else self.kept_name(file)
            copies.append([*self.place_of(file), name])
            if name and path_digest(FILE, folder / name) != copy.digest:
                with atomic_file(folder / name) as stream:
                    stream.write(copy.content or b"")
        digests = {str(use): digest for use, digest in sorted(self.digests.items())}
        search_path = [_portable(Path(entry)) for entry in self.search_path]
        folders = {"home": _portable(self.home), "working": _portable(self.working), "search_path": search_path}
        index = {"format_version": FORMAT_VERSION, **folders, "copies": copies, "digests": digests}
        write_text(folder / INDEX_FILE, json.dumps(index, indent=1))


def _portable(path: Path) -> str:
    """A path as a run stores it, which `_native` can read on every system."""
    return re.sub("^/(?=[A-Za-z]:/)", "", path.as_posix())


def _native(stored: str, start: Path = Path(os.sep)) -> Path:
    """A stored path, made absolute. On Linux, Windows' drive is a folder at the root."""
    has_drive = re.match("[A-Za-z]:/", stored)
    return Path(os.path.abspath(Path(os.sep if has_drive else start, stored)))  # noqa: PTH100


def is_kept(folder: Path) -> bool:
    return is_file(folder / INDEX_FILE)


def kept_files(folder: Path) -> list[Path]:
    """The files that `keep_in` wrote, with their index last. There are none where the folder has no index."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        copies = json.loads((folder / INDEX_FILE).read_bytes())["copies"]
        return [*(folder / name for _, _, name in copies if name), folder / INDEX_FILE]
    return []


def read_snapshot(folder: Path) -> Snapshot:
    """Read what `keep_in` wrote, with the digests that it had then."""
    try:
        index = json.loads((folder / INDEX_FILE).read_bytes())
        working = _native(index["working"])
        search_path = tuple(str(_native(entry, working)) for entry in index["search_path"])
        empty = Snapshot(_native(index["home"]), working, search_path)
        kept = {empty.original(Place(start, path)): folder / (name or "") for start, path, name in index["copies"]}
        copies = {file: Copy.of(copy) for file, copy in kept.items()}
        digests = {Use.from_text(text): digest for text, digest in index["digests"].items()}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise HjdistError(
            f"cannot read the copy of your code in {folder}: {error}. Run the campaign file that made it."
        ) from None
    return dataclasses.replace(empty, copies=copies, digests=digests, kept={kept[file]: file for file in kept})


def kept_snapshot(folder: Path) -> Snapshot:
    """Read a run's snapshot, to run from it. Files that never travelled count as this machine has them, if it does."""
    stored = read_snapshot(folder)
    digests = {use: digest for use, digest in stored.digests.items() if use.kind in (MODULE, FILE)}
    # The code reads these at their own paths, wherever it runs from.
    in_place = {stored.original(use.place) for use in digests if use == (FILE, (FIXED, use.place.path))}
    copies = {file: copy for file, copy in stored.copies.items() if file not in in_place}
    blank = dataclasses.replace(stored, copies=copies, digests={})
    present = [use for use, digest in digests.items() if digest != WRITTEN and blank.digest_of(use) != ABSENT]
    unseen = {use: digest for use, digest in digests.items() if use not in present}
    return dataclasses.replace(blank, digests=unseen).with_uses(present)


def changed_originals(folder: Path) -> list[Path]:
    """The files on this machine that differ from the copies that a run keeps of them."""
    changed = []
    for file, copy in read_snapshot(folder).copies.items():
        kind = MODULE if file.suffix == ".py" else FILE
        kept = module_digest(copy.content or b"") if kind == MODULE else copy.digest
        if path_digest(kind, file) not in (kept, ABSENT):
            changed.append(file)
    return changed


def is_visible_in(file: Path, folder: Path) -> bool:
    return file.is_relative_to(folder) and not any(part.startswith(".") for part in file.relative_to(folder).parts)


def changed_at(status: os.stat_result) -> float:
    """When a file was last changed, as far as can be known. On Windows, `st_ctime` is when it was made."""
    return max(status.st_ctime, status.st_mtime)


def path_digest(kind: str, path: Path) -> str:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return FOLDER if stat.S_ISDIR(status.st_mode) else ABSENT
        is_settled = time.time() - changed_at(status) > _SETTLED_SECONDS
        read = _remembered_digest if is_settled else _remembered_digest.__wrapped__
        return read(kind, path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except (OSError, ValueError):
        return ABSENT


@lru_cache(maxsize=10_000)
def _remembered_digest(kind: str, file: Path, status: tuple[int, ...]) -> str:
    if kind == MODULE:
        return module_digest(file.read_bytes())
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
