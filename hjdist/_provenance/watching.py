"""Watching what a user's code imports, opens, looks for and lists, while it runs from a snapshot's folder."""

import fnmatch
import glob
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from hjdist._provenance.fingerprint import WRITTEN
from hjdist._provenance.libraries import is_library
from hjdist._provenance.snapshot import (
    ABSENT,
    FILE,
    FIXED,
    LISTING,
    MODULE,
    ROOT,
    WORKING,
    Layout,
    Place,
    Use,
    layouts_folder,
    listing_digest,
    matching_paths,
    path_digest,
)

_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_CREAT
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/", "/lib/", "/usr/lib/", "/usr/share/fonts/")
# These open files for their own ends: to show a line of source, to keep compiled code, or to take a lock.
_BYSTANDERS = (
    *("linecache", "inspect", "importlib.metadata", "numba", "llvmlite", "filelock", "matplotlib.font_manager"),
    "hjdist._util.locks",
)
_IMPORT_SYSTEM = ("importlib", "importlib.util", "importlib._bootstrap", "importlib._bootstrap_external", "zipimport")
_CACHE_FOLDER = f"{os.sep}__pycache__{os.sep}"
_CHANGING = "changing"
_real_stat = os.stat
_real_lstat = os.lstat
_watchers: list["Watcher"] = []  # a model may call a scheme in another file, so there can be several
_inside = threading.local()


class Seen(NamedTuple):
    """What one function has done in one process."""

    function: str  # its identity
    snapshot: str
    uses: dict[Use, str]  # with the digest that was found
    written: set[Path]  # since the last report
    has_news: bool  # it found a file otherwise than the snapshot says, or one that is not in there


class _NoCache(FileNotFoundError):
    """Makes Python or Numba compile a file again, where its cache may be of another version."""


