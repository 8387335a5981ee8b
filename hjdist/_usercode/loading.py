"""Running a user's function as its snapshot has it, apart from the modules of the script and of other functions."""

import sys
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from hjdist._provenance.layout import Layout, can_run_in_place, with_original_paths
from hjdist._provenance.libraries import is_library, users_modules
from hjdist._provenance.snapshot import Snapshot
from hjdist._provenance.watching import Seen, Watcher, note_missing_file, unwatched
from hjdist._usercode.seeding import global_generators_kept, has_torch, seed_global_generators
from hjdist._util.errors import HjdistError
from hjdist._util.redaction import redacted

Function = Callable[..., Any]
_MOST_SNAPSHOTS = 8  # of one function that stay loaded, since the figures of a paper may each have their own
_loaded: dict[str, dict[str, "_Loaded"]] = {}  # by the function's identity and its snapshot's name
_entered: dict[str, "_Loaded"] = {}  # since the last report
_command = [uuid.uuid4().hex]
_joblib_owner: list["_Loaded"] = []


class Source(NamedTuple):
    """All that a process needs to load a function."""

    identity: str
    snapshot: Snapshot
    file: Path | None  # its own, if it has one
    others: Sequence[Path]  # the modules that its file imports only for other schemes
    load: Callable[[Layout], Any]
    command: str  # a worker that outlives a command loads the function anew for the next; empty on the driver


@contextmanager
def running(source: Source) -> Iterator[Any]:
    """The function, which is loaded the first time. Its modules can be imported only inside this block."""
    loaded = _entered[source.identity] = _current(source)
    with loaded.entered():
        yield loaded.function


def begin_command() -> None:
    """Have workers load the user's code anew, since what it has read unseen may have changed since the last command."""
    _command[:] = [uuid.uuid4().hex]


def current_command() -> str:
    return _command[0]


def seen_on_import(source: Source) -> Seen:
    return _current(source).on_import


def describe(error: BaseException) -> str:
    """An exception in one line, with the place in the user's code where it arose."""
    if isinstance(error, HjdistError):
        return with_original_paths(str(error))
    note_missing_file(error)
    places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    file, line = next((place for place in reversed(places) if not is_library(place[0])), places[-1])
    return with_original_paths(f"{type(error).__name__}: {redacted(str(error))} ({Path(file).name}, line {line})")[:500]


def reports() -> list[Seen]:
    """What each function that has run in this process since the last call has done."""
    found = [loaded.watcher.report(identity) for identity, loaded in _entered.items()]
    _entered.clear()
    return found


def _current(source: Source) -> "_Loaded":
    with unwatched():
        editions = _loaded.setdefault(source.identity, {})
        earlier = editions.get(source.snapshot.name)
        if earlier and source.command in ("", earlier.command):
            must_leave = earlier.watcher.layout.in_place and earlier.watcher.has_read_an_edit()
            if not must_leave and earlier.watcher.layout.is_intact() and not earlier.watcher.is_outdated():
                return earlier
        else:
            must_leave = False
        layout = Layout(source.snapshot, in_place=not must_leave and can_run_in_place(source.snapshot))
    had_torch = has_torch()
    loaded = _Loaded(source, layout)
    if has_torch() != had_torch:  # it could not be seeded before it was imported
        loaded = _Loaded(source, layout)
    editions[source.snapshot.name] = loaded
    for name in list(editions)[:-_MOST_SNAPSHOTS]:
        del editions[name]
    return loaded


class _Loaded:
    def __init__(self, source: Source, layout: Layout) -> None:
        snapshot = source.snapshot
        self.watcher = Watcher(layout, {*source.others, *filter(None, [source.file])})
        self.command = source.command
        self._modules: dict[str, ModuleType] = {}
        self._working = layout.working
        self._path = [str(layout.home)] if source.file else []
        self._path += [self.watcher.search_folder(str(snapshot.working / entry)) for entry in snapshot.search_path]
        beside = [file for file in snapshot.copies if file.parent == snapshot.home]
        self._own_names = {file.stem for file in beside if file.suffix == ".py"} - {"hjdist"}
        with self.entered(), global_generators_kept():
            seed_global_generators((), 0)  # what a file draws as it is imported must be alike in all workers
            self.function = source.load(layout)
        self.on_import = self.watcher.report(source.identity)

    @contextmanager
    def entered(self) -> Iterator[None]:
        self._end_others_joblib()
        outer_path = list(sys.path)
        outer_modules = self._take_modules()
        sys.modules.update(self._modules)
        sys.path[:] = dict.fromkeys([*self._path, *filter(is_library, outer_path)])
        try:
            with chdir(self._working), self.watcher.watching():
                try:
                    yield
                finally:
                    self._working = Path.cwd()
        finally:
            self._path = list(sys.path)
            sys.path[:] = dict.fromkeys([*outer_path, *filter(is_library, self._path)])
            self._modules = self._take_modules()
            sys.modules.update(outer_modules)

    def _take_modules(self) -> dict[str, ModuleType]:
        """Take the user's modules out of `sys.modules`, with any others that have the names of this function's."""
        names = set(users_modules())
        names |= {name for name in _packages_of(names) if getattr(sys.modules.get(name), "__file__", None) is None}
        return {name: sys.modules.pop(name) for name in names | self._own_names if name in sys.modules}

    def _end_others_joblib(self) -> None:
        """joblib keeps its processes for the next call, and they would keep the modules of another snapshot."""
        executor = getattr(sys.modules.get("joblib.externals.loky.reusable_executor"), "_executor", None)
        if executor and _joblib_owner != [self]:
            executor.shutdown()
        _joblib_owner[:] = [self]


def _packages_of(names: Iterable[str]) -> set[str]:
    return {name.rsplit(".", depth)[0] for name in names for depth in range(1, name.count(".") + 1)}
