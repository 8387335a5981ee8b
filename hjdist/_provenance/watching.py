"""Watching which modules a user's code imports, and which files it opens through Python."""

import os
import re
import socket
import sys
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any, NamedTuple

from hjdist._provenance.code_digest import module_digest
from hjdist._provenance.fingerprint import WRITTEN
from hjdist._provenance.layout import Layout
from hjdist._provenance.libraries import is_library
from hjdist._provenance.snapshot import ABSENT, FILE, MODULE, Place, Use, changed_at, path_digest

_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_CREAT
_SYSTEM: tuple[str, ...] = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/", "/lib/", "/usr/lib/", "/usr/share/fonts/")
_SYSTEM += (os.environ.get("SYSTEMROOT", "C:\\Windows") + "\\", "\\\\.\\")  # and Windows' devices, such as nul
# These open files for their own ends: to show a line of source, to keep compiled code, or to take a lock.
_BYSTANDERS = (
    *("linecache.", "inspect.", "importlib.metadata.", "numba.", "llvmlite.", "filelock.", "matplotlib.font_manager."),
    *("hjdist._util.locks.", "hjdist._sdp.compiling."),
)
_IMPORT_SYSTEM = (
    "importlib",
    "importlib.util",
    "importlib._bootstrap",
    "importlib._bootstrap_external",
    "zipimport",
)
_EVENTS = {"open", "ctypes.dlopen", "os.rename", "subprocess.Popen", "os.system"}
_CHANGING = "changing"  # the digest of a file that was found in two states
_CLOCK_TICK = 0.02  # seconds by which a file's time may lag
_watchers: list["Watcher"] = []  # a model may call a scheme in another file, so there can be several
_inside = threading.local()
_joined = lru_cache(10_000)(Path)


class Seen(NamedTuple):
    """What one function has done in one process."""

    function: str  # its identity
    snapshot: str
    host: str
    in_place: bool
    uses: dict[Use, str]  # with the digest that was found
    written: set[Path]  # since the last report
    has_news: bool  # it found a file otherwise than the snapshot says, or one that is not in there


class _NoCache(FileNotFoundError):
    """Makes Python or Numba compile a file again, where its cache may be of another version."""


