"""One variable as a single array, and the way its owner would write its shape and indices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hjdist._util.arrays import Array


@dataclass(frozen=True, eq=False)
class Stored:
    """`values` has the axes of any cell or struct arrays first, and then those of the arrays inside them."""

    name: str
    values: Array
    matlab: bool
    cell_axes: int
    pattern: str  # an entry as its owner writes it, with %d for each index: trial(%d,%d).hk(%d,%d)
    stated_axes: tuple[str, ...] | None = None  # what its owner says of this one array
    by_helper: bool = False  # the first cell axis is the helpers, who had a variable each
    from_parts: bool = False  # it was saved as real and imaginary parts
    may_repeat: bool = False  # it may lack the draws, and is then the same for all

    @cached_property
    def long_shape(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return without_ones(self.values.shape)

    @cached_property
    def long_cell_axes(self) -> int:
        return len(without_ones(self.values.shape[: self.cell_axes]))

    def describe(self) -> str:
        inner = shape_text(self.values.shape[self.cell_axes :])
        if not self.cell_axes:
            return f"{self.name} is {inner}"
        return f"{self.name} is {shape_text(self.long_shape[: self.long_cell_axes] or (1,))} cells of {inner}"

    def first(self, wrong: Array) -> str:
        """The first entry where `wrong` holds, with its value."""
        index = np.unravel_index(wrong.argmax(), wrong.shape)
        value = self.values[index]
        shown = "NaN" if np.isnan(value) else "Inf" if np.isinf(value) else f"{value:g}"
        counting = "MATLAB's index, from 1" if self.matlab else "Python's index, from 0"
        entry = self.pattern % tuple(position + self.matlab for position in index)
        return f"{entry} is {shown}" + (f" ({counting})" if index else "")


def without_ones(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "a scalar"