class Watcher:
    def __init__(self, layout: Layout, own_file: Place | None) -> None:
        self.layout = layout
        self._snapshot = layout.snapshot
        self._own_file = own_file
        self.uses: dict[Use, str] = {}
        self._written: set[Place] = set()
        self._new_writes: set[Place] = set()
        self._unreported: set[Path] = set()
        self._recent: set[Use] = set()
        self._others_may_write = False
        self._settled: set[tuple[str, str, str]] = set()  # what needs no second look

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            with unwatched():
                stack.enter_context(self.layout.in_use())
            try:
                with self._hooked():
                    yield
            finally:
                with unwatched():
                    stack.close()

    @contextmanager
    def _hooked(self) -> Iterator[None]:
        _add_audit_hook()
        started = time.time()
        if not _watchers:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
            # Python reports no look-up, and NumPy makes one before it opens a table.
            os.stat = _watched_stat
            os.lstat = _watched_lstat
        _watchers.append(self)
        try:
            yield
        finally:
            _watchers.pop()
            if not _watchers:
                os.stat = _real_stat
                os.lstat = _real_lstat
                sys.meta_path.remove(_Finder)
            with unwatched():
                self._settle_writes(started)

    def report(self, function: str) -> Seen:
        has_news = any(digest not in (WRITTEN, self._snapshot.digests.get(use)) for use, digest in self.uses.items())
        seen = Seen(function, self._snapshot.name, dict(self.uses), self._unreported, has_news)
        self._unreported = set()
        return seen

    def is_outdated(self) -> bool:
        """Whether the code has read an original that has changed since, and may still hold what it read."""
        originals = {use: digest for use, digest in self.uses.items() if digest != WRITTEN and not self._is_copy(use)}
        return any(self._digest(use) != digest for use, digest in originals.items())

    def open(self, path: str, flags: int, caller: FrameType) -> None:
        if path.endswith((".pyc", ".nbi")) or _CACHE_FOLDER in path:
            self._refuse_stale_cache(path, _module_of(caller) in _IMPORT_SYSTEM)
        elif flags & _WRITING:
            self.write(path, exclusive=bool(flags & os.O_EXCL))
        else:
            self._others_may_write |= bool(flags & os.O_RDWR)
            is_imported = path.endswith(".py") and _module_of(caller) in _IMPORT_SYSTEM
            self.read(MODULE if is_imported else FILE, path, caller)

    def read(self, kind: str, path: str, caller: FrameType | None) -> None:
        """Without a `caller`, it counts whoever made it."""
        call = kind, path, "" if path.startswith(os.sep) else os.getcwd()  # noqa: PTH109
        if call in self._settled or (place := self._place(path)) is None:
            return
        use = Use(kind, place)
        self.layout.reach(place)
        is_source = kind == FILE and Use(MODULE, place) in self.uses
        if place == self._own_file or is_source or place in self._written:
            return
        if use not in self.uses and caller and not _is_for_user(caller, kind):
            return
        digest = self._digest(use)
        self.uses[use] = digest if self.uses.get(use, digest) == digest else _CHANGING
        self._recent.add(use)
        if self._is_copy(use):
            self._settled.add(call)
        if len(_watchers) > 1 and self is _watchers[-1]:
            _watchers[-2].read(kind, str(self._snapshot.original(place)), None)

    def look_for(self, path: str, caller: FrameType) -> None:
        """A fixed path is often a signal from outside, such as a stop file. It counts only if it is opened."""
        place = self._place(path)
        if place and place.start != FIXED and "__pycache__" not in path:
            self.read(FILE, path, caller)

    def write(self, path: str, *, exclusive: bool = False) -> None:
        if (place := self._place(path)) is None or (place in self._new_writes and place in self._written):
            return
        self._written.add(place)
        self._new_writes.add(place)
        if place.start != FIXED and not exclusive:
            self.layout.reach(place, to_write=True)

    def remove(self, path: str) -> None:
        place = self._place(path)
        if place and self.layout.place_of(os.path.abspath(path)) and Path(path).is_symlink():  # noqa: PTH100
            self._snapshot.original(place).unlink()
        self._written.discard(place)

    def remove_tree(self, path: str) -> None:
        if place := self.layout.place_of(os.path.abspath(path)):  # noqa: PTH100
            self.write(path, exclusive=True)
            self.layout.reach(place)
            self.layout.remove_tree(place)

    def rename(self, source: str, target: str) -> None:
        self._written.discard(self._place(source))
        self.write(target, exclusive=True)

    def scan(self, folder: str) -> None:
        if (place := self._place(folder)) and place.start != FIXED:
            self.layout.reach(place)
            self.layout.link_entries(place)

    def launch(self) -> None:
        self._others_may_write = True

    def find_spec(self, name: str, path: Sequence[str] | None, caller: FrameType) -> ModuleSpec | None:
        """Python's own search, with each of the user's folders replaced by its place in the snapshot."""
        by_user = not is_library(_importer(caller).f_code.co_filename)
        folders = [str(entry) for entry in (sys.path if path is None else path)]
        libraries = [folder for folder in folders if is_library(folder)]
        if name.partition(".")[0] == "hjdist" or len(libraries) == len(folders):
            return None
        if not by_user and (spec := PathFinder.find_spec(name, libraries)):
            return spec
        folders = [folder if is_library(folder) else self.search_folder(folder) for folder in folders]
        if path is None:
            sys.path[:] = folders  # for the processes that joblib starts
        spec = self._search(name, folders)
        if spec is None and (elsewhere := _from_later_finders(name, path)):  # an editable installation
            if not elsewhere.has_location or is_library(str(elsewhere.origin)):
                return elsewhere
            parent = Path(str(elsewhere.origin)).parents[elsewhere.submodule_search_locations is not None]
            spec = self._search(name, [self.search_folder(str(parent))]) or elsewhere
        if spec is None and by_user:
            for candidate in _candidates(name, folders):
                self.read(MODULE, candidate, None)
        return spec

    def search_folder(self, entry: str) -> str:
        if self.layout.place_of(entry):
            return os.path.normpath(entry)
        place = Place(ROOT, os.path.normpath(entry)) if Path(entry).is_absolute() else Place(WORKING, entry or ".")
        return str(self.layout.path_of(place))

    def _search(self, name: str, folders: list[str]) -> ModuleSpec | None:
        for folder in folders:
            if not is_library(folder):
                self.scan(folder)
                sys.path_importer_cache.pop(folder, None)
        spec = PathFinder.find_spec(name, folders)
        if spec and spec.origin and spec.origin.endswith(tuple(EXTENSION_SUFFIXES)):
            self.read(FILE, spec.origin, None)
        return spec

    def _refuse_stale_cache(self, path: str, by_import: bool) -> None:
        if by_import:  # byte code goes by a file's size and its time in whole seconds
            source = path.removeprefix(sys.pycache_prefix or "")
            if not is_library(source) and (source != path or "__pycache__" in path):
                raise _NoCache(path)
        # Numba builds in what it takes from other files, and sees no change to those.
        elif path.endswith(".nbi") and self.layout.place_of(path) and self.uses.keys() - self._snapshot.digests.keys():
            raise _NoCache(path)

    def _place(self, path: str) -> Place | None:
        """None for the files of libraries and of the system."""
        whole = os.path.abspath(path)  # noqa: PTH100
        if place := self.layout.place_of(whole):
            return None if is_library(str(self._snapshot.original(place))) else place
        if is_library(whole) or whole.startswith((*_SYSTEM, str(layouts_folder()))):
            return None
        if Path(path).is_absolute() or str(Path.cwd()) != self._snapshot.working:
            return Place(FIXED, whole)
        return self._snapshot.place_of(WORKING, whole)

    def _is_copy(self, use: Use) -> bool:
        return use.place.start != FIXED and use.place in self._snapshot.contents and use in self._snapshot.digests

    def _digest(self, use: Use) -> str:
        if use.kind == LISTING:
            start = self._path_in_use(Place(use.place.start, "."))
            return listing_digest(matching_paths(os.path.normpath(Path(glob.escape(str(start)), use.place.path))))
        return path_digest(use.kind, self._path_in_use(use.place))

    def _path_in_use(self, place: Place) -> Path:
        if place.start == WORKING and self.working_folder != self.layout.working:
            return self._snapshot.original(place)
        return self.layout.path_of(place)

    @property
    def working_folder(self) -> Path:
        """The user's own, so that what a C library writes ends up there, unless copies must be read from it."""
        has_copies = any(place.start == WORKING for place in self._snapshot.contents)
        original = Path(self._snapshot.working)
        return original if original.is_dir() and not has_copies else self.layout.working

    def _settle_writes(self, started: float) -> None:
        """Find what the code has made unseen, hand over what it wrote, and take all that out of its uses."""
        self._new_writes |= {use.place for use in self._recent if use.kind == FILE and self._was_made(use, started)}
        self._written |= self._new_writes
        for place in self._new_writes:
            self.layout.deliver(place)
        paths = {self._snapshot.original(place) for place in self._new_writes}
        for use in list(self.uses) if paths else ():
            if use.kind != MODULE and is_among(self._snapshot.original(use.place), use.kind, paths):
                self.uses[use] = WRITTEN
        self._unreported |= paths
        self._new_writes = set()
        self._recent = set()

    def _was_made(self, use: Use, started: float) -> bool:
        if self._is_copy(use):
            return False
        if self.layout.is_stray(use.place) or (self.uses[use] == ABSENT) != (self._digest(use) == ABSENT):
            return True
        with suppress(OSError):
            return self._others_may_write and self._path_in_use(use.place).stat().st_mtime > started - 0.02
        return False


