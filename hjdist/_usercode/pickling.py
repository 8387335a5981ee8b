"""A function of a script or notebook as bytes, and a digest of it that is the same in the next session."""

import copyreg
import dis
import functools
import hashlib
import importlib
import io
import pickle
import sys
import types
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from inspect import CO_VARARGS, CO_VARKEYWORDS
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from hjdist._provenance.code_digest import imports_of
from hjdist._provenance.libraries import is_library, users_modules
from hjdist._usercode.seeding import GLOBAL_GENERATORS
from hjdist._util.files import is_file

_CACHED = type(functools.cache(len))
_CLASS_CLUTTER = ("__dict__", "__weakref__", "__module__", "__doc__", "_abc_impl", "__slotnames__", "__firstlineno__")
# The private names that a stored pickle can hold: our reducers, and the parts of a Solution.
_HOMES = {
    "_cached": __name__,
    "_global_generator": __name__,
    "_with_modules": __name__,
    "Design": "hjdist._relay.system.design",
    "Proof": "hjdist._relay.schemes.ceiling",
    "Errors": "hjdist._relay.schemes.ceiling",
    "Weights": "hjdist._relay.schemes.ceiling",
    "Network": "hjdist._relay.schemes.span_reduction",
    "Senders": "hjdist._relay.schemes.span_reduction",
}


class Pickled(NamedTuple):
    payload: bytes
    digest: str
    modules: list[str]  # the installed ones that it uses


def pickled(function: Any) -> Pickled:
    """The function with all that it uses from the user's own modules. Installed libraries are only named."""
    own = users_modules()
    digester = Digester()
    digest = digester.digest(function)
    # What the function imports in its body must be the script's module too, with whatever the script has set there.
    late: dict[str, types.ModuleType] = {}
    while names := sorted(_reached_by(digester.imported, own) & own.keys() - late.keys()):
        late |= {name: own[name] for name in names}
        digest = digester.digest((function, dict(late)))
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for name, module in own.items():
            if name not in registered and name == module.__name__:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(stream := io.BytesIO()).dump(_WithModules(function, late))
    return Pickled(stream.getvalue(), digest, sorted(digester.modules))


def unpickled(payload: bytes) -> Any:
    return _Unpickler(io.BytesIO(payload)).load()


class _WithModules(NamedTuple):
    """Pickles as the function, and puts the modules in place as it is loaded."""

    function: Callable[..., Any]
    modules: dict[str, types.ModuleType]

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_modules, tuple(self)


def _with_modules(function: Callable[..., Any], modules: dict[str, types.ModuleType]) -> Callable[..., Any]:
    sys.modules.update(modules)
    return function


def _reached_by(names: set[str], loaded: Container[str]) -> set[str]:
    """These modules, and those that the user's files among them import, where the script has not loaded the file."""
    reached: set[str] = set()
    waiting = set(names)
    while waiting:
        reached.add(name := waiting.pop())
        stems = [Path(entry, *name.split(".")) for entry in sys.path if not is_library(str(entry))]
        files = [file for stem in stems for file in (stem / "__init__.py", Path(f"{stem}.py")) if is_file(file)]
        if files and name not in loaded:
            package = name if files[0].stem == "__init__" else name.rpartition(".")[0]
            waiting |= imports_of(files[0].read_bytes(), package) - reached
    return reached


