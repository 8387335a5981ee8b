"""Running a user's function from its snapshot, apart from the modules of the script and of other functions."""

import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from hjdist._provenance.libraries import is_library, users_modules
from hjdist._provenance.snapshot import BESIDE, Layout, Place, Snapshot, with_original_paths
from hjdist._provenance.watching import Seen, Watcher, unwatched
from hjdist._usercode.seeding import global_generators_kept, seed_global_generators
from hjdist._util.errors import HjdistError

Function = Callable[..., Any]
Load = Callable[[Layout], Function]
_loaded: dict[str, "_Loaded"] = {}  # by the function's identity; a newer snapshot takes the place of an older one
_entered: dict[str, "_Loaded"] = {}  # since the last report
_joblib_owner: list["_Loaded"] = []


@contextmanager
def running(identity: str, snapshot: Snapshot, file: Place | None, load: Load) -> Iterator[Function]:
    """The function, which `load` gives the first time. Its modules can be imported only inside this block."""
    loaded = _current(identity, snapshot, file, load)
    _entered[identity] = loaded
    with loaded.entered():
        yield loaded.function


def seen_on_import(identity: str, snapshot: Snapshot, file: Place | None, load: Load) -> Seen:
    return _current(identity, snapshot, file, load).on_import


def describe(error: BaseException) -> str:
    """An exception in one line, with the place in the user's code where it arose."""
    if isinstance(error, HjdistError):
        return with_original_paths(str(error))
    places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    file, line = next((place for place in reversed(places) if not is_library(place[0])), places[-1])
    return with_original_paths(f"{type(error).__name__}: {error} ({Path(file).name}, line {line})")[:500]


def reports() -> list[Seen]:
    """What each function that has run in this process since the last call has done."""
    found = [loaded.watcher.report(identity) for identity, loaded in _entered.items()]
    _entered.clear()
    return found


def _current(identity: str, snapshot: Snapshot, file: Place | None, load: Load) -> "_Loaded":
    if identity not in _loaded or not _loaded[identity].still_runs(snapshot):
        _loaded[identity] = _Loaded(identity, snapshot, file, load)
    return _loaded[identity]


class _Loaded:
    def __init__(self, identity: str, snapshot: Snapshot, file: Place | None, load: Load) -> None:
        layout = _laid_out(snapshot)
        self.watcher = Watcher(layout, file)
        self._modules: dict[str, ModuleType] = {}
        self._working = self.watcher.working_folder
        self._path = [str(layout.home)] if file else []
        self._path += [self.watcher.search_folder(entry) for entry in snapshot.search_path]
        beside = [Path(place.path) for place in snapshot.contents if place.start == BESIDE]
        self._own_names = {path.stem for path in beside if path.suffix == ".py" and len(path.parts) == 1}
        self._own_names.discard("hjdist")
        with self.entered(), global_generators_kept():
            seed_global_generators((), 0)  # what a file draws as it is imported must be alike in all workers
            self.function = load(layout)
        self.on_import = self.watcher.report(identity)

    def still_runs(self, snapshot: Snapshot) -> bool:
        layout = self.watcher.layout
        with unwatched():
            if layout.snapshot.name != snapshot.name or not layout.home.is_dir():
                return False
            os.utime(layout.folder)
            return not self.watcher.is_outdated()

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


def _laid_out(snapshot: Snapshot) -> Layout:
    try:
        with unwatched():
            layout = Layout(snapshot)
            layout.lay_out()
    except OSError as error:
        raise HjdistError(
            f"cannot copy your code to a temporary folder: {error}. Set TMPDIR to a folder with some space."
        ) from error
    return layout
