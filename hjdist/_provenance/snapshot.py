"""The files of a user's function as they were when a run began, and the folder in which they are laid out to run.

That folder holds a copy of each file that travels, under its whole original path, so `Path(__file__).parent / ".."`
leads where it should. Any other file is a link to the original, on the machines that have it.
"""

import dataclasses
import fnmatch
import glob
import hashlib
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

from hjdist._provenance.code_digest import module_digest
from hjdist._provenance.fingerprint import WRITTEN
from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file, short_digest, write_text
from hjdist._util.locks import shared_turn

MAX_DATA_BYTES = 50 * 2**20  # every task carries them
# What the code did with a path: imported it, opened it or looked for it, or listed the names that match it.
MODULE = "module"
FILE = "file"
LISTING = "listing"
# Where a path starts: at the function's folder, at the working folder, or at the root. An absolute path leads into
# the snapshot only if Python's import follows it. Any other is fixed, and always leads to the original.
BESIDE = "beside"
WORKING = "working"
ROOT = "root"
FIXED = "fixed"
# What stands in place of a digest.
ABSENT = "absent"
FOLDER = "folder"

_INDEX_FILE = ".snapshot.json"
_UNUSED_SECONDS = 2 * 86400
_SETTLED_SECONDS = 0.1  # a file's times are coarse, so they prove nothing of one that has only just changed
_UNFINISHED_COPY = re.compile(r"\.[0-9a-f]{16}")
_LAID_OUT = re.compile(rf"/[^\s'\"]*/hjdist-code-\w+/\w+/({BESIDE}|{WORKING}|{ROOT})(?=/)")


class Place(NamedTuple):
    start: str
    path: str


class Use(NamedTuple):
    kind: str
    place: Place

    def __str__(self) -> str:
        return " ".join([self.kind, *self.place])

    @classmethod
    def from_text(cls, text: str) -> "Use":
        kind, start, path = text.split(" ", 2)
        return cls(kind, Place(start, path))


