"""This module opens a file by what it holds, not by its suffix."""

import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from io import BufferedReader
from pathlib import Path

from hjdist._relay.files.formats.contents import MAX_FILE_BYTES, Contents, Struct, damage_reported
from hjdist._relay.files.formats.npz import open_npz
from hjdist._util.array_files import GIB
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
_HOW_TO_SAVE = "Save the arrays with numpy.savez, or with save -v7 in MATLAB or Octave."


@contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """Yield the file's variables. Every HjdistError raised while it is open gets the path in front."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(_open_regular_file(path))
            head = file.read(128)
            with damage_reported("the file"):
                root = stack.enter_context(_open_format(path, file, head))
            yield Contents(root, matlab=not head.startswith(_ZIP))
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
        return open_npz(file)
    # SciPy and h5py each take longer to import than a .npz takes to read.
    if head[124:] in _MAT5:
        from hjdist._relay.files.formats.mat5 import open_mat5

        return nullcontext(open_mat5(file))
    if head[124:] in _MAT73:
        from hjdist._relay.files.formats.mat73 import open_mat73

        return open_mat73(path)
    found = next((f": it is {kind}" for start, kind in _LOOKALIKES.items() if head.startswith(start)), "")
    raise HjdistError(f"this is not a .npz or a .mat (v5 to v7.3) file{found}. {_HOW_TO_SAVE}")
