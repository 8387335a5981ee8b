"""A copy of a run in any file system of `pyarrow.fs`, kept up to date while the sweep goes on.

Each part says what made it, so the parts alone are enough to resume from.
"""

import json
import os
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import pyarrow as pa

from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._store.manifest import MANIFEST_FILE, is_run
from hjdist._store.ownership import INPUTS, SUMMARY_FILES, own_parts
from hjdist._store.part_format import TABLES, has_part_name, is_part, offer_part
from hjdist._store.store import Notify, Store
from hjdist._util.errors import HjdistError, counted
from hjdist._util.files import UNFINISHED
from hjdist._util.locks import LOCK_FILE
from hjdist._util.redaction import public_address, without_secrets_of

_SECONDS_BETWEEN_ROUNDS = 3.0
_PATIENCE_SECONDS = 120.0  # for any one file, at the end of a sweep
AFTER_A_STOP_SECONDS = 8.0  # a scheduler's second signal is not far off
_OBJECT_STORES = ("s3", "gcs")  # they have no folders to make
_Version = tuple[int, int]  # a file's size and time


@contextmanager
def backed_up(folder: Path, uri: str | None, notify: Notify) -> Iterator[Store]:
    """The folder's store, with a copy at `uri` if that is given. A folder that holds no run resumes from there."""
    if uri is None:
        yield Store(folder, notify)
        return
    backup = _Backup(folder, uri, notify)
    run_id = None if is_run(folder) else backup.restore()
    store = Store(folder, notify)
    store.manifest.run_id = run_id or store.manifest.run_id  # so that MLflow extends the same runs
    backup.start()
    try:
        yield store
    except BaseException:
        backup.finish(AFTER_A_STOP_SECONDS)
        raise
    backup.finish(float("inf"))


def inside(uri: str, name: str) -> str:
    """The URI of a folder in that of `uri`."""
    place, mark, options = uri.partition("?")
    return f"{place.rstrip('/')}/{name}{mark}{options}"


