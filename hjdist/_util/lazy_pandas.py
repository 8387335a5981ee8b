"""Keeping PyArrow and MLflow from importing pandas, which costs each process a quarter of a second and 60 MB.

PyArrow imports it at its first conversion, only to ask whether the argument is one of pandas' objects. It asks once, so
it is told that there is no pandas, and is set right as soon as anything else imports that.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import pyarrow as pa


class _Finder:
    is_hiding = False

    def find_spec(self, name: str, *place: Any) -> ModuleSpec | None:
        if name != "pandas":
            return None
        if self.is_hiding:
            raise ModuleNotFoundError(name)
        others = (finder.find_spec(name, *place) for finder in sys.meta_path if finder is not self)
        spec: Any = next(filter(None, others), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_tell(module: ModuleType) -> None:
                execute(module)
                with suppress(ImportError, AttributeError):  # a user's own file may have the name
                    pa.array([0]).to_pandas()

            spec.loader.exec_module = execute_and_tell
        return spec


_FINDER = _Finder()


@contextmanager
def without_pandas() -> Iterator[None]:
    """Have it seem in the block that pandas is not installed, unless it is loaded already."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    _FINDER.is_hiding = True
    try:
        yield
    finally:
        _FINDER.is_hiding = False


def defer_pandas() -> None:
    with without_pandas():
        pa.array([0])
