"""How much of a file is read before it is refused."""

from hjdist._base.array_files import GIB
from hjdist._base.errors import HjdistError

MAX_FILE_BYTES = 64 * GIB
MAX_LOADED_BYTES = 8 * GIB
MAX_CELLS = 4_000_000
MAX_NESTING = 8
# Whatever its type in the file, a number may end up as a complex double.
BYTES_PER_NUMBER = 16


def check_loaded(size: int, name: str) -> None:
    if size > MAX_LOADED_BYTES:
        raise HjdistError(
            f"{name} would bring the decompressed data to {size / GIB:,.1f} GiB, and the limit is "
            f"{MAX_LOADED_BYTES // GIB} GiB. Split the draws over several files."
        )