@dataclass(frozen=True)
class Snapshot:
    home: str  # the function's folder, on the machine where it was written
    working: str  # the working folder there
    search_path: tuple[str, ...]  # the entries of sys.path there that hold no libraries
    contents: Mapping[Place, bytes | None] = field(default_factory=dict)  # None for a folder
    digests: Mapping[Use, str] = field(default_factory=dict)  # of all that the code is known to depend on
    kept_in: str = ""  # the folder in a run from which it was read, if any

    @cached_property
    def name(self) -> str:
        """Snapshots with one name run alike."""
        contents = sorted((place, short_digest(content or b"")) for place, content in self.contents.items())
        digests = sorted(item for item in self.digests.items() if item[1] != WRITTEN)
        return short_digest(repr([self.home, self.working, self.search_path, contents, digests]))

    def content_of(self, place: Place) -> bytes | None:
        """That of the copy, or else of the original, if this is a file."""
        return self.with_copies([place]).contents.get(place)

    def original(self, place: Place) -> Path:
        start = {BESIDE: self.home, WORKING: self.working}.get(place.start, os.sep)
        return Path(os.path.normpath(Path(start, place.path)))

    def digest_now(self, use: Use) -> str:
        """Of the copy that travels, or else of the original."""
        if use.kind == LISTING:
            return listing_digest(self._matches(use.place))
        if use.place not in self.contents:
            return path_digest(use.kind, self.original(use.place))
        content = self.contents[use.place]
        return FOLDER if content is None else _content_digest(use.kind, content)

    def with_uses(self, uses: Iterable[Use]) -> "Snapshot":
        """The snapshot that depends on these too, as they are now."""
        wanted = list(uses)
        places = [use.place for use in wanted if use.kind != LISTING]
        for place in (use.place for use in wanted if use.kind == LISTING):
            places += [self.place_of(place.start, match) for match in self._matches(place)]
        copied = self.with_copies(places)
        return dataclasses.replace(copied, digests={**self.digests, **{use: copied.digest_now(use) for use in wanted}})

    def with_copies(self, places: Iterable[Place]) -> "Snapshot":
        """The snapshot with which these travel too, as far as there is room."""
        contents = dict(self.contents)
        room = MAX_DATA_BYTES - sum(len(content or b"") for content in contents.values())
        for place in places:
            file = self.original(place)
            if place in contents or _holds_settings(place):
                continue
            with suppress(OSError):
                if file.is_dir():
                    contents[place] = None
                elif file.is_file() and (file.stat().st_size <= room or file.suffix == ".py"):
                    content = contents[place] = file.read_bytes()
                    room -= len(content)
        return dataclasses.replace(self, contents=contents)

    def with_written(self, uses: Iterable[Use]) -> "Snapshot":
        """The snapshot that leaves these out, since the code itself makes them."""
        written = dict.fromkeys(uses, WRITTEN)
        places = {use.place for use in written}
        contents = {place: content for place, content in self.contents.items() if place not in places}
        return dataclasses.replace(self, contents=contents, digests={**self.digests, **written})

    def place_of(self, start: str, original: str | Path) -> Place:
        folder = {BESIDE: self.home, WORKING: self.working}.get(start)
        return Place(start, os.path.relpath(original, folder) if folder else str(original))

    def keep_in(self, folder: Path) -> None:
        """Write it into a run's folder. What lies beside the function keeps its place there."""
        copies = []
        for place, content in sorted(self.contents.items()):
            copies.append([*place, None if content is None else kept_name(place)])
            if content is not None and not _holds(folder / kept_name(place), content):
                with atomic_file(folder / kept_name(place)) as copy:
                    copy.write(content)
        digests = {str(use): digest for use, digest in sorted(self.digests.items())}
        index = {"home": self.home, "working": self.working, "search_path": self.search_path}
        write_text(folder / _INDEX_FILE, json.dumps(index | {"copies": copies, "digests": digests}, indent=1))

    def _matches(self, pattern: Place) -> set[str]:
        whole = str(Path(glob.escape(str(self.original(Place(pattern.start, ".")))), pattern.path))
        whole = os.path.normpath(whole)
        copied = [str(self.original(place)) for place in self.contents if place.start == pattern.start]
        at_its_depth = [path for path in copied if "**" in whole or path.count(os.sep) == whole.count(os.sep)]
        return matching_paths(whole) | set(fnmatch.filter(at_its_depth, whole.replace("**/", "*")))


def is_kept(folder: Path) -> bool:
    return (folder / _INDEX_FILE).is_file()


def kept_name(place: Place) -> str:
    if place.start == BESIDE and not place.path.startswith(os.pardir):
        return place.path
    return f".elsewhere/{short_digest(repr(tuple(place)))[:8]}/{Path(place.path).name}"


def kept_snapshot(folder: Path) -> Snapshot:
    """What `keep_in` wrote. Files that never travelled are looked at again, where this machine has them."""
    try:
        index = json.loads((folder / _INDEX_FILE).read_bytes())
        contents = {Place(start, path): name and (folder / name).read_bytes() for start, path, name in index["copies"]}
        digests = {Use.from_text(text): digest for text, digest in index["digests"].items()}
        home, working = (os.path.normpath(folder / index[name]) for name in ("home", "working"))
        kept = Snapshot(home, working, tuple(index["search_path"]), contents, digests, str(folder))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise HjdistError(
            f"cannot read the copy of your code in {folder}: {error}. Run the campaign file that made it."
        ) from None
    present = [use for use, digest in digests.items() if digest != WRITTEN]
    present = [use for use in present if use.place.start != FIXED or kept.original(use.place).exists()]
    in_place = {use.place for use in present if use.place.start == FIXED}
    travelled = {place: content for place, content in contents.items() if place not in in_place}
    kept = dataclasses.replace(kept, contents=travelled)
    return kept.with_uses(use for use in present if kept.digest_now(use) != ABSENT)


