"""The array type, masked arrays, and a large array that is made piece by piece."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def held(values: Array, length: int) -> Array:
    """Lengthen a list by repeating its last value."""
    return np.pad(values, (0, length - len(values)), "edge")


def unmasked(value: Any) -> Any:
    """Put NaN in place of each masked entry, also within lists. NumPy's conversions would drop the mask."""
    masking = sys.modules.get("numpy.ma")  # it is slow to import, and without it nothing is masked
    if masking is None:
        return value
    if isinstance(value, masking.MaskedArray):
        is_masked = value.dtype.kind in "biufcO" and masking.is_masked(value)
        return np.where(value.mask, np.nan, value.data) if is_masked else value.data
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return unmasked(value.tolist())
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else unmasked(item) for item in value]
    return value


@dataclass(frozen=True)
class Pieces:
    """A complex array that is made a few rows at a time, so that writing it never holds all of it."""

    shape: tuple[int, ...]
    make: Callable[[], Iterator[Array]]  # yields consecutive slices of the first axis

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty(self.shape, complex)
        start = 0
        for piece in self.make():
            whole[start : start + len(piece)] = piece
            start += len(piece)
        return whole

    def write_npy(self, file: IO[bytes]) -> None:
        header = {"descr": np.dtype(complex).str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for piece in self.make():
            file.write(piece.reshape(-1).view(np.uint8).data)
