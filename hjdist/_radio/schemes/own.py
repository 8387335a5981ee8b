"""Users' own schemes: a function from channels and scenario to (W, Q), in a file or installed as an entry point."""

import importlib.abc
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.user_code import code_digest, files_of, gather_sources
from hjdist._radio.model.channels import Channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.external import checked_matrices, score_matrices
from hjdist._radio.schemes.solution import Designed

ENTRY_POINT_GROUP = "hjdist.schemes"
SchemeFunction = Callable[[Channels, Scenario], tuple[Any, Any]]
_loaded: dict[tuple[str, str], dict[str, ModuleType]] = {}


@dataclass(frozen=True)
class OwnScheme:
    """A scheme in a file travels to the workers as text. An installed one has no `sources`, and must be on them."""

    label: str
    digest: str
    file: Path = Path()  # on the driver
    function: str = ""
    sources: Mapping[str, str] | None = None

    @contextmanager
    def loaded(self) -> Iterator[SchemeFunction]:
        """The function. Its modules can be imported only inside this block, so they shadow nothing."""
        if self.sources is None:
            yield _installed_function(self.label)
            return
        with _importable(
            _TextImporter(self.file.parent, self.sources), _loaded.setdefault((self.label, self.digest), {})
        ):
            try:
                module = importlib.import_module(_module_name(self.file.name))
            except (Exception, SystemExit) as error:
                raise HjdistError(f"cannot import {self.file.name}: {describe(error)}") from error
            if not callable(function := getattr(module, self.function, None)):
                hint = suggestion(self.function, vars(module), "Check its name.")
                raise HjdistError(f"{self.file.name} has no function '{self.function}'. {hint}")
            yield function


def is_design_file(entry: str) -> bool:
    return Path(entry).suffix.lower() in (".npz", ".mat")


def own_scheme(entry: str) -> OwnScheme:
    """The scheme that `path/file.py:function` or an entry point's name stands for, checked to be callable."""
    path, _, function = entry.rpartition(":")
    if path:
        file = Path(path)
        sources = gather_sources(file.parent, [file])
        scheme = OwnScheme(
            f"{file.name}:{function}", code_digest(sources, file.name, function), file, function, sources
        )
    else:
        scheme = OwnScheme(entry, _installed_digest(entry))
    with scheme.loaded() as loaded:
        try:
            inspect.signature(loaded).bind(None, None)
        except TypeError:
            raise HjdistError(f"the scheme {scheme.label} must take two arguments: channels and scenario.") from None
    return scheme


def design_with(function: SchemeFunction, channels: Channels, scenario: Scenario) -> Designed:
    """Call a user's function and score its designs. Where it raises, the batch is halved to find the draws at fault."""
    draws, helpers, antennas = channels.alice_helper.shape
    relay = np.zeros((draws, antennas, antennas), complex)
    jamming = np.zeros((draws, helpers, antennas, antennas), complex)
    errors = {}
    waiting = [np.arange(draws)]
    while waiting:
        rows = waiting.pop()
        try:
            # Indexing copies the arrays, so the function cannot alter what it is scored on.
            result = function(channels[rows], scenario)
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise HjdistError("the scheme must return the pair (W, Q).")
            relay[rows], jamming[rows] = checked_matrices(result[0], result[1], channels[rows])
        except (Exception, SystemExit) as error:
            if len(rows) == 1:
                errors[int(rows[0])] = describe(error)
            else:
                waiting += np.array_split(rows, 2)
    designed = score_matrices(relay, jamming, channels, scenario)
    for draw, message in errors.items():
        designed.fail(draw, "error", message)
    return designed


def describe(error: BaseException) -> str:
    """An exception in one line, with the place where it arose."""
    if isinstance(error, HjdistError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    # A user's file is compiled under its bare name.
    frame = next((frame for frame in reversed(frames) if "/" not in frame.filename), frames[-1])
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"[:500]


def _installed_function(name: str) -> SchemeFunction:
    from importlib.metadata import entry_points

    for entry_point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            return entry_point.load()
        except Exception as error:
            raise HjdistError(f"cannot load the installed scheme '{name}': {describe(error)}") from error
    raise HjdistError(f"the scheme '{name}' is not installed. Install the package that provides it.")


def _installed_digest(name: str) -> str:
    """Of the whole package that the function is in, but not of the other packages that it uses."""
    function = inspect.unwrap(_installed_function(name))
    module = inspect.getmodule(function)
    if module is None or (file := Path(getattr(module, "__file__", None) or "")).suffix != ".py":
        raise HjdistError(f"the installed scheme '{name}' must be defined in a .py file, so that changes can be seen.")
    root = file.parents[module.__name__.count(".") + (file.stem == "__init__")]
    sources = gather_sources(root, [file, *files_of(root, module.__name__.partition(".")[0])], follow_imports=False)
    return code_digest(sources, file.relative_to(root).as_posix(), getattr(function, "__name__", ""))


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace(".", "_").replace("/", ".")


class _TextImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, root: Path, sources: Mapping[str, str]) -> None:
        self._root, self._sources = root, sources
        self.files = {_module_name(file): file for file in sources}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in self.files:
            return None
        return ModuleSpec(fullname, self, is_package=self.files[fullname].endswith("/__init__.py"))

    def exec_module(self, module: ModuleType) -> None:
        file = self.files[module.__name__]
        module.__file__ = str(self._root / file)
        exec(compile(self._sources[file], Path(file).name, "exec"), vars(module))


@contextmanager
def _importable(importer: _TextImporter, modules: dict[str, ModuleType]) -> Iterator[None]:
    shadowed = {name: sys.modules.pop(name) for name in importer.files if name in sys.modules}
    sys.modules.update(modules)
    sys.meta_path.insert(0, importer)
    try:
        yield
    finally:
        sys.meta_path.remove(importer)
        modules.update({name: sys.modules.pop(name) for name in importer.files if name in sys.modules})
        sys.modules.update(shadowed)
