"""Compile with Numba, and cache the machine code on disk.

Numba's own cache fails where no folder is writable, misses a change to a function in another file, and numbers its
files through an index, so that two writers can pair one's signature or processor with the other's code. The cache
here takes its place. That, `widened` and `_SelfContained` use Numba's private parts.
"""

import ast
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, partial
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
import numpy as np
from llvmlite import binding
from numba.core import caching, codegen, compiler, serialize, targetconfig

from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file
from hjdist._util.printing import compiling

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise HjdistError(
        "NUMBA_DISABLE_JIT is set, but hjdist's own solver runs only when Numba compiles it. Unset that variable. "
        "To debug a compiled function of your own, call its `py_func`."
    )

_Function = TypeVar("_Function", bound=Callable[..., object])


@overload
def compiled(function: _Function, /, **options: Any) -> _Function: ...
@overload
def compiled(**options: Any) -> Callable[[_Function], _Function]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use, and keep the result on disk. `@compiled(fastmath=True)` passes options to `numba.njit`.

    The result is renewed when the function's module changes, or any module of its package that this one imports,
    directly or not. Division by zero gives inf or nan, as in NumPy.
    """
    if function is None:
        return partial(compiled, **options)
    # Numba would take an option that is left open from the first caller compiled, so rounding would depend on that.
    options = {"error_model": "numpy", "fastmath": False, "forceinline": False, **options}
    dispatcher: Any = numba.njit(pipeline_class=_Compiler, **options)(function)
    dispatcher._cache = _DiskCache(function, options)
    return dispatcher


def inlined(function: _Function) -> _Function:
    """Compile a function only as part of its callers, which is quicker if it has one or two of them."""
    return compiled(function, inline="always")


def widened(dispatcher: _Function, widen: Callable[[Any, Any], Any]) -> _Function:
    """Compile for `widen(annotation, type)` of each argument, where Numba would compile again for every constant."""
    own: Any = dispatcher
    template = own.get_call_template
    annotations = [parameter.annotation for parameter in inspect.signature(own.py_func).parameters.values()]
    own.get_call_template = lambda given, keywords: template(tuple(map(widen, annotations, given)), keywords)
    return dispatcher


class _SelfContained(codegen.JITCodeLibrary):
    """Machine code that rounds in the same way, whatever else its process has compiled or loaded.

    Numba builds a copy of each callee into its caller, and optimises it again, which may reorder its sums. All copies
    share one name, so the first that a process loads would serve every caller. Here each caller keeps its own.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            is_numbas = function.name.startswith("_ZN")
            if is_numbas and function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"

    def _get_module_for_linking(self) -> Any:
        """A caller is built from the form that is kept on disk, also where this was compiled just now."""
        return binding.parse_bitcode(super()._get_module_for_linking().as_bitcode())


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _SelfContained(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        is_callee = len(targetconfig.ConfigStack()) > 0
        with nullcontext() if is_callee else compiling():
            return super().compile_extra(function)


class _DiskCache(caching.NullCache):
    """A cache with one file for each compiled result, named after all that decides it, so writers need no lock."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function = function
        self._options = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        # Read now, while the files still hold the code that was imported.
        self._sources = _sources_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders(self._function.__code__.co_filename):
            with suppress(Exception):  # a missing or damaged file costs only a compile
                return compiler.CompileResult._rebuild(context, *pickle.loads((folder / name).read_bytes()))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals or result.lifted:  # it holds addresses of this process
            return
        name = self._file_name(signature, result.codegen)
        content = serialize.dumps(result._reduce())
        for folder in cache_folders(self._function.__code__.co_filename):
            with suppress(HjdistError, OSError):
                with atomic_file(folder / name) as file:
                    file.write(content)
                for other in folder.glob(f"{self._stem}-*.compiled"):
                    if self._sources not in other.name:
                        other.unlink(missing_ok=True)
                return

    def _file_name(self, signature: Any, generator: Any) -> str:
        function = self._function
        enclosed = [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        versions = numba.__version__, np.__version__, sys.implementation.cache_tag
        processor = generator.magic_tuple()
        key = function.__code__.co_firstlineno, enclosed, self._options, signature, processor, versions
        return f"{self._stem}-{self._sources}-{_digest(repr(key).encode())}.compiled"


def cache_folders(file: str) -> list[Path]:
    """Return the cache folders for a source file. All are read, and the first writable one is written to."""
    source = Path(file).parent
    own = Path("hjdist", f"{source.name}-{_digest(os.fsencode(source))}")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [chosen / own]
    folders = [source / "__pycache__"]
    with suppress(RuntimeError):  # a container's user may have no home
        folders.append((os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / own)
    return folders


@cache
def _sources_digest(module: str) -> str:
    """Hash a module and all that it imports from its package, since Numba builds in their code and constants."""
    found = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _read_module(name)
            waiting += imported
    return _digest(repr(sorted(found.items())).encode())


@cache
def _read_module(name: str) -> tuple[str, list[str]]:
    """Return the digest of a module's file, and the modules of its package that it imports at the top."""
    module = sys.modules[name]
    source = Path(module.__file__).read_bytes() if module.__file__ else b""
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), module.__package__)
            names += [parent, *(f"{parent}.{alias.name}" for alias in node.names)]
    package = name.partition(".")[0]
    return _digest(source), [other for other in names if other in sys.modules and other.partition(".")[0] == package]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
