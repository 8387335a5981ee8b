"""The note in which a running sweep tells other processes how long it still needs."""

import json
from contextlib import suppress
from pathlib import Path

from hjdist._base.atomic import write_text

_FILE = ".pace.json"


def note_pace(folder: Path, seconds: float | None) -> None:
    """None takes the note away."""
    if seconds is None:
        (folder / _FILE).unlink(missing_ok=True)
    else:
        write_text(folder / _FILE, json.dumps({"seconds_left": seconds}))


def seconds_left(folder: Path) -> float | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return float(json.loads((folder / _FILE).read_bytes())["seconds_left"])
    return None