class _Backup:
    def __init__(self, folder: Path, uri: str, notify: Notify) -> None:
        self._folder = folder.absolute()
        self._notify = notify
        self._uri = uri if "://" in uri else Path(uri).expanduser().absolute().as_uri()
        self._name = public_address(uri) if "://" in uri else uri
        self._opened: tuple[pa.fs.FileSystem, str] | None = None
        self._sizes_there: dict[str, int] | None = None
        self._copied: dict[str, _Version] = {}
        self._had: set[str] = set()  # only what we have held ourselves may be deleted there
        self._trouble = ""
        self._is_ending = threading.Event()
        self._progressed = time.monotonic()
        self._thread = threading.Thread(target=self._keep_copying, daemon=True)
        self._check_uri()

    def restore(self) -> str | None:
        """Fetch the backup's parts. Returns the id of its run, if it has one."""
        try:
            names = self._listing()
            parts = [name for name in names if is_part(name)]
            for name in parts:
                offer_part(self._folder, name, self._read(name))
            manifest = self._read(MANIFEST_FILE) if MANIFEST_FILE in names else b""
        except (OSError, pa.ArrowException) as error:
            self._warn(error, "The run starts afresh. To try again, stop it and delete its folder.")
            return None
        if parts:
            self._notify(f"Fetched {counted(len(parts), 'file')} from the backup at {self._name}.")
        with suppress(ValueError, KeyError, TypeError):
            return str(json.loads(manifest)["run_id"])
        return None

    def start(self) -> None:
        self._had = set(map(_identity, self._files()))
        self._thread.start()

    def finish(self, seconds: float) -> None:
        """Copy what is left, for that long at most."""
        self._progressed = time.monotonic()
        deadline = self._progressed + seconds
        self._is_ending.set()
        while self._thread.is_alive() and time.monotonic() < min(deadline, self._progressed + _PATIENCE_SECONDS):
            self._thread.join(0.1)
        if self._thread.is_alive() or self._trouble:
            self._notify(f"warning: the backup at {self._name} is not complete. The same command will try again.")
        elif is_run(self._folder):
            self._notify(f"Backup:  {self._name}")

    def _check_uri(self) -> None:
        try:
            system, root = self._open()
        except ValueError as error:
            raise HjdistError(
                f"cannot use {self._name} as a backup: {self._without_keys(error)}. Give a folder, or a URI such as "
                "s3://bucket/name."
            ) from None
        except (OSError, pa.ArrowException):
            return  # it may answer later
        ours = self._folder.resolve()
        theirs = Path(root).resolve()
        if system.type_name == "local" and (theirs.is_relative_to(ours) or ours.is_relative_to(theirs)):
            raise HjdistError(f"the backup {self._name} and the run's folder overlap. Give it a folder of its own.")

    def _keep_copying(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._is_ending.wait(_SECONDS_BETWEEN_ROUNDS)
            try:
                self._copy_once()
                self._trouble = ""
            except Exception as error:  # whatever a file system raises, the sweep goes on
                self._warn(error, "The sweep goes on, and tries again.")

    def _copy_once(self) -> None:
        if not is_run(self._folder):
            return
        if self._sizes_there is None:
            self._sizes_there = self._listing()
        files = self._files()
        self._had.update(map(_identity, files))
        for name, version in files.items():
            is_unchanged = is_part(name) or self._copied.get(name) == version
            if is_unchanged and self._sizes_there.get(name) == version[0]:
                continue
            try:
                content = (self._folder / name).read_bytes()
            except FileNotFoundError:
                return  # the sweep has replaced it, so nothing may be deleted until the next round
            self._write(name, content)
            self._sizes_there[name] = len(content)
            self._copied[name] = version
        system, root = self._open()
        for name in [name for name in self._sizes_there.keys() - files.keys() if _identity(name) in self._had]:
            with suppress(FileNotFoundError):
                system.delete_file(f"{root}/{name}")
            del self._sizes_there[name]

    def _files(self) -> dict[str, _Version]:
        """What makes up the run, with its manifest last. Figures can be drawn again."""
        files = [file for file in own_parts(self._folder) if file.parent.name in TABLES]
        files += [Path(folder, name) for folder, _, names in os.walk(self._folder / INPUTS) for name in names]
        files += [self._folder / name for name in (*SUMMARY_FILES, CAMPAIGN_FILE, MANIFEST_FILE)]
        found = {}
        for file in (file for file in files if file.suffix != UNFINISHED):
            with suppress(FileNotFoundError):
                status = file.stat()
                found[file.relative_to(self._folder).as_posix()] = status.st_size, status.st_mtime_ns
        return found

    def _open(self) -> tuple["pa.fs.FileSystem", str]:
        from pyarrow import fs

        self._opened = self._opened or fs.FileSystem.from_uri(self._uri)
        system, root = self._opened
        return system, root.rstrip("/")

    def _listing(self) -> dict[str, int]:
        system, root = self._open()
        entries = system.get_file_info(pa.fs.FileSelector(root, allow_not_found=True, recursive=True))
        sizes = {entry.path.removeprefix(f"{root}/"): entry.size for entry in entries if entry.is_file}
        if LOCK_FILE in sizes:
            raise OSError("it is the folder of another run, which the copy would overwrite")
        if sizes.get(CAMPAIGN_FILE) and not self._read(CAMPAIGN_FILE).startswith(b"format_version:"):
            raise OSError(f"it holds a {CAMPAIGN_FILE} that is not a run's, which the copy would overwrite")
        if taken := self._users_files(sizes):
            raise OSError(f"it is no backup of a run, and holds {', '.join(taken[:3])}, which the copy would overwrite")
        return sizes

    def _users_files(self, names: Collection[str]) -> list[str]:
        """The files there that have a run's names, unless the place is a backup already. Parts are copied first."""
        if any(is_part(name) and has_part_name(name) for name in names):
            return []
        if MANIFEST_FILE in names and b'"run_id"' in self._read(MANIFEST_FILE):
            return [] if CAMPAIGN_FILE in names else [MANIFEST_FILE]
        ours = self._files()
        reserved = (*SUMMARY_FILES, CAMPAIGN_FILE, MANIFEST_FILE)
        clashing = [name for name in names if name in reserved or name.startswith(f"{INPUTS}/")]
        return [name for name in clashing if name not in ours or self._read(name) != (self._folder / name).read_bytes()]

    def _read(self, name: str) -> bytes:
        system, root = self._open()
        with system.open_input_stream(f"{root}/{name}", compression=None) as stream:
            return stream.read()

    def _write(self, name: str, content: bytes) -> None:
        system, root = self._open()
        if system.type_name not in _OBJECT_STORES:
            system.create_dir(str(PurePosixPath(root, name).parent))
        with system.open_output_stream(f"{root}/{name}", compression=None) as stream:
            stream.write(content)
        self._progressed = time.monotonic()

    def _warn(self, error: Exception, consequence: str) -> None:
        """Warn once for each spell of trouble."""
        was_known = bool(self._trouble)
        self._trouble = self._without_keys(error) or type(error).__name__
        if not was_known:
            self._notify(f"warning: cannot use the backup at {self._name}: {self._trouble}. {consequence}")

    def _without_keys(self, error: Exception) -> str:
        text = without_secrets_of(self._uri, str(error)) if "://" in self._name else str(error)
        return " ".join(text.split())[:300].rstrip(".")


def _identity(name: str) -> str:
    """A file's identity. A part keeps its own, whichever folder it has moved to."""
    return PurePosixPath(name).name if is_part(name) else name