class Watcher:
    """Records the modules and files that one function reads and writes.

    A thread that the function has left running can add to the records at any time, so each loop goes over a copy.
    """

    def __init__(self, layout: Layout, uncounted: Collection[Path]) -> None:
        """The `uncounted` files are no uses: the function's own, of which only a part counts, and other schemes'."""
        self.layout = layout
        self._snapshot = layout.snapshot
        self._uncounted = uncounted
        self._uses: dict[Use, str] = {}
        self._read_at: dict[Use, Path] = {}  # but for the modules that came from their copies
        self._written: set[Path] = set()
        self._unreported: set[Path] = set()
        self._has_launched = False
        self._located = lru_cache(10_000)(self._locate)  # a trial may open the same file in every draw

    @contextmanager
    def watching(self) -> Iterator[None]:
        _add_audit_hook()
        earlier = set(self._read_at.copy())
        started = time.time()
        if not _watchers:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
        _watchers.append(self)
        try:
            yield
        finally:
            with unwatched():
                self._settle(set(self._read_at.copy()) - earlier, started)
            _watchers.pop()
            if not _watchers:
                sys.meta_path.remove(_Finder)

    def report(self, function: str) -> Seen:
        uses = self._uses.copy()
        has_news = any(digest not in (WRITTEN, self._snapshot.digests.get(use)) for use, digest in uses.items())
        place = socket.gethostname(), self.layout.in_place
        seen = Seen(function, self._snapshot.name, *place, uses, self._unreported, has_news)
        self._unreported = set()
        return seen

    def is_outdated(self) -> bool:
        """Whether the code has read a file that has changed since, and may still hold what it read."""
        return any(self._has_changed(use, file) for use, file in self._read_at.copy().items())

    def has_read_an_edit(self) -> bool:
        """Whether it has read an original that differs from the snapshot's copy."""
        copied = [use for use in list(self._uses) if self._snapshot.original(use.place) in self._snapshot.copies]
        return any(self._uses[use] not in (WRITTEN, self._snapshot.digest_of(use)) for use in copied)

    def on_event(self, event: str, arguments: tuple[Any, ...], caller: FrameType) -> None:
        if event in ("subprocess.Popen", "os.system"):
            self._has_launched = True
            return
        path = os.fsdecode(arguments[event == "os.rename"])  # a descriptor raises TypeError, and was seen when opened
        by_import = _module_of(caller) in _IMPORT_SYSTEM
        is_write = event == "os.rename" or (event == "open" and arguments[2] & _WRITING)
        if path.endswith((".pyc", ".nbi")) or "__pycache__" in path:
            if by_import or not is_write:  # Numba must be able to replace what it was refused
                self._refuse_stale_cache(path, by_import)
        elif is_write:
            self._write(path)
        elif by_import and path.endswith(".py"):
            self.read(MODULE, path)
        elif event == "open" or Path(path).name != path:  # a library's bare name is no path
            use = self._use_of(FILE, path)
            if use and (use in self._uses or _is_for_user(caller)):
                self.read(FILE, path)

    def read(self, kind: str, path: str, digest: str = "") -> None:
        """Record a use. Without a `digest`, it is that of the file at `path`."""
        if (use := self._use_of(kind, path)) is None:
            return
        file = _joined(_start_of(path), path)
        found = digest or path_digest(kind, file)
        self._uses[use] = found if self._uses.get(use, found) == found else _CHANGING
        if not digest:
            self._read_at[use] = file
        if len(_watchers) > 1 and self is _watchers[-1]:
            _watchers[-2].read(kind, str(self._snapshot.original(use.place)))

    def compile(self, path: str) -> CodeType:
        """Compile a module as the snapshot has it, whatever has been done to its file since."""
        with unwatched():
            original = self.layout.original(Path(path))
            source = Path(path).read_bytes()
            if original not in self._snapshot.copies:
                self.read(MODULE, path)
                return compile(source, path, "exec", dont_inherit=True)
            copied = self.layout.content(original)
            self.read(MODULE, path, module_digest(copied))
            # Tracebacks and Numba's cache go by this name.
            name = path if copied == source else str(self.layout.written_copy(original))
            return compile(copied, name, "exec", dont_inherit=True)

    def find_spec(self, name: str, path: Sequence[str] | None, caller: FrameType) -> ModuleSpec | None:
        """Python's own search, in the layout's folders."""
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
                self.read(MODULE, candidate)
        return spec

    def search_folder(self, entry: str) -> str:
        return str(self.layout.local(self.layout.original(_whole(entry))))

    def _search(self, name: str, folders: list[str]) -> ModuleSpec | None:
        for folder in folders:
            if not is_library(folder):
                sys.path_importer_cache.pop(folder, None)
        spec = PathFinder.find_spec(name, folders)
        if spec and spec.origin and not is_library(spec.origin):
            if isinstance(spec.loader, SourceFileLoader):
                spec.loader = SnapshotLoader(name, spec.origin)
            elif isinstance(spec.loader, ExtensionFileLoader):
                self.read(MODULE, spec.origin)
        return spec

    def _use_of(self, kind: str, path: str) -> Use | None:
        """None for a file that does not count, such as a library's."""
        file, place = self._located(path, _start_of(path))
        if place is None or file in self._written:
            return None
        return None if kind == FILE and Use(MODULE, place) in self._uses else Use(kind, place)

    def _locate(self, path: str, start: str) -> tuple[Path, Place | None]:
        """The original of a path that begins in the folder `start`, and its place if it counts."""
        file = self.layout.original(_whole(path))
        if is_library(str(file)) or str(file).startswith(_SYSTEM) or file in self._uncounted:
            return file, None
        return file, self._snapshot.place_of(file, is_relative=bool(start) and Path(start) == self.layout.working)

    def _write(self, path: str) -> None:
        local = _whole(path)
        original = self.layout.original(local)
        if local != original:  # a copy has only the folders that hold something
            local.parent.mkdir(parents=True, exist_ok=True)
        if not is_library(str(original)):
            self._written.add(original)

    def _refuse_stale_cache(self, path: str, by_import: bool) -> None:
        if by_import:  # byte code goes by a file's size and its time in whole seconds
            source = path.removeprefix(sys.pycache_prefix or "")
            if not is_library(source) and (source != path or "__pycache__" in path):
                raise _NoCache(path)
        # Numba builds in what it takes from other files, and sees no change to those.
        elif path.endswith(".nbi") and not is_library(path):
            used = [self._snapshot.original(use.place) for use in list(self._uses) if self._uses[use] != WRITTEN]
            files = [self.layout.local(file) for file in (*used, *self._uncounted)]
            if any(file.is_file() and changed_at(file.stat()) >= Path(path).stat().st_mtime for file in files):
                raise _NoCache(path)

    def _settle(self, new: set[Use], started: float) -> None:
        """Take the files that the code has made out of its uses, and look for edits while it ran."""
        for place in self._snapshot.named:  # which other programs may have read
            if (file := self.layout.local(self._snapshot.original(place))).exists():
                self.read(FILE, str(file))
        since = started - _CLOCK_TICK * self._has_launched
        for use in new - self._snapshot.digests.keys():
            if use.kind == FILE and _was_made(self._read_at[use], self._uses[use], since):
                self._written.add(self._snapshot.original(use.place))
        for use, file in self._read_at.copy().items():
            if use.kind == FILE and self._snapshot.original(use.place) in self._written:
                self._uses[use] = WRITTEN
            elif self._has_changed(use, file):
                self._uses[use] = _CHANGING
        written = self._written.copy()
        self._unreported |= {file for file in written if os.path.exists(self.layout.local(file))}  # noqa: PTH110
        self._written = {self._snapshot.original(use.place) for use in list(self._uses) if self._uses[use] == WRITTEN}

    def _has_changed(self, use: Use, file: Path) -> bool:
        return self._uses[use] not in (WRITTEN, path_digest(use.kind, file))


