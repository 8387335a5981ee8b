"""Reading a channel file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hjdist._model.channels import Channels


def read_channels(path: Path, *, axes: str | None = None, names: Sequence[str] = ()) -> Channels:
    with np.load(path, allow_pickle=False) as archive:
        return Channels(**archive)
