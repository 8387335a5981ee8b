"""A function of a script or notebook as bytes, and a digest of it that is the same in the next session."""

import dis
import functools
import hashlib
import io
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cloudpickle

_CACHED = type(functools.cache(len))
_CLASS_CLUTTER = ("__dict__", "__weakref__", "__module__", "__doc__", "_abc_impl", "__slotnames__", "__firstlineno__")


def pickled(function: Callable[..., Any]) -> tuple[bytes, str]:
    """The function with all that it uses from the user's own modules. Installed libraries are only named."""
    own = {name: module for name, module in list(sys.modules.items()) if _is_users(name, module)}
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for name, module in own.items():
            if name not in registered and name == module.__name__:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(stream := io.BytesIO()).dump(function)
    return stream.getvalue(), _Digester(set(own) | {"__main__"}).of(function)[:16]


def _is_users(name: str, module: Any) -> bool:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    if name.partition(".")[0] in ("__main__", "hjdist") or not isinstance(file, str) or not file.endswith(".py"):
        return False
    return not (file.startswith(_library_folders()) or "site-packages" in Path(file).parts)


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), *site.getsitepackages()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Such a wrapper would travel as its name, which means nothing on a worker. It arrives with an empty cache.
        if isinstance(value, _CACHED) and not _is_importable(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _is_importable(function: Any) -> bool:
    module = getattr(function, "__module__", "__main__")
    return module != "__main__" and module in sys.modules and not _is_users(module, sys.modules[module])


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


class _Digester:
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
        reduced = value.__reduce_ex__(4)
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


def _names_in(code: types.CodeType) -> set[str]:
    """The global names that it reads. An attribute's name is no global, though a notebook may have one like it."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return own.union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
