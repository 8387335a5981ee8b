"""This module reads the variables of a NumPy .npz archive."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedReader

import numpy as np
from numpy.lib import format as npy

from hjdist._relay.files.formats.contents import Node, Numbers, Struct, Text, Unusable
from hjdist._util.arrays import Array

_CHUNK_BYTES = 2**18
_LONGEST_TEXT_BYTES = 2**16
_LOCAL_HEADER = struct.Struct("<26xHH")


@contextmanager
def open_npz(file: BufferedReader) -> Iterator[Struct]:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        yield Struct({member.filename[:-4]: partial(_node, file, archive, member) for member in members})


def _node(file: BufferedReader, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Node:
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
        header_bytes = stream.tell()

    def load() -> Array:
        if header_bytes + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not as long as its header says")
        if member.compress_type != zipfile.ZIP_STORED:
            with archive.open(member) as stream:
                return npy.read_array(stream, allow_pickle=False)
        return _read_stored(file, member, header_bytes).view(dtype).reshape(shape, order="F" if fortran_order else "C")

    if dtype.hasobject:
        return Unusable("pickled Python objects, which are never loaded because they can run code")
    if dtype.kind in "iufc":
        return Numbers(shape, load)
    if dtype.kind in "US" and member.file_size <= _LONGEST_TEXT_BYTES:
        return Text(lambda: ",".join(load().astype(str).ravel()))
    return Unusable(f"an array of type {dtype}")


def _read_stored(file: BufferedReader, member: zipfile.ZipInfo, header_bytes: int) -> Array:
    """Return an uncompressed member's data, read straight into place, without the copies that np.load makes."""
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), 1)
    checksum = zlib.crc32(file.read(header_bytes))
    data = np.empty(member.file_size - header_bytes, np.uint8)
    for start in range(0, len(data), _CHUNK_BYTES):
        chunk = data[start : start + _CHUNK_BYTES].data
        if file.readinto(chunk) != len(chunk):
            raise EOFError(f"{member.filename} ends early")
        checksum = zlib.crc32(chunk, checksum)
    if checksum != member.CRC:
        raise ValueError(f"{member.filename} fails its checksum")
    return data
