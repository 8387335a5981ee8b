"""This module lists and loads the variables of an open file of any format, through its structs and cell arrays.

Nothing large is read until it is asked for, and a file is refused once it passes the limits here.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hjdist._relay.files.formats.stored import Stored, shape_text, without_ones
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
    """This is a struct, or the file itself."""

    fields: Mapping[str, Callable[[], "Node"]]


@dataclass(frozen=True)
class Cells:
    """This is a cell array, or with round brackets an array of structs."""

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]
    brackets: str = "{}"


@dataclass(frozen=True)
class Unusable:
    """This is anything else. It is an error only where a link or a design is expected."""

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


class Contents:
    """This holds the variables of one file. A struct's field has a dotted name, such as data.Hb."""

    def __init__(self, root: Struct, *, matlab: bool) -> None:
        self.matlab = matlab
        self.top_names = list(root.fields)
        self._root = root
        self._loaded_bytes = 0
        self._unreadable: dict[str, str] = {}  # the cause, for each variable that `all_names` could not look into

    def all_names(self) -> list[str]:
        """Return every variable, and every field of the structs that can be read."""
        names = list(self.top_names)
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

    def listing(self, names: Sequence[str]) -> str:
        """Return a sentence with these variables: the arrays first, from the largest, with their shapes."""
        shapes = {name: self._shapes(name) for name in names}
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

    def _shapes(self, name: str) -> list[tuple[int, ...]]:
        """Return those of the cells on the way to an array of numbers, and then its own. Empty for anything else."""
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

    def load(self, name: str) -> Stored:
        with damage_reported(name):
            return dataclasses.replace(self._gather(self._root, self._fields(name), "", "", 0), name=name)

    def _fields(self, name: str) -> list[str]:
        return name.split(".") if self.matlab else [name]

    def _gather(self, node: Node, fields: Sequence[str], label: str, pattern: str, depth: int) -> Stored:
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
        return Stored(label, values, self.matlab, 0, pattern + _slots(values.ndim, "()" if self.matlab else "[]"))

    def _stack(self, cells: Cells, fields: Sequence[str], label: str, pattern: str, depth: int) -> Stored:
        count = math.prod(cells.shape)
        if count > MAX_CELLS or depth >= MAX_NESTING:
            raise HjdistError(
                f"{label} is beyond the limit of {MAX_CELLS:,} cells or {MAX_NESTING} levels. Save it as one array."
            )
        if not count:
            return Stored(label, np.zeros((0, 0)), self.matlab, 0, pattern + _slots(2, "()"))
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
        return Stored(label, values, self.matlab, len(shape) + first.cell_axes, first.pattern)


def _slots(count: int, brackets: str) -> str:
    return brackets[0] + ",".join(["%d"] * count) + brackets[1] if count else ""


def _same_vector(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return without_ones(one) == without_ones(other) and len(without_ones(one)) <= 1
