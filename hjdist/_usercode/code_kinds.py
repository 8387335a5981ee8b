"""The three ways in which a user gives a function: in a file, pickled from a session, or installed."""

import ast
import importlib.util
import inspect
import json
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hjdist._campaign.sources import PICKLED
from hjdist._provenance.code_digest import callable_names, imported_modules, imports_of, reachable_code, tree_digest
from hjdist._provenance.layout import Layout
from hjdist._provenance.snapshot import BESIDE, MAX_DATA_BYTES, MODULE, Place, Snapshot, Use
from hjdist._provenance.watching import SnapshotLoader, unwatched
from hjdist._usercode.loading import Function, describe
from hjdist._util.errors import HjdistError, suggestion
from hjdist._util.files import short_digest

DRAW = "draw"  # the function of a model's file that makes what all schemes share
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Model(NamedTuple):
    """A model that has a function for each scheme, as it is loaded for one of them."""

    draw: Function
    scheme: Function
    functions: Mapping[str, Function]  # all that could be schemes, by name

    @property
    def __globals__(self) -> Mapping[str, Any]:
        return getattr(self.draw, "__globals__", {})


@dataclass(frozen=True)
class InFile:
    name: str
    function: str
    digest: str
    imports: frozenset[str]  # the top-level modules that the function's own code names
    modules: tuple[Use, ...]  # those beside it that its import statements lead to, run or not
    is_model: bool = False  # the function goes with the file's `draw`
    others: tuple[Use, ...] = ()  # in a model, the modules that only other schemes lead to

    @classmethod
    def read(cls, snapshot: Snapshot, name: str, function: str, *, is_model: bool = False) -> "InFile":
        file = snapshot.home / name
        source = snapshot.content_of(file)
        if source is None:
            raise HjdistError(f"cannot read {file}. Check that it is a file, and that you may read it.")
        try:
            tree = reachable_code(source, function, *[DRAW] * is_model)
        except SyntaxError as error:
            raise HjdistError(f"{file}, line {error.lineno}: {error.msg}.") from None
        except ValueError as error:
            raise HjdistError(f"cannot read {file}: {error}") from None
        imported = imported_modules(tree)
        modules = _modules_beside(snapshot, imported - {Path(name).stem})
        top_level = frozenset(each.partition(".")[0] for each in imported)
        of_all = imported_modules(reachable_code(source, *callable_names(source))) if is_model else set()
        others = tuple(use for use in _modules_beside(snapshot, of_all - {Path(name).stem}) if use not in modules)
        return cls(name, function, tree_digest(tree), top_level, modules, is_model, others)

    def load(self, layout: Layout) -> Any:
        module_name = self.name.removesuffix(".py").replace(".", "_")
        path = str(layout.home / self.name)
        spec = importlib.util.spec_from_file_location(module_name, path, loader=SnapshotLoader(module_name, path))
        assert spec and spec.loader
        module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            raise HjdistError(f"cannot import {self.name}: {describe(error)}") from error
        if self.is_model:
            return _model_in(vars(module), self.function, self.name)
        return _function_in(vars(module), self.function, self.name)


@dataclass(frozen=True)
class InPickle:
    """A function of a script or notebook. Its file has a line of JSON, and then the pickle."""

    name: str
    digest: str
    python: str  # bytecode runs on one minor version only
    imports: Sequence[str]
    header: Mapping[str, Any]  # the whole line
    function: str = ""  # where the pickle holds a model's functions by name, the scheme's
    modules = others = ()

    @property
    def is_model(self) -> bool:
        return bool(self.function)

    @classmethod
    def read(cls, name: str, content: bytes, function: str = DRAW) -> "InPickle":
        header = json.loads(content.partition(b"\n")[0])
        function = function if "digests" in header else ""
        digest = header.get("digests", {}).get(function, header["digest"])
        return cls(name, digest, header["python"], header.get("imports", ()), header, function)

    def load(self, layout: Layout) -> Any:
        from hjdist._usercode.pickling import unpickled

        label = self.name.removesuffix(PICKLED)
        if self.python != _PYTHON:
            raise HjdistError(f"{label} was stored by Python {self.python}, and this is {_PYTHON}. Use that version.")
        with unwatched():
            content = layout.content(layout.snapshot.home / self.name)
        try:
            loaded = unpickled(content.partition(b"\n")[2])
        except Exception as error:
            raise HjdistError(f"cannot load {label}: {describe(error)}. Install what it imports.") from error
        return _model_in(loaded, self.function, label) if self.function else loaded


@dataclass(frozen=True)
class Installed:
    """A function that a package declares as an entry point. It does not travel, and must be on every node."""

    group: str
    label: str
    digest: str
    imports: Sequence[str]
    name = ""
    modules = others = ()

    @classmethod
    def read(cls, group: str, label: str) -> "Installed":
        """Find the function, and digest the whole package that it is in, but not the other packages that it uses."""
        trees = installed_code(group, label)
        imports = {each.partition(".")[0] for tree in trees for each in imported_modules(tree)}
        return cls(group, label, short_digest(" ".join(map(tree_digest, trees))), sorted(imports))

    def load(self, layout: Layout) -> Any:
        if self.read(self.group, self.label) != self:
            raise HjdistError(f"its code for the scheme '{self.label}' differs from yours. Install the same version.")
        return _load_entry_point(self.group, self.label)


