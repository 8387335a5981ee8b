"""A user's function: in a file, which travels to the workers as text, or installed as an entry point."""

import importlib.abc
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.paths import existing_file
from hjdist._base.user_sources import code_digest, files_of, gather_sources

_loaded: dict[tuple[str, str], dict[str, ModuleType]] = {}


@dataclass(frozen=True)
class FileFunction:
    file: Path  # on the driver
    function: str
    sources: Mapping[str, str]  # by path from the file's folder
    digest: str

    @property
    def label(self) -> str:
        return f"{self.file.name}:{self.function}"

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """The function. Its modules can be imported only inside this block, so they shadow nothing."""
        modules = _loaded.setdefault((self.label, self.digest), {})
        with _importable(_TextImporter(self.file.parent, self.sources), modules):
            try:
                module = importlib.import_module(_module_name(self.file.name))
            except (Exception, SystemExit) as error:
                raise HjdistError(f"cannot import {self.file.name}: {describe(error)}") from error
            if not callable(function := getattr(module, self.function, None)):
                hint = suggestion(self.function, vars(module), "Check its name.")
                raise HjdistError(f"{self.file.name} has no function '{self.function}'. {hint}")
            yield function

    def check_here(self) -> None:
        with self.loaded():
            pass

    def copy_into(self, folder: Path, inside: Path) -> str:
        """Write its files under `folder`/`inside`, and return its entry as seen from `folder`."""
        for file, source in self.sources.items():
            write_text(folder / inside / self.digest / file, source)
        return str(inside / self.digest / self.label)


@dataclass(frozen=True)
class InstalledFunction:
    """It does not travel, and must be on every node."""

    group: str
    label: str
    digest: str

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        yield _load_entry_point(self.group, self.label)

    def check_here(self) -> None:
        _check_installed(self)

    def copy_into(self, folder: Path, inside: Path) -> str:
        return self.label


UserFunction = FileFunction | InstalledFunction


def function_entry(text: str, folder: Path, what: str, example: str) -> str | None:
    """`file.py:function` with its path made absolute, or None where the text names no Python file."""
    match = re.fullmatch(r"(.+\.py)(?::(.*))?", text, re.DOTALL)
    if not match:
        return None
    file, function = match[1], (match[2] or "").strip()
    if not function.isidentifier():
        raise HjdistError(f"the {what} {text!r} must name a function, as in {file}:{example}.")
    return f"{existing_file(file, folder, what)}:{function}"


def file_function(entry: str) -> FileFunction:
    path, _, function = entry.rpartition(":")
    file = Path(path)
    sources = gather_sources(file.parent, [file])
    return FileFunction(file, function, sources, code_digest(sources, file.name, function))


def installed_function(group: str, name: str) -> InstalledFunction:
    """Its digest is of the whole package that it is in, but not of the other packages that it uses."""
    function = inspect.unwrap(_load_entry_point(group, name))
    module = inspect.getmodule(function)
    if module is None or (file := Path(getattr(module, "__file__", None) or "")).suffix != ".py":
        raise HjdistError(f"the installed scheme '{name}' must be defined in a .py file, so that changes can be seen.")
    root = file.parents[module.__name__.count(".") + (file.stem == "__init__")]
    sources = gather_sources(root, [file, *files_of(root, module.__name__.partition(".")[0])], follow_imports=False)
    digest = code_digest(sources, file.relative_to(root).as_posix(), getattr(function, "__name__", ""))
    return InstalledFunction(group, name, digest)


def describe(error: BaseException) -> str:
    """An exception in one line, with the place where it arose."""
    if isinstance(error, HjdistError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    # A user's file is compiled under its bare name.
    frame = next((frame for frame in reversed(frames) if "/" not in frame.filename), frames[-1])
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"[:500]


@cache
def _check_installed(wanted: InstalledFunction) -> None:
    if installed_function(wanted.group, wanted.label) != wanted:
        raise HjdistError(
            f"its code for the scheme '{wanted.label}' differs from the driver's. Install the same version."
        )


def _load_entry_point(group: str, name: str) -> Callable[..., Any]:
    from importlib.metadata import entry_points

    for entry_point in entry_points(group=group, name=name):
        try:
            return entry_point.load()
        except Exception as error:
            raise HjdistError(f"cannot load the installed scheme '{name}': {describe(error)}") from error
    raise HjdistError(f"the scheme '{name}' is not installed. Install the package that provides it.")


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
