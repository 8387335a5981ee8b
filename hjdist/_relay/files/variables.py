"""List, load and slice the variables of a .npz or .mat file, through its structs and cell arrays.

Nothing large is read until it is asked for, and a file is refused once it passes the limits here.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hjdist._util.array_files import GIB
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

MAX_FILE_BYTES = 64 * GIB
MAX_LOADED_BYTES = 8 * GIB
MAX_CELLS = 4_000_000
MAX_NESTING = 8
# Whatever its type in the file, a number may end up as a complex double.
BYTES_PER_NUMBER = 16
_MAX_LISTED = 10_000
_NAMES_SHOWN = 20
_SLICE = re.compile(r"([^(\[{]+?)\s*(\(.*\)|\[.*\]|\{.*\})")


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of a file as one array: the axes of any cell or struct arrays, and then those of the arrays inside."""

    name: str
    values: Array
    matlab: bool
    cell_axes: int
    pattern: str  # an entry as its owner writes it, with %d for each index: trial(%d,%d).hk(%d,%d)
    by_helper: bool = False  # the first cell axis is the helpers, who had a variable each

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

    def describe_first(self, wrong: Array) -> str:
        """Name the first entry where `wrong` holds, with its value."""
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


def parent(name: str) -> str:
    """Return the name of the struct that holds a variable, with its dot."""
    return name[: name.rfind(".") + 1]


def check_loaded(size: int, name: str) -> None:
    if size > MAX_LOADED_BYTES:
        raise HjdistError(
            f"{name} would bring the decompressed data to {size / GIB:,.1f} GiB, and the limit is "
            f"{MAX_LOADED_BYTES // GIB} GiB. Split the draws over several files."
        )


@dataclass(frozen=True)
class Numbers:
    shape: tuple[int, ...]
    load: Callable[[], Array]


@dataclass(frozen=True)
class Text:
    load: Callable[[], str]


@dataclass(frozen=True)
class Struct:
    """A MATLAB struct, or the file itself."""

    fields: Mapping[str, Callable[[], "Node"]]


@dataclass(frozen=True)
class Cells:
    """A cell array, or with round brackets an array of structs."""

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]
    brackets: str = "{}"


@dataclass(frozen=True)
class Unusable:
    """A variable of any other kind, which is an error only where a link or a design is expected."""

    description: str


Node = Numbers | Text | Struct | Cells | Unusable


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    try:
        yield
    except HjdistError:
        raise
    except MemoryError as error:
        raise HjdistError(f"{what} does not fit in memory. Split the draws over several files.") from error
    except Exception as error:  # zipfile, zlib, SciPy and h5py raise a dozen types between them
        raise HjdistError(
            f"cannot read {what}, which is truncated or damaged ({error}). Save or copy the file again."
        ) from error