def is_among(original: Path, kind: str, paths: set[Path]) -> bool:
    """Whether a use is of one of these paths, or lists one."""
    return bool(fnmatch.filter(map(str, paths), str(original))) if kind == LISTING else original in paths


@contextmanager
def unwatched() -> Iterator[None]:
    before = getattr(_inside, "hook", False)
    _inside.hook = True
    try:
        yield
    finally:
        _inside.hook = before


def _tell(action: Callable[..., Any], *arguments: Any) -> None:
    """Let the watcher act, without watching itself, and without failing where the user's own call would not."""
    if _watchers and not getattr(_inside, "hook", False):
        _inside.hook = True
        try:
            action(_watchers[-1], *arguments)
        except _NoCache:
            raise
        except (OSError, ValueError, TypeError):
            pass
        finally:
            _inside.hook = False


def _on_event(watcher: Watcher, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
    if event in ("subprocess.Popen", "os.system"):
        watcher.launch()
        return
    path = os.fsdecode(arguments[0] or ".")  # a descriptor raises TypeError, and was seen when it was opened
    if event == "open":
        watcher.open(path, arguments[2], caller)
    elif event == "ctypes.dlopen" and os.sep in path:
        watcher.read(FILE, path, caller)
    elif event == "sqlite3.connect":
        _on_database(watcher, path, caller)
    elif event == "shutil.rmtree":
        watcher.remove_tree(path)
    elif event == "os.rename":
        watcher.rename(path, os.fsdecode(arguments[1]))
    elif event == "os.remove" and arguments[1] == -1:
        watcher.remove(path)
    elif event in ("os.listdir", "os.scandir"):
        watcher.scan(path)
        if _module_of(caller) not in (*_IMPORT_SYSTEM, "glob", "shutil") and not _is_pathlib_glob(caller):
            _on_listing(watcher, path, "*", caller)
    elif event == "glob.glob/2":
        _on_listing(watcher, os.fsdecode(arguments[2] or "."), path, caller)
    elif event in ("pathlib.Path.glob", "pathlib.Path.rglob"):
        _on_listing(watcher, path, f"**/{arguments[1]}" if event.endswith("rglob") else str(arguments[1]), caller)


def _on_database(watcher: Watcher, name: str, caller: FrameType) -> None:
    path = unquote(urlsplit(name).path) if name.startswith("file:") else name
    if Path(path).is_file():
        watcher.launch()
        watcher.read(FILE, path, caller)


def _on_listing(watcher: Watcher, folder: str, pattern: str, caller: FrameType) -> None:
    whole = Path(folder, pattern)
    watcher.scan(str(next(each for each in whole.parents if "*" not in str(each))))
    watcher.read(LISTING, str(whole), caller)


_EVENTS = {
    *("open", "ctypes.dlopen", "sqlite3.connect", "os.rename", "os.remove", "subprocess.Popen", "os.system"),
    "shutil.rmtree",
    *("os.listdir", "os.scandir", "glob.glob/2", "pathlib.Path.glob", "pathlib.Path.rglob"),
}


@cache
def _add_audit_hook() -> None:
    """Once, since Python cannot take a hook away again."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and _watchers:
            _tell(_on_event, event, arguments, sys._getframe().f_back)

    sys.addaudithook(hook)


def _watched_stat(path: Any, **options: Any) -> os.stat_result:
    if not isinstance(path, int) and options.get("dir_fd") is None:
        _tell(Watcher.look_for, os.fsdecode(path), sys._getframe(1))
    return _real_stat(path, **options)


def _watched_lstat(path: Any, **options: Any) -> os.stat_result:
    """`Path.resolve` must stay in the snapshot, so its links are hidden from that."""
    resolves = sys._getframe(1).f_code.co_name.endswith("realpath") and not getattr(_inside, "hook", False)
    if resolves and _watchers and _watchers[-1].layout.place_of(os.fsdecode(path)):
        return _real_stat(path)
    return _real_lstat(path, **options)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not _watchers or getattr(_inside, "hook", False):
            return None
        with unwatched():
            return _watchers[-1].find_spec(name, path, sys._getframe(1))


def _from_later_finders(name: str, path: Sequence[str] | None) -> ModuleSpec | None:
    later = sys.meta_path[sys.meta_path.index(PathFinder) + 1 :]
    return next(filter(None, (finder.find_spec(name, path) for finder in later)), None)


def _candidates(name: str, folders: Sequence[str]) -> list[str]:
    """Where a module that was not found would have been."""
    stems = [str(Path(folder, name.rpartition(".")[2])) for folder in folders if not is_library(folder)]
    return [stem + ending for stem in stems for ending in (".py", f"{os.sep}__init__.py", "")]


def _frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _importer(caller: FrameType) -> FrameType:
    return next((frame for frame in _frames(caller) if _module_of(frame) not in _IMPORT_SYSTEM), caller)


def _is_pathlib_glob(caller: FrameType) -> bool:
    names = {frame.f_code.co_name for frame in (caller, caller.f_back) if frame}
    return _module_of(caller).startswith("pathlib") and not names & {"iterdir", "walk"}


def _is_for_user(caller: FrameType, kind: str) -> bool:
    """Whether the user's code asked for this, and no library for itself, as when it reads its settings on import."""
    for frame in _frames(caller) if kind != MODULE else ():
        if not is_library(frame.f_code.co_filename):
            return True
        module = _module_of(frame)
        if frame.f_code.co_name == "<module>" and module != "__main__":
            return False
        if module.endswith(".compiling") or f"{module}.".startswith(tuple(f"{name}." for name in _BYSTANDERS)):
            return False
    return True
