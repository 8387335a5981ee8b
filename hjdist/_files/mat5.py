"""The variables of a MATLAB v5, v6 or v7 file.

SciPy decodes one variable at a time, so that it never meets the unrelated ones that it cannot parse.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, BinaryIO

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, loadmat

from hjdist._files.limits import check_loaded
from hjdist._files.nodes import Cells, Node, Numbers, Struct, Text, Unusable

_HEADER_BYTES = 128
_TAG_BYTES = 8
_PEEK_BYTES = 4096
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC = range(6, 16)
_OPAQUE = 17
_NOT_PLAIN = "a sparse matrix, an object or a function"


def open_mat5(file: BinaryIO) -> Struct:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    endian = "<" if header.endswith(b"IM") else ">"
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
            length, head = struct.unpack_from(f"{endian}4xI", head)[0], head[_TAG_BYTES:]
        name, matlab_class, shape = _describe(head, endian)
        if name:
            decode = partial(_decode, file, header, range(start, end), name, length)
            variables[name] = cache(partial(_variable, matlab_class, shape, decode))
        start = end
    return Struct(variables)


def _describe(head: bytes, endian: str) -> tuple[str, int, tuple[int, ...]]:
    """A variable's name, class and shape, from its first elements."""
    if not head:
        return "", 0, ()
    flags, rest = _element(head, endian)
    matlab_class = struct.unpack_from(f"{endian}I", flags)[0] & 0xFF
    sizes, rest = (b"", rest) if matlab_class == _OPAQUE else _element(rest, endian)
    shape = tuple(np.frombuffer(sizes, f"{endian}u4").tolist())
    return _element(rest, endian)[0].decode("latin1"), matlab_class, shape


def _element(data: bytes, endian: str) -> tuple[bytes, bytes]:
    """The first element's content, and what follows it."""
    kind, length = struct.unpack_from(f"{endian}II", data)
    if short_length := kind >> 16:
        return data[4 : 4 + short_length], data[_TAG_BYTES:]
    return data[_TAG_BYTES : _TAG_BYTES + length], data[_TAG_BYTES + length + -length % 8 :]


def _decode(file: BinaryIO, header: bytes, span: range, name: str, decompressed_bytes: int) -> Any:
    check_loaded(decompressed_bytes, name)
    file.seek(span.start)
    with warnings.catch_warnings(action="ignore"):
        value = loadmat(io.BytesIO(header + file.read(len(span))))[name]
    if isinstance(value, str):  # SciPy's way to report a variable that it could not read
        raise ValueError(value)
    return value


def _variable(matlab_class: int, shape: tuple[int, ...], decode: Callable[[], Any]) -> Node:
    if matlab_class in _NUMERIC:
        return Numbers(shape, decode)
    if matlab_class == _CHAR:
        return Text(lambda: ",".join(decode()))
    return _node(decode()) if matlab_class in (_CELL, _STRUCT) else Unusable(_NOT_PLAIN)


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
