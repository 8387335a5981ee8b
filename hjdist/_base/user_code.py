"""A user's function: in a file, which travels as text; from a session, which travels pickled; or installed."""

import hashlib
import importlib.abc
import inspect
import json
import os
import pickle
import re
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from hjdist._base.atomic import atomic_file, write_text
from hjdist._base.errors import HjdistError, suggestion, warn
from hjdist._base.paths import existing_file
from hjdist._base.user_sources import code_digest, files_of, gather_sources

PICKLED = ".function"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
MAX_DATA_BYTES = 50 * 2**20  # every task carries them
_PROCESS_MARK = os.urandom(6).hex()
_loaded: dict[tuple[str, str], dict[str, ModuleType]] = {}


@dataclass(frozen=True)
class FileFunction:
    file: Path  # on the driver
    function: str
    sources: Mapping[str, str]  # by path from the file's folder
    digest: str
    data: Mapping[str, bytes] = field(default_factory=dict)  # the same for the data files that travel with it

    @property
    def label(self) -> str:
        return f"{self.file.name}:{self.function}"

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """The function. Its modules can be imported only inside this block, so they shadow nothing."""
        modules = _loaded.setdefault((self.label, self.digest), {})
        with self._home() as home, _importable(_TextImporter(home, self.sources), modules):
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
        for file, content in self.data.items():
            with atomic_file(folder / inside / self.digest / file) as copy:
                copy.write(content)
        return str(inside / self.digest / self.label)

    @contextmanager
    def _home(self) -> Iterator[Path]:
        """The folder of its `__file__`. With data files it is a passing one that holds them, always at one path."""
        home = Path(tempfile.gettempdir(), f"hjdist-{_PROCESS_MARK}-{self.digest}")
        if not self.data or home.exists():
            yield home if self.data else self.file.parent
            return
        home.mkdir(mode=0o700)
        try:
            for file, content in self.data.items():
                (home / file).parent.mkdir(parents=True, exist_ok=True)
                (home / file).write_bytes(content)
            yield home
        finally:
            shutil.rmtree(home, ignore_errors=True)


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


@dataclass(frozen=True)
class PickledFunction:
    """A function that was given as an object. Its file has a line of JSON, and then the pickle."""

    label: str
    digest: str
    python: str  # bytecode runs on one minor version only
    payload: bytes

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        yield _unpickled(self)

    def check_here(self) -> None:
        _unpickled(self)

    def copy_into(self, folder: Path, inside: Path) -> str:
        file = inside / self.digest / f"{self.label}{PICKLED}"
        with atomic_file(folder / file) as copy:
            copy.write(json.dumps({"digest": self.digest, "python": self.python}).encode() + b"\n" + self.payload)
        return str(file)


UserFunction = FileFunction | InstalledFunction | PickledFunction
Code = TypeVar("Code", bound=UserFunction)


def function_entry(text: str, folder: Path, what: str, example: str) -> str | None:
    """`file.py:function` with its path made absolute, or None where the text names no Python file."""
    if text.endswith(PICKLED):
        return str(existing_file(text, folder, what))
    match = re.fullmatch(r"(.+\.py)(?::(.*))?", text, re.DOTALL)
    if not match:
        return None
    file, function = match[1], (match[2] or "").strip()
    if not function.isidentifier():
        raise HjdistError(f"the {what} {text!r} must name a function, as in {file}:{example}.")
    return f"{existing_file(file, folder, what)}:{function}"


def names_function(entry: str) -> bool:
    """Whether an entry in canonical form is a user's function in a file."""
    return entry.endswith(PICKLED) or bool(re.search(r"\.py:\w+$", entry))


def function_label(entry: str) -> str:
    return Path(entry).name.removesuffix(PICKLED)


def stored_function(entry: str) -> FileFunction | PickledFunction:
    """The function that an entry names, in either kind of file."""
    if not entry.endswith(PICKLED):
        return file_function(entry)
    try:
        header, _, payload = Path(entry).read_bytes().partition(b"\n")
        return PickledFunction(function_label(entry), payload=payload, **json.loads(header))
    except (OSError, ValueError, TypeError) as error:
        raise HjdistError(f"cannot read {entry}: {error}. Give hjdist.run the function again.") from None


