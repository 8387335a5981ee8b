"""Writing arrays to a .npz or .mat file, whole or not at all."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hjdist._util.arrays import Array, Pieces
from hjdist._util.errors import HjdistError
from hjdist._util.files import atomic_file

GIB = 2**30
MAT_VERSIONS = ("5", "7", "7.3")
_MAT5_VARIABLE_BYTES = 2 * GIB - 1024  # leaves room for the variable's own header
_MAT5_BYTES_PER_CELL = 64


def check_output(path: Path) -> None:
    """Refuse a path that write_arrays would refuse, before any work is spent on its contents."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise HjdistError(f"cannot tell which format to give {path}. End its name in .npz or .mat.")
    if path.is_dir():
        raise HjdistError(f"cannot write {path}: it is a directory. Give the name of a file.")


def write_arrays(path: Path, arrays: Mapping[str, Array | Pieces], *, mat_version: str = "7") -> None:
    """Write in the format of the suffix.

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
            from hjdist._util.mat73_writer import write_mat73

            write_mat73(file, plain)
        else:
            _write_mat5(file, plain, compress=mat_version == "7")


def _plain(name: str, values: Array | Pieces) -> Array:
    """Numbers or fixed-width text, neither of which needs pickling."""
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