Code = InFile | InPickle | Installed


def installed_code(group: str, label: str) -> list[ast.Module]:
    """Parse the package that holds an entry point."""
    module = inspect.getmodule(inspect.unwrap(_load_entry_point(group, label)))
    file = Path(getattr(module, "__file__", None) or "")
    if module is None or file.suffix != ".py":
        raise HjdistError(f"the installed scheme '{label}' must be defined in a .py file, so that changes can be seen.")
    top = module.__name__.partition(".")[0]
    package = file.parents[module.__name__.count(".") + (file.stem == "__init__")] / top
    with unwatched():
        files = {file, *package.rglob("*.py")} if (package / "__init__.py").is_file() else {file}
        try:
            return [ast.parse(each.read_bytes(), str(each)) for each in sorted(files, key=str)]
        except (OSError, SyntaxError, ValueError) as error:
            raise HjdistError(f"cannot read the installed scheme '{label}': {error}") from None


def pickled_file(function: Function | Mapping[str, Function], former_digests: Sequence[str]) -> tuple[str, bytes]:
    """The name and content of the file that holds a function object, or a model's functions by their names."""
    from hjdist._usercode.pickling import pickled

    functions = function if isinstance(function, Mapping) else {}
    label = name_of(functions.get(DRAW, function))
    try:
        found = pickled(function)
        digests = {name: pickled((functions[DRAW], each)).digest for name, each in functions.items()}
    except Exception as error:
        raise HjdistError(
            f"{label} cannot be sent to the workers, since it or a global that it uses cannot be pickled ({error}). "
            "Create that inside the function, or in one with @functools.cache."
        ) from error
    if len(found.payload) > MAX_DATA_BYTES:
        raise HjdistError(
            f"{label} uses over {MAX_DATA_BYTES // 2**20} MiB of global data, too much to send to the workers. "
            "Load it inside the function, or give channels through the setting 'channels'."
        )
    header: dict[str, Any] = {
        "digest": found.digest,
        "python": _PYTHON,
        "former_digests": former_digests,
        "imports": found.modules,
    }
    header |= {"digests": digests} if digests else {}
    return label + PICKLED, json.dumps(header).encode() + b"\n" + found.payload


def name_of(function: object) -> str:
    return re.sub(r"\W", "", getattr(getattr(function, "func", function), "__name__", type(function).__name__))


def function_name(scheme: str) -> str:
    return scheme.replace("-", "_")


def scheme_functions(namespace: Mapping[str, Any]) -> dict[str, Function]:
    """The functions whose second parameter is a generator or a batch of them."""
    found = {}
    for name, value in namespace.items():
        with suppress(TypeError, ValueError):
            if not isinstance(value, type) and list(inspect.signature(value).parameters)[1:2] in (["rng"], ["rngs"]):
                found[name] = value
    return found


def _model_in(namespace: Mapping[str, Any], scheme: str, file: str) -> Model:
    if not callable(draw := namespace.get(DRAW)):
        raise HjdistError(
            f"{file} has no function '{DRAW}', which makes the system that all schemes share. Add one, or name a "
            f"single function for all schemes, as in {file}:trial."
        )
    function = _function_in(namespace, scheme, file)
    return Model(draw, function, scheme_functions(namespace))


def _function_in(namespace: Mapping[str, Any], name: str, file: str) -> Function:
    if not callable(function := namespace.get(name)):
        hint = suggestion(name, [each for each in namespace if callable(namespace[each])], "Check its name.")
        raise HjdistError(f"{file} has no function '{name}'. {hint}")
    return function


def _modules_beside(snapshot: Snapshot, names: set[str]) -> tuple[Use, ...]:
    """Find the user's modules that these imports lead to. They count even where joblib imports them unwatched."""
    found = []
    waiting = sorted(names)
    seen = set(names)
    while waiting:
        name = waiting.pop()
        stem = name.replace(".", "/")
        for path in (f"{stem}/__init__.py", f"{stem}.py") if name.partition(".")[0] != "hjdist" else ():
            if (source := snapshot.content_of(snapshot.home / path)) is not None:
                found.append(Use(MODULE, Place(BESIDE, path)))
                more = imports_of(source, ".".join(Path(path).parent.parts)) - seen
                seen |= more
                waiting += sorted(more)
                break
    return tuple(sorted(found))


def _load_entry_point(group: str, name: str) -> Function:
    from importlib.metadata import entry_points

    for entry_point in entry_points(group=group, name=name):
        try:
            return entry_point.load()
        except Exception as error:
            raise HjdistError(f"cannot load the installed scheme '{name}': {describe(error)}") from error
    raise HjdistError(f"the scheme '{name}' is not installed. Install the package that provides it.")