def session_function(function: Callable[..., Any]) -> PickledFunction:
    """A function object, under its own name."""
    from hjdist._base.pickling import pickled

    label = re.sub(r"\W", "", getattr(getattr(function, "func", function), "__name__", type(function).__name__))
    try:
        payload, digest = pickled(function)
    except Exception as error:
        raise HjdistError(
            f"{label} cannot be sent to the workers, since it or a global that it uses cannot be pickled ({error}). "
            "Create that inside the function, or in one with @functools.cache."
        ) from error
    if len(payload) > MAX_DATA_BYTES:
        raise HjdistError(
            f"{label} uses over {MAX_DATA_BYTES // 2**20} MiB of global data, too much to travel with every task. "
            "Load it inside the function, or give channels through the setting 'channels'."
        )
    return PickledFunction(label, digest, _PYTHON, payload)


def file_function(entry: str) -> FileFunction:
    path, _, function = entry.rpartition(":")
    file = Path(path)
    sources = gather_sources(file.parent, [file])
    return FileFunction(file, function, sources, code_digest(sources))


def installed_function(group: str, name: str) -> InstalledFunction:
    """Its digest is of the whole package that it is in, but not of the other packages that it uses."""
    function = inspect.unwrap(_load_entry_point(group, name))
    module = inspect.getmodule(function)
    if module is None or (file := Path(getattr(module, "__file__", None) or "")).suffix != ".py":
        raise HjdistError(f"the installed scheme '{name}' must be defined in a .py file, so that changes can be seen.")
    root = file.parents[module.__name__.count(".") + (file.stem == "__init__")]
    sources = gather_sources(root, [file, *files_of(root, module.__name__.partition(".")[0])], follow_imports=False)
    return InstalledFunction(group, name, code_digest(sources))


def with_data(code: Code, files: Sequence[str]) -> Code:
    """The function with those of the data files that lie in its folder or below. They count as its code."""
    if not isinstance(code, FileFunction):
        return code
    paths = [path for path in map(Path, files) if path.is_relative_to(code.file.parent)]
    try:
        if sum(path.stat().st_size for path in paths) > MAX_DATA_BYTES:
            raise HjdistError(
                f"'data_files' holds over {MAX_DATA_BYTES // 2**20} MiB, too much to travel with every task. "
                "Put large files on the nodes yourself, or give channels through the setting 'channels'."
            )
        data = {path.relative_to(code.file.parent).as_posix(): path.read_bytes() for path in sorted(paths)}
    except OSError as error:
        raise HjdistError(
            f"cannot read the data file {error.filename}: {error.strerror}. Check 'data_files'."
        ) from None
    digests = [code.digest, *((name, hashlib.sha256(content).hexdigest()) for name, content in data.items())]
    digest = hashlib.sha256(repr(digests).encode()).hexdigest()[:16]
    return cast(Code, replace(code, data=data, digest=digest)) if data else code


def check_data_is_used(files: Sequence[str], functions: Iterable[UserFunction]) -> None:
    used = {code.file.parent / name for code in functions if isinstance(code, FileFunction) for name in code.data}
    if unused := next((file for file in files if Path(file) not in used), None):
        warn(f"'data_files' names {unused}, which lies beside none of your Python files, and so goes nowhere.")


def data_copies(functions: Iterable[UserFunction], inside: Path) -> tuple[str, ...]:
    """Where `copy_into` has put the data files."""
    from_files = [code for code in functions if isinstance(code, FileFunction)]
    return tuple(dict.fromkeys(str(inside / code.digest / name) for code in from_files for name in code.data))


def describe(error: BaseException) -> str:
    """An exception in one line, with the place where it arose."""
    if isinstance(error, HjdistError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((frame for frame in reversed(frames) if _is_users(frame.filename)), frames[-1])
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"[:500]


@cache
def _unpickled(code: PickledFunction) -> Callable[..., Any]:
    """Once in each process, so that what the function caches is kept between tasks."""
    if code.python != _PYTHON:
        raise HjdistError(f"{code.label} was stored by Python {code.python}, and this is {_PYTHON}. Use that version.")
    try:
        return pickle.loads(code.payload)
    except Exception as error:
        raise HjdistError(f"cannot load {code.label}: {describe(error)}. Install what it imports.") from error


@cache
def _check_installed(wanted: InstalledFunction) -> None:
    if installed_function(wanted.group, wanted.label) != wanted:
        raise HjdistError(
            f"its code for the scheme '{wanted.label}' differs from the driver's. Install the same version."
        )


def _is_users(file: str) -> bool:
    # A user's file is compiled under its bare name, and a notebook's cell in a folder of its kernel.
    return "/" not in file or "/ipykernel_" in file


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
