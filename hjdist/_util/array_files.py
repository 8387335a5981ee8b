"""Write arrays to a .npz or .mat file, whole or not at all."""

import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from hjdist._util.arrays import Array, Pieces
from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file
from hjdist._util.outputs import check_replaceable

if TYPE_CHECKING:
    import h5py

GIB = 2**30
MAT_VERSIONS = ("5", "7", "7.3")
_MAT5_VARIABLE_BYTES = 2 * GIB - 1024  # leaves room for the variable's own header
_MAT5_BYTES_PER_CELL = 64
_USER_BLOCK_BYTES = 512
_MAT_TEXT_BYTES = 116  # what follows in the header is binary
_MAT73_HEADER = b"MATLAB 7.3 MAT-file, Created by: hjdist, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
_MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def check_output(path: Path) -> None:
    """Refuse a path that write_arrays would refuse, before any work is spent on its contents."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise HjdistError(f"cannot tell which format to give {path}. End its name in .npz or .mat.")
    check_replaceable(path, _is_marked)


def write_arrays(path: Path, arrays: Mapping[str, Array | Pieces], *, mat_version: str = "7") -> None:
    """Write the arrays in the format that the path's suffix names.

    In a .mat file a vector becomes a column, and an array of strings a cell array.
    """
    check_output(path)
    if mat_version not in MAT_VERSIONS:
        raise HjdistError(f"there is no .mat version '{mat_version}'. Choose one of {', '.join(MAT_VERSIONS)}.")
    is_mat = path.suffix.lower() == ".mat"
    plain: dict[str, Any] = {
        name: array if isinstance(array, Pieces) and not is_mat else _plain(name, array)
        for name, array in arrays.items()
    }
    for name, array in plain.items() if is_mat else ():
        _check_fits_matlab(name, array, mat_version)
    with atomic_file(path) as file:
        if not is_mat:
            _write_npz(file, plain)
        elif mat_version == "7.3":
            _write_mat73(file, plain)
        else:
            _write_mat5(file, plain, compress=mat_version == "7")
        size = file.seek(0, os.SEEK_END)
        file.seek((_MAT_TEXT_BYTES if is_mat else size) - len(_mark(0)))
        file.write(_mark(size))


def _mark(size: int) -> bytes:
    """What shows that a file is ours: a zip file's comment, or the end of the text in a .mat file's header.

    It holds the file's size, which changes when MATLAB or NumPy adds a variable.
    """
    return f" Written by hjdist, {size:13} bytes".encode()


def _is_marked(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek((_MAT_TEXT_BYTES if path.suffix.lower() == ".mat" else size) - len(_mark(0)))
        return file.read(len(_mark(0))) == _mark(size)
    return False


def _plain(name: str, values: Array | Pieces) -> Array:
    """Return the values as numbers or fixed-width text, neither of which needs pickling."""
    array = np.asarray(values)
    if array.dtype.kind in "biufcU":
        return array
    if not all(isinstance(item, str | bytes) for item in array.flat):
        raise HjdistError(f"cannot write {name}: it must hold only numbers or only text.")
    return np.array(array.tolist(), dtype=str).reshape(array.shape)


def _check_fits_matlab(name: str, array: Array, version: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise HjdistError(f"MATLAB cannot have a variable called '{name}'. Write a .npz file instead.")
    size = array.size * (_MAT5_BYTES_PER_CELL + array.itemsize // 2) if array.dtype.kind == "U" else array.nbytes
    if version != "7.3" and size > _MAT5_VARIABLE_BYTES:
        raise HjdistError(
            f"{name} takes {size / GIB:.1f} GiB, and a version {version} .mat file holds at most 2 GiB in a variable. "
            "Use --mat-version 7.3, or write a .npz file."
        )


def _write_npz(file: BinaryIO, arrays: Mapping[str, Array | Pieces]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = _mark(0)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Pieces):
                    array.write_npy(member)
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def _write_mat5(file: BinaryIO, arrays: Mapping[str, Array], *, compress: bool) -> None:
    from scipy.io import savemat

    variables = {
        name: array.astype(object) if array.dtype.kind == "U" and array.ndim else array
        for name, array in arrays.items()
    }
    savemat(file, variables, do_compression=compress, oned_as="column")


def _write_mat73(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    import h5py

    with h5py.File(file, "w", userblock_size=_USER_BLOCK_BYTES) as root:
        for name, array in arrays.items():
            if array.dtype.kind != "U":
                _write_numbers(root, name, array)
            elif array.ndim:
                _write_cells(root, name, array)
            else:
                _write_text(root, name, array.item())
    file.seek(0)
    file.write(_MAT73_HEADER)


def _write_numbers(group: "h5py.Group", name: str, array: Array) -> None:
    part = array.real.dtype
    dataset = _write_dataset(group, name, array, _MATLAB_CLASSES.get(part.name, part.name))
    if part.kind == "b":
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)


def _write_text(group: "h5py.Group", name: str, text: str) -> "h5py.Dataset":
    codes = np.frombuffer(text.encode("utf-16-le"), "<u2")
    dataset = _write_dataset(group, name, codes.reshape(1 if text else 0, len(codes)), "char")
    dataset.attrs["MATLAB_int_decode"] = np.int32(2)
    return dataset


def _write_cells(root: "h5py.Group", name: str, strings: Array) -> None:
    import h5py

    # Equal strings share one dataset: a status column has many rows and few values.
    texts, positions = np.unique(strings, return_inverse=True)
    store = root.require_group("#refs#")
    references = [_write_text(store, f"{name}_{number}", text).ref for number, text in enumerate(texts)]
    _write_dataset(root, name, np.array(references, h5py.ref_dtype)[positions].reshape(strings.shape), "cell")


def _write_dataset(group: "h5py.Group", name: str, array: Array, matlab_class: str) -> "h5py.Dataset":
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
