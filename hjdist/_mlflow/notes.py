"""What a run's folder remembers of MLflow, since importing MLflow to ask takes seconds.

Every command imports this module, so it stays light.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hjdist._util.files import write_text
from hjdist._util.locks import is_locked

if TYPE_CHECKING:
    from hjdist._mlflow.tracking_store import TrackingStore

LOGGED_NOTE = ".logged.json"  # the finished results that each store was last given
OPEN_NOTE = ".logging.json"


class OpenNote(NamedTuple):
    """A note in the run's folder that its MLflow run is open, kept until the store is told how the sweep ended."""

    uri: str | None  # without credentials; None for the database beside the run, wherever that is by now
    experiment: str
    folder: str
    started: float  # which also tells this sweep's note from a later one's
    status: str = "KILLED"
    error: str = ""


def read_note(folder: Path) -> OpenNote | None:
    with suppress(OSError, ValueError, TypeError):
        return OpenNote(**json.loads((folder / OPEN_NOTE).read_bytes()))
    return None


def write_note(folder: Path, note: OpenNote) -> None:
    write_text(folder / OPEN_NOTE, json.dumps(note._asdict()))


def drop_note(folder: Path) -> None:
    with suppress(OSError):
        (folder / OPEN_NOTE).unlink()


def left_open(folder: Path) -> bool:
    """Whether a sweep has ended here without its store having been told."""
    runs = [folder, *(note.parent for note in folder.glob(f"*/{OPEN_NOTE}"))]  # a paper has one for each figure
    return any(read_note(run) is not None and not is_locked(run) for run in runs)


def is_noted_as_logged(folder: Path, store: "TrackingStore", experiment: str, summary: str | None) -> bool:
    with suppress(OSError):
        return summary is not None and _entries(folder).get(_key(store, experiment)) == _entry(store, summary)
    return False


def noted_stores(folder: Path) -> list[str]:
    """The stores that this run has been logged to, each as it is printed, with its experiment after a space."""
    return list(_entries(folder))


def note_as_logged(folder: Path, store: "TrackingStore", experiment: str, summary: str | None) -> None:
    """Note that the store holds the results with this summary. None takes the note away."""
    entries = _entries(folder)
    key = _key(store, experiment)
    entry = summary and _entry(store, summary)
    if entries.get(key) != entry:
        write_text(folder / LOGGED_NOTE, json.dumps(entries | {key: entry}))


def _key(store: "TrackingStore", experiment: str) -> str:
    return f"{store.database.absolute() if store.database else store} {experiment}"


def _entry(store: "TrackingStore", summary: str) -> str:
    """The note's entry for a store. For SQLite it lapses when the file changes, since runs may have been deleted."""
    if not store.database:
        return summary
    file = store.database.stat()
    return f"{summary} {file.st_size} {file.st_mtime_ns}"


def _entries(folder: Path) -> dict[str, str | None]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / LOGGED_NOTE).read_bytes()))
    return {}
