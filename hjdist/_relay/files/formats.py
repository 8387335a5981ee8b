"""Open a .npz or .mat file, whose format is told by its first bytes and not by its suffix."""

import math
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from io import BufferedReader
from pathlib import Path
from zipfile import ZipFile

from numpy.lib import format as npy

from hjdist._relay.files.variables import (
    MAX_FILE_BYTES,
    ArrayFile,
    Node,
    Numbers,
    Struct,
    Text,
    Unusable,
    damage_reported,
)
from hjdist._util.array_files import GIB
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_ZIP = b"PK"
_MAT5 = (b"\x00\x01IM", b"\x01\x00MI")
_MAT73 = (b"\x00\x02IM", b"\x02\x00MI")
_LOOKALIKES = {
    b"\x93NUMPY": "a single .npy array",
    b"\x89HDF": "plain HDF5",
    b"# Created by Octave": "Octave's text format",
    b"\x80": "a Python pickle, which is never loaded",
    b"version https://git-lfs": "a Git LFS pointer, whose data `git lfs pull` fetches",
    b"MATLAB": "cut short inside its header",
}
_LONGEST_TEXT_BYTES = 2**16
_HOW_TO_SAVE = "Save the arrays with numpy.savez, or with save -v7 in MATLAB or Octave."


@contextmanager
def open_array_file(path: Path) -> Iterator[ArrayFile]:
    """Yield the file's variables. Every HjdistError raised while it is open gets the path in front."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(_open_regular_file(path))
            head = file.read(128)
            with damage_reported("the file"):
                root = stack.enter_context(_open_format(path, file, head))
            yield ArrayFile(root, matlab=not head.startswith(_ZIP))
    except HjdistError as error:
        raise HjdistError(f"{path}: {error}") from error


def _open_regular_file(path: Path) -> BufferedReader:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise HjdistError(f"this is {kind}. Give the path of a .npz or .mat file.")
        if status.st_size == 0:
            raise HjdistError("the file is empty. Save or copy it again.")
        if status.st_size > MAX_FILE_BYTES:
            raise HjdistError(
                f"the file takes {status.st_size / GIB:,.1f} GiB, and the limit is {MAX_FILE_BYTES // GIB} GiB. "
                "Save only the arrays that are needed, or split the draws over several files."
            )
        return path.open("rb")
    except OSError as error:
        raise HjdistError(f"cannot open it: {error.strerror}. Check the path and its permissions.") from error


def _open_format(path: Path, file: BufferedReader, head: bytes) -> AbstractContextManager[Struct]:
    if head.startswith(_ZIP):
        return _open_npz(file)
    # SciPy and h5py each take longer to import than a .npz takes to read.
    if head[124:] in _MAT5:
        from hjdist._relay.files.mat5 import open_mat5

        return nullcontext(open_mat5(file))
    if head[124:] in _MAT73:
        from hjdist._relay.files.mat73 import open_mat73

        return open_mat73(path)
    found = next((f": it is {kind}" for start, kind in _LOOKALIKES.items() if head.startswith(start)), "")
    raise HjdistError(f"this is not a .npz or a .mat (v5 to v7.3) file{found}. {_HOW_TO_SAVE}")


@contextmanager
def _open_npz(file: BufferedReader) -> Iterator[Struct]:
    with ZipFile(file) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        yield Struct({name: partial(_npz_member, archive, name) for name in names})


def _npz_member(archive: ZipFile, name: str) -> Node:
    """Describe an array by its header alone, so that its size is checked before it is decompressed."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        data_bytes = member.file_size - stream.tell()

    def load() -> Array:
        # NumPy would stop where the header says, and the checksum is tested only at the member's end.
        if math.prod(shape) * dtype.itemsize != data_bytes:
            raise ValueError(f"{member.filename} is not as long as its header says")
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    if dtype.hasobject:
        return Unusable("pickled Python objects, which are never loaded because they can run code")
    if dtype.kind in "iufc":
        return Numbers(shape, load)
    if dtype.kind in "US" and data_bytes <= _LONGEST_TEXT_BYTES:
        return Text(lambda: ",".join(load().astype(str).ravel()))
    return Unusable(f"an array of type {dtype}")
