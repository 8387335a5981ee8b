"""Read the variables of a MATLAB v7.3 file, which is HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np

from hjdist._relay.files.variables import (
    BYTES_PER_NUMBER,
    Cells,
    Node,
    Numbers,
    Struct,
    Text,
    Unusable,
    check_loaded,
)
from hjdist._util.arrays import Array

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_mat73(path: Path) -> Iterator[Struct]:
    # Cluster file systems often refuse locks, and reading needs none.
    with h5py.File(path, "r", locking=False) as file:
        yield _struct(file)


def _node(parent: h5py.Group, key: str | h5py.Reference) -> Node:
    item = parent[key]
    matlab_class = _matlab_class(item)
    if isinstance(item, h5py.Group):
        if matlab_class == "struct":
            return _struct_or_array(item)
        return Unusable("a sparse matrix, an object or a function")
    if item.attrs.get("MATLAB_empty"):
        return Numbers((0, 0), lambda: np.zeros((0, 0)))
    if matlab_class == "cell":
        references = cache(partial(_read, item))
        return Cells(item.shape[::-1], lambda index: _node(parent, references()[index]))
    if matlab_class == "char":
        return Text(lambda: _read(item).astype("<u2").tobytes().decode("utf-16-le", "replace"))
    if matlab_class in _NUMERIC:
        return Numbers(item.shape[::-1], partial(_numbers, item))
    return Unusable(f"of MATLAB class {matlab_class or 'unknown'}")


def _matlab_class(item: h5py.HLObject) -> str:
    return str(np.asarray(item.attrs.get("MATLAB_class", ""), dtype=str))


def _struct(group: h5py.Group) -> Struct:
    return Struct({name: partial(_node, group, name) for name in group if not name.startswith("#")})


def _struct_or_array(group: h5py.Group) -> Node:
    """Read a struct, or an array of structs, in which each field is an array of references that has no class."""
    first = next(iter(group.values()), None)
    if not isinstance(first, h5py.Dataset) or _matlab_class(first) or not h5py.check_ref_dtype(first.dtype):
        return _struct(group)
    names = list(group)
    references = cache(lambda name: _read(group[name]))

    def field(name: str, index: tuple[int, ...]) -> Node:
        return _node(group, references(name)[index])

    return Cells(first.shape[::-1], lambda index: Struct({name: partial(field, name, index) for name in names}), "()")


def _read(dataset: h5py.Dataset) -> Array:
    check_loaded(dataset.size * BYTES_PER_NUMBER, "a cell array or text")
    return np.asarray(dataset[()]).T


def _numbers(dataset: h5py.Dataset) -> Array:
    if not dataset.dtype.names:
        return np.asarray(dataset[()]).T
    values = np.empty(dataset.shape, complex)
    dataset.read_direct(values.view([("real", float), ("imag", float)]))
    return values.T
