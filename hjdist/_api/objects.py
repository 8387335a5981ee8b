"""Functions and Channels from a script or notebook, put into files so that a campaign can name them like any others."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hjdist._campaign.settings import folded
from hjdist._relay.files.writing import write_channels
from hjdist._relay.system.channels import Channels, check_values
from hjdist._store.migrations import former_digests
from hjdist._usercode.function import session_function

_TAKE_OBJECTS = ("schemes", "scheme", "channels", "model")


def with_files(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The settings, with each such object replaced by a file in `folder`."""
    return {
        name: _as_files(value, folder) if folded(str(name)) in _TAKE_OBJECTS else value
        for name, value in settings.items()
    }


def _as_files(value: Any, folder: Path) -> Any:
    if isinstance(value, list | tuple):
        return [_as_entry(item, folder) for item in value]
    return _as_entry(value, folder)


def _as_entry(value: Any, folder: Path) -> Any:
    if isinstance(value, Channels):
        check_values(value)
        write_channels(folder / "channels.npz", value)
        return folder / "channels.npz"
    if callable(value):
        return folder / session_function(value, former_digests(value)).copy_into(folder, Path())
    return value
