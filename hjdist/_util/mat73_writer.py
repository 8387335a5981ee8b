"""Writing arrays as a MATLAB v7.3 file."""

from collections.abc import Mapping
from typing import BinaryIO

import h5py
import numpy as np

from hjdist._util.arrays import Array

_USER_BLOCK_BYTES = 512
_HEADER = b"MATLAB 7.3 MAT-file, Created by: hjdist, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def write_mat73(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    with h5py.File(file, "w", userblock_size=_USER_BLOCK_BYTES) as root:
        for name, array in arrays.items():
            if array.dtype.kind != "U":
                _write_numbers(root, name, array)
            elif array.ndim:
                _write_cells(root, name, array)
            else:
                _write_text(root, name, array.item())
    file.seek(0)
    file.write(_HEADER)


def _write_numbers(group: h5py.Group, name: str, array: Array) -> None:
    part = array.real.dtype
    dataset = _write(group, name, array, _CLASSES.get(part.name, part.name))
    if part.kind == "b":
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)


def _write_text(group: h5py.Group, name: str, text: str) -> h5py.Dataset:
    codes = np.frombuffer(text.encode("utf-16-le"), "<u2")
    dataset = _write(group, name, codes.reshape(1 if text else 0, len(codes)), "char")
    dataset.attrs["MATLAB_int_decode"] = np.int32(2)
    return dataset


def _write_cells(root: h5py.Group, name: str, strings: Array) -> None:
    # Equal strings share one dataset: a status column has many rows and few values.
    texts, positions = np.unique(strings, return_inverse=True)
    store = root.require_group("#refs#")
    references = [_write_text(store, f"{name}_{number}", text).ref for number, text in enumerate(texts)]
    _write(root, name, np.array(references, h5py.ref_dtype)[positions].reshape(strings.shape), "cell")


def _write(group: h5py.Group, name: str, array: Array, matlab_class: str) -> h5py.Dataset:
    array = array.reshape(array.shape + (1,) * (2 - array.ndim))
    if array.size:
        data = np.ascontiguousarray(array.T)
        if data.dtype.kind == "c":
            data = data.view([("real", data.real.dtype), ("imag", data.real.dtype)])
        dataset = group.create_dataset(name, data=data.view(np.uint8) if data.dtype.kind == "b" else data)
    else:
        dataset = group.create_dataset(name, data=np.array(array.shape, np.uint64))
        dataset.attrs["MATLAB_empty"] = np.uint8(1)
    dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return dataset
