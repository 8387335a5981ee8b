"""The array type, and a large array that is made piece by piece."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def held(values: Array, length: int) -> Array:
    """Lengthen a list by repeating its last value."""
    return np.pad(values, (0, length - len(values)), "edge")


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