def constant_of(step: dis.Instruction, code: types.CodeType) -> Any:
    """An instruction's argument. Python 3.11 leaves out the names of a call's keywords."""
    return code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Find hjdist's own objects by their names alone, so that a stored pickle outlives a move of their modules."""
        if module.startswith("hjdist."):
            package = importlib.import_module("hjdist")
            module = "hjdist" if name in package.__all__ else _HOMES.get(name, module)
        return super().find_class(module, name)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if name := _global_generator_name(value):
            return _global_generator, (name,)  # a copy would not be seeded for each draw
        # Such a wrapper would travel as its name, which means nothing on a worker. It arrives with an empty cache.
        if isinstance(value, _CACHED) and not _is_importable(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _is_importable(function: Any) -> bool:
    module = getattr(function, "__module__", "__main__")
    return module != "__main__" and module in sys.modules and module not in users_modules()


def _global_generator_name(value: Any) -> str:
    return next((name for name, generator in GLOBAL_GENERATORS.items() if value is generator), "")


def _global_generator(name: str) -> Any:
    return GLOBAL_GENERATORS[name]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


class Digester:
    """Digests a function with all that it uses, leaving out what differs between sessions.

    That is file names, line numbers, the order of sets, docstrings, and the state of NumPy's and Numba's objects.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()  # the installed ones that it has met
        self.imported: set[str] = set()  # the names that the code may import as it runs
        self._own = {*users_modules(), "__main__"}
        self._seen: dict[int, tuple[Any, str]] = {}  # holding the value keeps its id from being used again

    def digest(self, value: Any) -> str:
        return self.of(value)[:16]

    def of(self, value: Any) -> str:
        if value is None or value is Ellipsis or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            self._seen[id(value)] = value, hashlib.sha256(self._content(value)).hexdigest()
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> bytes:
        if isinstance(value, bytes | bytearray):
            return bytes(value)
        parts = [self.of(part) for part in self._parts(value)]
        return repr((type(value).__name__, sorted(parts) if isinstance(value, set | frozenset) else parts)).encode()

    def _parts(self, value: Any) -> Any:
        module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
        if isinstance(module, str) and module not in self._own:
            self.modules.add(module.partition(".")[0])
        if name := _global_generator_name(value):
            return [name]
        if type(value) is dict:  # SciPy's distributions carry their manual
            return [item for item in value.items() if item[0] != "__doc__"]
        if isinstance(value, types.CodeType):
            imported = [step.argval for step in steps_of(value) if step.opname == "IMPORT_NAME"]
            self.modules |= {name.partition(".")[0] for name in imported} - self._own
            self.imported |= _imported_by(value)
            return self._code_parts(value)
        if type(value).__module__.startswith("numba.") and (source := _compiled_from(value)):
            return source, getattr(value, "targetoptions", None)
        if isinstance(value, types.FunctionType) and vars(value) and module in self._own:
            return self._plain_parts(value), vars(value)
        return self._plain_parts(value)

    def _code_parts(self, code: types.CodeType) -> Any:
        steps = [(step.opname, constant_of(step, code)) for step in steps_of(code)]
        arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & (CO_VARARGS | CO_VARKEYWORDS)
        return steps, code.co_exceptiontable, code.co_varnames, arguments

    def _plain_parts(self, value: Any) -> Any:
        if type(value) in (tuple, list, set, frozenset):
            return value
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, types.ModuleType):
            is_own = value.__name__ in self._own
            return (
                [item for item in vars(value).items() if not item[0].startswith("__")] if is_own else [value.__name__]
            )
        if isinstance(value, _CACHED | staticmethod | classmethod):
            return [value.__wrapped__]
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, types.FunctionType | type):
            return self._definition(value)
        reduced = copyreg.dispatch_table.get(type(value), _reduced)(value)
        return (
            [reduced]
            if isinstance(reduced, str)
            else [list(part) if isinstance(part, Iterator) else part for part in reduced]
        )

    def _definition(self, value: types.FunctionType | type) -> Any:
        is_library = value.__module__ in sys.modules and value.__module__ not in self._own
        if is_library and "<" not in value.__qualname__:  # a local function or a lambda holds values of its own
            return self._library_of(value), value.__qualname__
        if isinstance(value, type):
            return value.__bases__, [item for item in vars(value).items() if item[0] not in _CLASS_CLUTTER]
        used = [] if is_library else sorted(_names_in(value.__code__) & set(value.__globals__))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, defaults, cells, [(name, value.__globals__[name]) for name in used]

    def _library_of(self, value: types.FunctionType | type) -> str:
        return "hjdist" if value.__module__.startswith("hjdist.") else value.__module__


def _reduced(value: Any) -> Any:
    return value.__reduce_ex__(4)


def steps_of(code: types.CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]


def _imported_by(code: types.CodeType) -> set[str]:
    """The modules that its import statements name, and the texts that it may hand to `importlib`."""
    modules = [step.argval for step in steps_of(code) if step.opname == "IMPORT_NAME"]
    members = [step.argval for step in steps_of(code) if step.opname == "IMPORT_FROM"]
    if {"import_module", "__import__"} & set(code.co_names):
        modules += [text for text in code.co_consts if isinstance(text, str)]
    names = [*modules, *(f"{module}.{member}" for module in modules for member in members)]
    return {name.rsplit(".", depth)[0] for name in names for depth in range(name.count(".") + 1)}


def _compiled_from(dispatcher: Any) -> Any:
    return getattr(dispatcher, "py_func", None) or getattr(dispatcher, "__wrapped__", None)


def _names_in(code: types.CodeType) -> set[str]:
    """The global names that it reads. An attribute's name is no global, though a notebook may have one like it."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return own.union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