class SnapshotLoader(SourceFileLoader):
    """Loads a user's module from the snapshot, while `__file__` stays the path at which it was found."""

    def get_code(self, fullname: str) -> CodeType | None:
        return _watchers[-1].compile(self.path) if _watchers else super().get_code(fullname)


def note_missing_file(error: BaseException) -> None:
    """Count the file that an error names as used, since NumPy and C libraries look for theirs unseen."""
    if isinstance(error, FileNotFoundError) and _watchers:
        text = str(error)
        paths = [error.filename] if error.filename else re.findall(r"'([^']+)'", text)
        with unwatched(), suppress(OSError, ValueError, TypeError):
            _watchers[-1].read(FILE, os.fsdecode(paths[0] if paths else text.removesuffix(" not found.")))


@contextmanager
def unwatched() -> Iterator[None]:
    before = getattr(_inside, "hook", False)
    _inside.hook = True
    try:
        yield
    finally:
        _inside.hook = before


@cache
def _add_audit_hook() -> None:
    """Add the hook once, since Python cannot take one away again."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and (watcher := _watcher_of_this_call()):
            try:
                with unwatched():
                    watcher.on_event(event, arguments, sys._getframe(1))
            except _NoCache:
                raise
            except (OSError, ValueError, TypeError):  # the user's own call will say what is wrong
                pass

    sys.addaudithook(hook)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not (watcher := _watcher_of_this_call()):
            return None
        with unwatched():
            return watcher.find_spec(name, path, sys._getframe(1))


def _watcher_of_this_call() -> Watcher | None:
    innermost = _watchers[-1:]  # in one step, since another thread may end the watch
    return innermost[0] if innermost and not getattr(_inside, "hook", False) else None


def _start_of(path: str) -> str:
    """The working folder, if the path depends on it."""
    return "" if os.path.isabs(path) else os.getcwd()  # noqa: PTH109, PTH117


def _whole(path: str) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100


def _was_made(file: Path, digest: str, since: float) -> bool:
    """Whether a file that was read with this digest has been written or deleted since then, by whatever means."""
    try:
        return file.stat().st_mtime > since
    except OSError:
        return digest != ABSENT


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


def _is_for_user(caller: FrameType) -> bool:
    """Whether the user's code asked for this, and no library for itself, as when it reads its settings on import."""
    for frame in _frames(caller):
        if not is_library(frame.f_code.co_filename):
            return True
        module = _module_of(frame)
        if (frame.f_code.co_name == "<module>" and module != "__main__") or f"{module}.".startswith(_BYSTANDERS):
            return False
    return True