class ArrayFile:
    """The variables of an open file. A struct's field has a dotted name, such as data.Hb."""

    def __init__(self, root: Struct, *, matlab: bool) -> None:
        self.matlab = matlab
        self._root = root
        self._loaded_bytes = 0
        self._unreadable: dict[str, str] = {}  # the cause, for each variable that `names` could not look into

    @cached_property
    def names(self) -> list[str]:
        """The name of every variable, and of every field of the structs that can be read."""
        names = list(self._root.fields)
        level = list(self._root.fields.items()) if self.matlab else []
        for _ in range(MAX_NESTING):
            parents = level
            level = []
            for name, load in parents:
                # An unrelated variable that cannot be read is no reason to stop.
                try:
                    node = load()
                    if isinstance(node, Cells) and 0 not in node.shape:
                        node = node.item((0,) * len(node.shape))
                    if isinstance(node, Struct) and len(names) + len(level) < _MAX_LISTED:
                        level += [(f"{name}.{field}", inner) for field, inner in node.fields.items()]
                except Exception as error:
                    self._unreadable[name] = str(error).rstrip(".") or type(error).__name__
            names += [name for name, _ in level]
        return names

    def listing(self) -> str:
        """Return a sentence that lists the variables: the arrays first, from the largest, with their shapes."""
        names = self.names
        shapes = {name: self.shapes(name) for name in names}
        by_size = sorted(names, key=lambda name: -math.prod(map(math.prod, shapes[name] or [(0,)])))
        shown = [
            f"{name} ({' cells of '.join(map(shape_text, shapes[name]))})" if shapes[name] else name
            for name in by_size[:_NAMES_SHOWN]
        ]
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        return f"The file holds {', '.join(shown) or 'no variables'}{more}."

    def check_readable(self, wanted: str, within: str | None = None) -> None:
        """Where something was not found, blame a variable that could not be read and may hold it."""
        for name, cause in self._unreadable.items():
            if within is None or f"{within}.".startswith(f"{name}."):
                raise HjdistError(
                    f"cannot read {name} ({cause}), which may hold {wanted}. One field that is a table or another "
                    "object can spoil a whole struct: save the arrays as variables of their own, or with save -v7.3."
                )

    def shapes(self, name: str) -> list[tuple[int, ...]]:
        """Return the shapes of the cells around an array of numbers, and then its own, or none for anything else."""
        node: Node = self._root
        shapes: list[tuple[int, ...]] = []
        try:
            for field in self._fields(name):
                node = node.fields[field]() if isinstance(node, Struct) else Unusable("")
                while isinstance(node, Cells) and len(shapes) < MAX_NESTING:
                    shapes.append(node.shape)
                    node = node.item((0,) * len(node.shape))
        except Exception:  # it is listed by its name alone
            return []
        return [*shapes, node.shape] if isinstance(node, Numbers) else []

    def text(self, name: str) -> str | None:
        """Return a top-level variable's text, or None where there is no such variable."""
        if name not in self._root.fields:
            return None
        with damage_reported(name):
            node = self._root.fields[name]()
            if not isinstance(node, Text):
                raise HjdistError(f"{name} must be plain text. In MATLAB, write it in single quotes.")
            return node.load()

    def scalar(self, name: str) -> complex | None:
        """Return a variable's value where it is a single number."""
        with damage_reported(name):
            node: Node = self._root
            for field in self._fields(name):
                if not isinstance(node, Struct) or field not in node.fields:
                    return None
                node = node.fields[field]()
            return node.load().item() if isinstance(node, Numbers) and math.prod(node.shape) == 1 else None

    def load(self, name: str) -> Variable:
        with damage_reported(name):
            return dataclasses.replace(self._gather(self._root, self._fields(name), "", "", 0), name=name)

    def _fields(self, name: str) -> list[str]:
        return name.split(".") if self.matlab else [name]

    def _gather(self, node: Node, fields: Sequence[str], label: str, pattern: str, depth: int) -> Variable:
        """Follow `fields` down from a node. `label` is the way so far, and `pattern` the same with its indices open."""
        if isinstance(node, Cells):
            return self._stack(node, fields, label, pattern, depth)
        if fields:
            if not isinstance(node, Struct) or fields[0] not in node.fields:
                raise HjdistError(f"{label} has no field {fields[0]}. Give every element the same fields.")
            step = f".{fields[0]}" if label else fields[0]
            inner = node.fields[fields[0]]()
            return self._gather(inner, fields[1:], label + step, pattern + step.replace("%", "%%"), depth)
        if not isinstance(node, Numbers):
            kind = node.description if isinstance(node, Unusable) else "text" if isinstance(node, Text) else "a struct"
            raise HjdistError(f"{label} is {kind}. Save it as a full array of numbers.")
        self._loaded_bytes += math.prod(node.shape) * BYTES_PER_NUMBER
        check_loaded(self._loaded_bytes, label)
        values = node.load()
        return Variable(label, values, self.matlab, 0, pattern + _slots(values.ndim, "()" if self.matlab else "[]"))

    def _stack(self, cells: Cells, fields: Sequence[str], label: str, pattern: str, depth: int) -> Variable:
        count = math.prod(cells.shape)
        if count > MAX_CELLS or depth >= MAX_NESTING:
            raise HjdistError(
                f"{label} is beyond the limit of {MAX_CELLS:,} cells or {MAX_NESTING} levels. Save it as one array."
            )
        if not count:
            return Variable(label, np.zeros((0, 0)), self.matlab, 0, pattern + _slots(2, "()"))
        # MATLAB users index a row or a column of cells with one number.
        shape = cells.shape if len(without_ones(cells.shape)) > 1 else (count,)
        slots = _slots(len(shape), cells.brackets)
        labels = (label + slots % tuple(position + 1 for position in index) for index in np.ndindex(shape))
        items = (
            self._gather(cells.item(index), fields, own, pattern + slots, depth + 1)
            for index, own in zip(np.ndindex(cells.shape), labels, strict=True)
        )
        first = next(items)
        inner = first.values.shape
        check_loaded(self._loaded_bytes + (count - 1) * first.values.size * BYTES_PER_NUMBER, label)
        arrays = [first.values]
        for item in items:
            alike = item.values.shape == inner or _same_vector(item.values.shape, inner)
            if not alike or item.cell_axes != first.cell_axes:
                raise HjdistError(
                    f"{item.describe()}, but {first.describe()} (MATLAB's index, from 1). Give them all the same size."
                )
            arrays.append(item.values.reshape(inner))
        values = np.array(arrays).reshape(shape + inner)
        return Variable(label, values, self.matlab, len(shape) + first.cell_axes, first.pattern)


def _slots(count: int, brackets: str) -> str:
    return brackets[0] + ",".join(["%d"] * count) + brackets[1] if count else ""


def _same_vector(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return without_ones(one) == without_ones(other) and len(without_ones(one)) <= 1


def split_slice(text: str) -> tuple[str, str]:
    """Split H(2,:) into the name and the subscripts with their brackets, which may be absent."""
    found = _SLICE.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def take_slice(array: Variable, subscripts: str) -> Variable:
    """Index a variable: as MATLAB does with round or curly brackets, and as Python does with square ones."""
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


def stack_helpers(arrays: Sequence[Variable]) -> Variable:
    """Stack the helpers' own variables, as if they were the cells of one."""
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


def has_parts(array: Variable) -> bool:
    """Say whether a variable's last axis could hold real and imaginary parts."""
    return array.values.dtype.kind != "c" and array.values.shape[array.cell_axes :][-1:] == (2,)


def join_parts(array: Variable) -> Variable:
    """Return the complex variable whose real and imaginary parts are on this one's last axis."""
    if not has_parts(array):
        kind = "complex already" if array.values.dtype.kind == "c" else "without a last axis of length 2"
        raise HjdistError(f"channel_axes says 'complex', but {array.describe()}, {kind}. Leave that word out for it.")
    values = np.asarray(array.values[..., 0] + 1j * array.values[..., 1].astype(float))
    return dataclasses.replace(array, values=values, pattern=_pattern(array.name, values, array))


def _pattern(name: str, values: Any, like: Variable, before: str = "") -> str:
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
