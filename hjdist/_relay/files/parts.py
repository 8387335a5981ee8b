"""Links that are not one whole variable: a slice, a variable for each helper, or real and imaginary parts."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hjdist._relay.files.formats.stored import Stored
from hjdist._util.errors import HjdistError

_SLICED = re.compile(r"([^(\[{]+?)\s*(\(.*\)|\[.*\]|\{.*\})")


def split_slice(text: str) -> tuple[str, str]:
    """A variable's name, and its subscripts with their brackets, if it has any."""
    found = _SLICED.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def sliced(array: Stored, subscripts: str) -> Stored:
    """Round and curly brackets count as MATLAB does, from 1 and with the end included. Square ones count as Python."""
    name, shape, in_python = array.name + subscripts, array.values.shape, subscripts[0] == "["
    words = [word.strip() for word in subscripts[1:-1].split(",")]
    if in_python and words.count("...") == 1:
        at = words.index("...")
        words[at : at + 1] = [":"] * (len(shape) - len(words) + 1)
    count = len(shape) if subscripts[0] != "{" and not array.cell_axes else array.cell_axes
    if subscripts[0] == "(" and not array.cell_axes:
        shape += (1,) * (len(words) - len(shape))  # MATLAB drops the last axes where they have length 1
        count = len(shape)
    if len(words) > count or (len(words) < count and not in_python):
        raise HjdistError(f"cannot take {name}: {array.describe()}. Give one subscript for each axis.")
    try:
        index = tuple(
            (_python_index if in_python else _matlab_index)(*pair) for pair in zip(words, shape, strict=False)
        )
        values = np.asarray(array.values.reshape(shape)[index])
    except (ValueError, IndexError):
        raise HjdistError(
            f"cannot take {name}: {array.describe()}. Each subscript is a number, : or a range, within the array. "
            "Round brackets count from 1, and square ones from 0."
        ) from None
    cell_axes = array.cell_axes - sum(isinstance(each, int) for each in index[: array.cell_axes])
    return dataclasses.replace(
        array, name=name, values=values, cell_axes=cell_axes, pattern=_pattern(name, values, array)
    )


def stacked(arrays: Sequence[Stored]) -> Stored:
    """One array for each helper, as if they were the cells of one."""
    first = arrays[0]
    for array in arrays:
        is_vector = len(first.long_shape) <= 1 and array.long_shape == first.long_shape
        if array.cell_axes != first.cell_axes or not (is_vector or array.values.shape == first.values.shape):
            raise HjdistError(f"{array.describe()}, but {first.describe()}. Give every helper's array the same size.")
    name = "{" + ",".join(array.name for array in arrays) + "}"
    return dataclasses.replace(
        first,
        name=name,
        values=np.array([array.values.reshape(first.values.shape) for array in arrays]),
        cell_axes=first.cell_axes + 1,
        pattern=_pattern(name, first.values, first, before="{%d}"),
        by_helper=True,
    )


def has_parts(array: Stored) -> bool:
    """Whether its last axis could hold real and imaginary parts."""
    return array.values.dtype.kind != "c" and array.values.shape[array.cell_axes :][-1:] == (2,)


def joined(array: Stored) -> Stored:
    """The complex array whose real and imaginary parts are on this one's last axis."""
    if not has_parts(array):
        kind = "complex already" if array.values.dtype.kind == "c" else "without a last axis of length 2"
        raise HjdistError(f"channel_axes says 'complex', but {array.describe()}, {kind}. Leave that word out for it.")
    values = np.asarray(array.values[..., 0] + 1j * array.values[..., 1].astype(float))
    return dataclasses.replace(array, values=values, pattern=_pattern(array.name, values, array), from_parts=True)


def _pattern(name: str, values: Any, like: Stored, before: str = "") -> str:
    slots = ",".join(["%d"] * values.ndim)
    return name.replace("%", "%%") + before + (f"({slots})" if like.matlab else f"[{slots}]")


def _python_index(word: str, size: int) -> int | slice:
    ends = word.split(":")
    if len(ends) > 3:
        raise ValueError(word)
    return int(word) if len(ends) == 1 else slice(*(int(end) if end.strip() else None for end in ends))


def _matlab_index(word: str, size: int) -> slice:
    numbers = [1, size] if word == ":" else [size if end.strip() == "end" else int(end) for end in word.split(":")]
    first, last, step = numbers[0], numbers[-1], numbers[1] if len(numbers) == 3 else 1
    if len(numbers) > 3 or step < 1 or not 1 <= first <= last <= size:
        raise ValueError(word)
    return slice(first - 1, last, step)
