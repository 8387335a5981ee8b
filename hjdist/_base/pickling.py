"""A function of a script or notebook as bytes, and a digest of it that is the same in the next session."""

import copyreg
import dis
import functools
import hashlib
import io
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import cloudpickle

from hjdist._base.libraries import users_modules
from hjdist._base.seeding import GLOBAL_GENERATORS

_CACHED = type(functools.cache(len))
_CLASS_CLUTTER = ("__dict__", "__weakref__", "__module__", "__doc__", "_abc_impl", "__slotnames__", "__firstlineno__")


class Pickled(NamedTuple):
    payload: bytes
    digest: str
    former_digest: str  # as format 2 took it
    modules: list[str]  # the installed ones that it uses


def pickled(function: Callable[..., Any]) -> Pickled:
    """The function with all that it uses from the user's own modules. Installed libraries are only named."""
    own = users_modules()
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for name, module in own.items():
            if name not in registered and name == module.__name__:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(stream := io.BytesIO()).dump(function)
    digester = _Digester({*own, "__main__"})
    digest = digester.of(function)[:16]
    former_digest = ""
    with suppress(Exception):  # format 2 could not store such a function
        former_digest = _FormerDigester({*own, "__main__"}).of(function)[:16]
    return Pickled(stream.getvalue(), digest, former_digest, sorted(digester.modules))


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


# Stored pickles name the next two functions, so they keep their names and this module.


def _global_generator(name: str) -> Any:
    return GLOBAL_GENERATORS[name]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


class _FormerDigester:
    """Pickles differ between sessions, in file names, line numbers and the order of sets. This leaves those out."""

    def __init__(self, own_modules: set[str]) -> None:
        self._own = own_modules
        self._seen: dict[int, tuple[Any, str]] = {}  # holding the value keeps its id from being used again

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
        if type(value) in (tuple, list, set, frozenset):
            return value
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, types.CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return value.co_code, value.co_exceptiontable, value.co_consts, value.co_argcount, *names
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
            return value.__module__, value.__qualname__
        if isinstance(value, type):
            return value.__bases__, [item for item in vars(value).items() if item[0] not in _CLASS_CLUTTER]
        used = [] if is_library else sorted(_names_in(value.__code__) & set(value.__globals__))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, defaults, cells, [(name, value.__globals__[name]) for name in used]


class _Digester(_FormerDigester):
    """It also leaves out docstrings, and what NumPy's and Numba's objects hold of their own session."""

    def __init__(self, own_modules: set[str]) -> None:
        super().__init__(own_modules)
        self.modules: set[str] = set()

    def _parts(self, value: Any) -> Any:
        module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
        if isinstance(module, str) and module not in self._own:
            self.modules.add(module.partition(".")[0])
        if name := _global_generator_name(value):
            return [name]
        if isinstance(value, types.CodeType):
            self.modules |= {each.argval.partition(".")[0] for each in _steps(value) if each.opname == "IMPORT_NAME"}
            steps = [(step.opname, step.argval) for step in _steps(value)]
            return steps, value.co_exceptiontable, value.co_varnames, value.co_argcount
        if type(value).__module__.startswith("numba.") and (source := _compiled_from(value)):
            return source, getattr(value, "targetoptions", None)
        if isinstance(value, types.FunctionType) and vars(value) and module in self._own:
            return super()._parts(value), vars(value)
        return super()._parts(value)

    def _content(self, value: Any) -> bytes:
        if type(value) is dict and "__doc__" in value:  # SciPy's distributions carry their manual
            return super()._content({key: item for key, item in value.items() if key != "__doc__"})
        return super()._content(value)


def _reduced(value: Any) -> Any:
    return value.__reduce_ex__(4)


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]


def _compiled_from(dispatcher: Any) -> Any:
    return getattr(dispatcher, "py_func", None) or getattr(dispatcher, "__wrapped__", None)


def _names_in(code: types.CodeType) -> set[str]:
    """The global names that it reads. An attribute's name is no global, though a notebook may have one like it."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return own.union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
