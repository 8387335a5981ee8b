"""This module writes channels and designs, with the text variables in which a file states its own axes and settings."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._relay.files.readings import AXES
from hjdist._relay.system.channels import Channels
from hjdist._util.array_files import write_arrays
from hjdist._util.arrays import Array, Pieces

SETTINGS_VARIABLE = "hjdist_settings"  # it holds JSON
CHANNEL_AXES = "channel_axes"
DESIGN_AXES = "design_axes"
DRAWS_FIRST, DRAWS_LAST = "draws-first", "draws-last"


def marked(
    arrays: Mapping[str, Array | Pieces], settings: Mapping[str, Any] | None = None
) -> dict[str, Array | Pieces]:
    """Return the arrays, with the marks that let any channels or designs among them be read back with no option."""
    marks = {SETTINGS_VARIABLE: np.array(json.dumps(dict(settings)))} if settings else {}
    if "alice_relay" in arrays:
        marks[CHANNEL_AXES] = np.array(",".join(AXES))
    if "W" in arrays:
        marks[DESIGN_AXES] = np.array(DRAWS_FIRST)
    return {**arrays, **marks}


def write_channels(path: Path, channels: Channels, *, mat_version: str = "7") -> None:
    write_arrays(path, marked(channels.arrays(), channels.settings), mat_version=mat_version)