def point_at_copies(folder: Path, originals: Path) -> None:
    """Have a kept snapshot look for further files in `originals`, which travels with it and holds whole paths."""
    index = json.loads((folder / _INDEX_FILE).read_bytes())
    for name in ("home", "working"):
        index[name] = os.path.relpath(Path(originals, *Path(index[name]).parts[1:]), folder)
    write_text(folder / _INDEX_FILE, json.dumps(index, indent=1))


def path_digest(kind: str, path: Path) -> str:
    try:
        if path.is_dir():
            return FOLDER
        if not path.is_file():
            return ABSENT
        status = path.stat()
        is_settled = time.time() - status.st_ctime > _SETTLED_SECONDS
        read = _remembered_digest if is_settled else _remembered_digest.__wrapped__
        return read(kind, path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except OSError:
        return ABSENT


def matching_paths(pattern: str) -> set[str]:
    return {path for path in glob.glob(pattern, recursive=True) if _is_input(path, pattern)}  # noqa: PTH207


def listing_digest(paths: Iterable[str]) -> str:
    return short_digest(repr(sorted(Path(path).name for path in paths)))


def with_original_paths(text: str) -> str:
    """A message in which paths into a snapshot's folder are those that the user knows."""
    return _LAID_OUT.sub("", text)


class Layout:
    """A snapshot's folder on this machine. All processes that run the snapshot share it, and so Numba's cache too."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.folder = str(layouts_folder() / snapshot.name)
        self.home = self.path_of(Place(BESIDE, "."))
        self.working = self.path_of(Place(WORKING, "."))

    def path_of(self, place: Place) -> Path:
        original = self.snapshot.original(place)
        return original if place.start == FIXED else Path(self.folder, place.start, *original.parts[1:])

    def place_of(self, path: str) -> Place | None:
        """The place of an absolute path inside the folder."""
        if not path.startswith(self.folder + os.sep):
            return None
        start, _, original = path.removeprefix(self.folder + os.sep).partition(os.sep)
        return self.snapshot.place_of(start, os.sep + original)

    def lay_out(self) -> None:
        """Write the copies, and link their neighbours for the C libraries that open files unseen."""
        copies = {place: content for place, content in self.snapshot.contents.items() if place.start != FIXED}
        folders = {Place(BESIDE, "."), Place(BESIDE, os.pardir), Place(WORKING, ".")}
        folders |= {Place(place.start, str(Path(place.path).parent)) for place in copies}
        folders |= {place for place, content in copies.items() if content is None}
        for place in folders:
            self.path_of(place).mkdir(parents=True, exist_ok=True)
        for place, content in copies.items():
            if content is not None and not _holds(self.path_of(place), content):
                _write_once(self.path_of(place), content)
        for place in folders:
            self.link_entries(place)
        os.utime(self.folder)

    def link_entries(self, folder: Place) -> None:
        here = self.path_of(folder)
        original = self.snapshot.original(folder)
        with suppress(OSError):
            ours = {entry.name for entry in os.scandir(here)}
            theirs = {entry.name for entry in os.scandir(original)} - {"__pycache__"}
            for name in theirs - ours:
                _link(here / name, original / name)

    def reach(self, place: Place, *, to_write: bool = False) -> None:
        """Let this place lead to the original, unless it holds a copy. What is written always goes to the original."""
        here = self.path_of(place)
        original = self.snapshot.original(place)
        leads_there = os.path.realpath(here.parent) == os.path.realpath(original.parent)  # through a linked folder
        if to_write and not leads_there and here.parent.is_dir() and Path(self.snapshot.home).is_dir():
            original.parent.mkdir(parents=True, exist_ok=True)
            if place in self.snapshot.contents and original.exists():
                here.unlink()
            _link(here, original)
        for step, target in reversed([(here, original), *zip(here.parents, original.parents, strict=False)]):
            if not step.exists() and target.exists() and step.name != "__pycache__":
                _link(step, target)

    def is_stray(self, place: Place) -> bool:
        """Whether a file was made or renamed here, so that the original folder lacks it."""
        here = self.path_of(place)
        if place.start == FIXED or place in self.snapshot.contents or not here.is_file():
            return False
        return here.resolve() != self.snapshot.original(place).resolve()

    def remove_tree(self, place: Place) -> None:
        """Remove the original folder, and leave in its place here one that `shutil.rmtree` will take."""
        here = self.path_of(place)
        original = self.snapshot.original(place)
        if here.is_symlink() and original.is_dir() and not original.is_symlink():
            shutil.rmtree(original)
            here.unlink()
            here.mkdir()
        elif here.is_dir() and here.resolve() != original.resolve() and original.is_dir():
            shutil.rmtree(original)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Other programs and C libraries write unseen. The last process to leave hands over what they made here."""
        with shared_turn(Path(self.folder)) as is_alone:
            try:
                yield
            finally:
                if is_alone():
                    self._deliver_strays()

    def _deliver_strays(self) -> None:
        if not Path(self.snapshot.home).is_dir():
            return
        for file in [*_own_files(self.home), *_own_files(self.working)]:
            place = self.place_of(file)
            if place and self.is_stray(place):
                with suppress(OSError):
                    self.snapshot.original(place).parent.mkdir(parents=True, exist_ok=True)
                self.deliver(place)

    def deliver(self, place: Place) -> None:
        """Move a stray file to where the user's code meant it to be."""
        here = self.path_of(place)
        original = self.snapshot.original(place)
        with suppress(OSError):
            if self.is_stray(place) and original.parent.is_dir():
                shutil.move(here.resolve(), original)
                here.unlink(missing_ok=True)
                _link(here, original)


@cache
def layouts_folder() -> Path:
    """A folder that no other user can write to. Snapshots that have lain unused there for days are deleted."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()).resolve() / f"hjdist-code-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != user or folder.is_symlink():
        return Path(tempfile.mkdtemp(prefix="hjdist-code-")).resolve()
    for layout in folder.iterdir():
        with suppress(OSError):
            if time.time() - layout.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(layout)
    return folder


@lru_cache(maxsize=10_000)
def _remembered_digest(kind: str, file: Path, status: tuple[int, ...]) -> str:
    if kind == MODULE:
        return module_digest(file.read_bytes())
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def _content_digest(kind: str, content: bytes) -> str:
    return module_digest(content) if kind == MODULE else short_digest(content)


def _holds_settings(place: Place) -> bool:
    """The hidden files of a home folder hold keys and passwords, which must not be copied into a run."""
    return place.start == FIXED and place.path.startswith(os.path.expanduser(f"~{os.sep}."))  # noqa: PTH111


def _is_input(path: str, pattern: str) -> bool:
    """A listing leaves out what hjdist and Python themselves put into the folder, and links that lead nowhere."""
    file = Path(path)
    matched = [step for step in (file, *file.parents) if not Path(pattern).is_relative_to(step)]
    is_ours = any(step.name in ("__pycache__", "runs") or (step / "run.json").exists() for step in matched)
    return file.exists() and not is_ours


def _own_files(folder: str | Path) -> Iterator[str]:
    """The files under a folder of the layout that are no links, and that we are not writing just now."""
    with suppress(OSError):
        for entry in list(os.scandir(folder)):
            if entry.is_dir(follow_symlinks=False) and entry.name != "__pycache__":
                yield from _own_files(entry.path)
            elif entry.is_file(follow_symlinks=False) and not _UNFINISHED_COPY.fullmatch(entry.name):
                yield entry.path


def _holds(file: Path, content: bytes) -> bool:
    return file.is_file() and not file.is_symlink() and file.read_bytes() == content


def _write_once(file: Path, content: bytes) -> None:
    """Each process may write it. All give it one time, since Numba's cache goes by that."""
    temporary = file.with_name(f".{os.urandom(8).hex()}")
    temporary.write_bytes(content)
    temporary.chmod(0o700)
    os.utime(temporary, (1e9, 1e9))
    temporary.replace(file)


def _link(link: Path, target: Path) -> None:
    with suppress(OSError):  # another process was quicker, or the file system has no links
        link.symlink_to(target)
