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

from hjdist._radio.files.formats.limits import check_loaded
from hjdist._radio.files.formats.mat5_elements import (
    CELL,
    CHAR,
    COMPRESSED,
    MATRIX,
    NUMERIC,
    STRUCT,
    TAG_BYTES,
    Heading,
    check_array,
    elements,
    read_heading,
)
from hjdist._radio.files.formats.nodes import Cells, Node, Numbers, Struct, Text, Unusable

_HEADER_BYTES = 128
_PEEK_BYTES = 4096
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
        kind, length = struct.unpack(f"{endian}II", file.read(TAG_BYTES))
        end = start + TAG_BYTES + length
        if end > size or kind not in (MATRIX, COMPRESSED):
            raise ValueError(f"the variable at byte {start} is incomplete")
        head = file.read(min(length, _PEEK_BYTES))
        if kind == COMPRESSED:
            head = zlib.decompressobj().decompress(head, _PEEK_BYTES)
            length, head = struct.unpack_from(f"{endian}4xI", head)[0], head[TAG_BYTES:]
        if head:
            heading = read_heading(elements(memoryview(head), endian), endian)
            decode = partial(_decode, file, header, endian, start, heading.name, length)
            variables[heading.name] = cache(partial(_variable, heading, decode))
        start = end
    variables.pop("", None)  # MATLAB's own store for objects
    return Struct(variables)


def _decode(file: BinaryIO, header: bytes, endian: str, start: int, name: str, decompressed_bytes: int) -> Any:
    check_loaded(decompressed_bytes, name)
    file.seek(start)
    tag = file.read(TAG_BYTES)
    kind, length = struct.unpack(f"{endian}II", tag)
    data = file.read(length)
    if kind == COMPRESSED:
        # Inflating here tests the checksum before SciPy parses anything.
        inflater = zlib.decompressobj()
        tag, data = b"", inflater.decompress(data, decompressed_bytes + _PEEK_BYTES)
        if not inflater.eof:
            raise ValueError("its compressed data has the wrong length")
    else:
        check_array(memoryview(data), endian)
    with warnings.catch_warnings(action="ignore"):
        value = loadmat(io.BytesIO(header + tag + data))[name]
    if isinstance(value, str):  # SciPy's way to report a variable that it could not read
        raise ValueError(value)
    return value


def _variable(heading: Heading, decode: Callable[[], Any]) -> Node:
    if heading.matlab_class in NUMERIC:
        return Numbers(heading.shape, decode)
    if heading.matlab_class == CHAR:
        return Text(lambda: ",".join(decode()))
    return _node(decode()) if heading.matlab_class in (CELL, STRUCT) else Unusable(_NOT_PLAIN)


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
