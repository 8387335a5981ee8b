"""Writing arrays to a file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hjdist._atomic import atomic_file
from hjdist._errors import HjdistError
from hjdist._model.arrays import Array
from hjdist._model.channels import Channels


def check_output(path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise HjdistError(f"cannot tell which format to give {path}. End its name in .npz.")


def write_arrays(path: Path, arrays: Mapping[str, Array], *, mat_version: str = "7") -> None:
    check_output(path)
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_channels(path: Path, channels: Channels, *, mat_version: str = "7") -> None:
    write_arrays(path, channels.arrays(), mat_version=mat_version)
