"""The tagged elements that a MATLAB v5 variable is made of."""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

TAG_BYTES = 8
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, CHAR = 1, 2, 4
NUMERIC = range(6, 16)
_OBJECT, _SPARSE, _OPAQUE = 3, 5, 17
_DATA_KINDS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX_FLAG = 0x800


class Element(NamedTuple):
    kind: int
    content: memoryview


class Heading(NamedTuple):
    name: str
    matlab_class: int
    shape: tuple[int, ...]
    is_complex: bool


def elements(data: memoryview, endian: str) -> Iterator[Element]:
    start = 0
    while start < len(data):
        kind, length = struct.unpack_from(f"{endian}II", data, start)
        if short_length := kind >> 16:  # up to four bytes are packed into the tag
            yield Element(kind & 0xFFFF, data[start + 4 : start + 4 + short_length])
            length = 0
        elif start + TAG_BYTES + length > len(data):
            raise ValueError("an element is longer than its variable")
        else:
            yield Element(kind, data[start + TAG_BYTES : start + TAG_BYTES + length])
        start += TAG_BYTES + length + -length % 8


def read_heading(parts: Iterator[Element], endian: str) -> Heading:
    """Take the elements with which every array begins."""
    flags, _ = struct.unpack(f"{endian}II", next(parts).content)
    sizes = b"" if flags & 0xFF == _OPAQUE else bytes(next(parts).content)
    shape = struct.unpack(f"{endian}{len(sizes) // 4}I", sizes)
    return Heading(bytes(next(parts).content).decode("latin1"), flags & 0xFF, shape, bool(flags & _COMPLEX_FLAG))


def check_array(data: memoryview, endian: str) -> None:
    """Refuse the damage on which SciPy's reader crashes or hangs: it trusts type codes and counts."""
    if not data:
        return
    parts = elements(data, endian)
    heading = read_heading(parts, endian)
    rest = list(parts)
    if heading.matlab_class in (*NUMERIC, CHAR, _SPARSE):
        expected = 1 + heading.is_complex + 2 * (heading.matlab_class == _SPARSE)
        if len(rest) != expected or any(part.kind not in _DATA_KINDS for part in rest):
            raise ValueError("an array's data is missing or of an unknown type")
    if heading.matlab_class in (CELL, STRUCT, _OBJECT, CHAR) and math.prod(heading.shape) > len(data):
        raise ValueError("an array has more entries than bytes")
    for part in rest:
        if part.kind == MATRIX:
            check_array(part.content, endian)
