"""Read the variables of a MATLAB v5, v6 or v7 file.

SciPy decodes them, but one at a time: it fails on a whole file for one unrelated table or object, and it crashes on
some damage, which is looked for first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, loadmat

from hjdist._relay.files.variables import Cells, Node, Numbers, Struct, Text, Unusable, check_loaded

_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC = range(6, 16)
_OBJECT, _SPARSE, _OPAQUE = 3, 5, 17
_DATA_KINDS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 128
_PEEK_BYTES = 4096
_NOT_PLAIN = "a sparse matrix, an object or a function"


class _Element(NamedTuple):
    kind: int
    content: memoryview


class _Header(NamedTuple):
    name: str
    matlab_class: int
    shape: tuple[int, ...]
    is_complex: bool


def _elements(data: memoryview, endian: str) -> Iterator[_Element]:
    start = 0
    while start < len(data):
        kind, length = struct.unpack_from(f"{endian}II", data, start)
        if short_length := kind >> 16:  # up to four bytes are packed into the tag
            yield _Element(kind & 0xFFFF, data[start + 4 : start + 4 + short_length])
            length = 0
        elif start + _TAG_BYTES + length > len(data):
            raise ValueError("an element is longer than its variable")
        else:
            yield _Element(kind, data[start + _TAG_BYTES : start + _TAG_BYTES + length])
        start += _TAG_BYTES + length + -length % 8


def _read_header(parts: Iterator[_Element], endian: str) -> _Header:
    """Consume an array's first elements: its flags, its dimensions and its name."""
    flags, _ = struct.unpack(f"{endian}II", next(parts).content)
    sizes = b"" if flags & 0xFF == _OPAQUE else bytes(next(parts).content)
    shape = struct.unpack(f"{endian}{len(sizes) // 4}I", sizes)
    return _Header(bytes(next(parts).content).decode("latin1"), flags & 0xFF, shape, bool(flags & _COMPLEX_FLAG))


def _check_array(data: memoryview, endian: str) -> None:
    """Refuse the damage on which SciPy's reader crashes or hangs: it trusts type codes and counts."""
    if not data:
        return
    parts = _elements(data, endian)
    header = _read_header(parts, endian)
    rest = list(parts)
    if header.matlab_class in (*_NUMERIC, _CHAR, _SPARSE):
        expected = 1 + header.is_complex + 2 * (header.matlab_class == _SPARSE)
        if len(rest) != expected or any(part.kind not in _DATA_KINDS for part in rest):
            raise ValueError("an array's data is missing or of an unknown type")
    if header.matlab_class in (_CELL, _STRUCT, _OBJECT, _CHAR) and math.prod(header.shape) > len(data):
        raise ValueError("an array has more entries than bytes")
    for part in rest:
        if part.kind == _MATRIX:
            _check_array(part.content, endian)


def open_mat5(file: BinaryIO) -> Struct:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    file_header = file.read(_HEADER_BYTES)
    endian = "<" if file_header.endswith(b"IM") else ">"
    variables: dict[str, Callable[[], Node]] = {}
    start = _HEADER_BYTES
    while start < size:
        file.seek(start)
        kind, length = struct.unpack(f"{endian}II", file.read(_TAG_BYTES))
        end = start + _TAG_BYTES + length
        if end > size or kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"the variable at byte {start} is incomplete")
        head = file.read(min(length, _PEEK_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _PEEK_BYTES)
            length = struct.unpack_from(f"{endian}4xI", head)[0]
            head = head[_TAG_BYTES:]
        if head:
            header = _read_header(_elements(memoryview(head), endian), endian)
            decode = partial(_decode, file, file_header, endian, start, header.name, length)
            variables[header.name] = cache(partial(_variable, header, decode))
        start = end
    variables.pop("", None)  # MATLAB's own store for objects
    return Struct(variables)


def _decode(file: BinaryIO, file_header: bytes, endian: str, start: int, name: str, decompressed_bytes: int) -> Any:
    check_loaded(decompressed_bytes, name)
    file.seek(start)
    tag = file.read(_TAG_BYTES)
    kind, length = struct.unpack(f"{endian}II", tag)
    data = file.read(length)
    if kind == _COMPRESSED:
        # Inflating here tests the checksum before SciPy parses anything.
        inflater = zlib.decompressobj()
        tag = b""
        data = inflater.decompress(data, decompressed_bytes + _PEEK_BYTES)
        if not inflater.eof:
            raise ValueError("its compressed data has the wrong length")
    else:
        _check_array(memoryview(data), endian)
    with warnings.catch_warnings(action="ignore"):
        value = loadmat(io.BytesIO(file_header + tag + data))[name]
    if isinstance(value, str):  # SciPy's way to report a variable that it could not read
        raise ValueError(value)
    return value


def _variable(header: _Header, decode: Callable[[], Any]) -> Node:
    if header.matlab_class in _NUMERIC:
        return Numbers(header.shape, decode)
    if header.matlab_class == _CHAR:
        return Text(lambda: ",".join(decode()))
    return _node(decode()) if header.matlab_class in (_CELL, _STRUCT) else Unusable(_NOT_PLAIN)


def _node(value: Any) -> Node:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        return Unusable(_NOT_PLAIN)
    if value.dtype.names:
        if value.size == 1:
            return _struct(value.flat[0])
        return Cells(value.shape, lambda index: _struct(value[index]), "()")
    if value.dtype.hasobject:
        return Cells(value.shape, lambda index: _node(value[index]))
    if value.dtype.kind == "U":
        return Text(lambda: ",".join(value.ravel()))
    return Numbers(value.shape, lambda: value)


def _struct(record: Any) -> Struct:
    return Struct({name: partial(_node, record[name]) for name in record.dtype.names})
