"""Which files in a run's folder hjdist can show that it wrote. It replaces and deletes no others."""

import filecmp
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._provenance.snapshot import kept_files
from hjdist._store.manifest import MANIFEST_FILE, SHARDS, is_run, listed_figures
from hjdist._store.part_format import SUPERSEDED, TABLES, VERSION_KEY, open_file, part_files
from hjdist._util.errors import HjdistError
from hjdist._util.files import UNFINISHED, delete, unfinished_files
from hjdist._util.locks import LOCK_FILE, locked
from hjdist._util.outputs import LEDGER, is_in_ledger

DAMAGED = "damaged"
FIGURES = "figures"
INPUTS = "inputs"
REPORT = "report.html"
PUBLISHED = ".published.json"  # lists the figures and the report
SUMMARY_FILES = tuple(
    f"{name}.parquet"
    for name in ("curves", "outage", "outage_probability", "cdf", "failures", "solvers", "series", "formulas")
)
_PART_FOLDERS = (*TABLES, *(f"{SUPERSEDED}/{table}" for table in TABLES), DAMAGED)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Be the only writer of a run's folder, which may be new."""
    check_run_folder(folder)
    with locked(folder):
        yield


def check_run_folder(folder: Path) -> None:
    """Refuse a folder that is no run, and has a user's file under one of a run's names.

    A run that has lost its manifest is still a run, and so is one that was killed before it had any.
    """
    if is_run(folder) or was_a_run(folder) or listed_figures(folder):
        return
    if taken := [name for name in _foreign_names(folder) if os.path.lexists(folder / name)]:
        raise HjdistError(
            f"{folder} is not a run's folder, and holds files that a run would overwrite: {', '.join(taken)}. "
            "Choose a new or empty folder with --out."
        )


def was_a_run(folder: Path) -> bool:
    """Whether the folder has a run's campaign and trials, whatever has become of its manifest."""
    return is_resolved_campaign(folder / CAMPAIGN_FILE) and bool(own_parts(folder))


def check_not_a_runs_input(out: Path, folder: Path) -> None:
    """Refuse to write over one of the run's copies, or over the file that it was copied from."""
    copies = [file for file in _files_in(folder / INPUTS) if file.name == out.resolve().name]
    if out.is_file() and any(filecmp.cmp(out, copy) for copy in copies):
        raise HjdistError(f"--out would overwrite the input {out}. Choose another name.")


def is_resolved_campaign(file: Path) -> bool:
    return _head(file).startswith(b"format_version:")


def is_report(file: Path) -> bool:
    return b'<meta name="hjdist-format-version"' in _head(file)


def own_parts(folder: Path) -> list[Path]:
    """The run's parts, whether they are current, superseded or damaged."""
    return [file for place in _PART_FOLDERS for file in part_files(folder / place)]


def delete_copy(copy: Path) -> None:
    """Delete the files that the index of this copy of a user's code lists."""
    files = kept_files(copy)
    caches = [cache for file in files for cache in file.parent.glob(f"__pycache__/{file.stem}.*.pyc")]
    delete_files([*caches, *files], copy.parents[2])


def delete_shard(shard: Path) -> None:
    """Delete a shard's own files, but for its lock. It is no longer a shard once the first has gone."""
    named = re.findall(rf'"({INPUTS}/[^":]+)', _head(shard / CAMPAIGN_FILE, 2**20).decode(errors="replace"))
    data = [file for file in _files_in(shard / INPUTS) if is_in_ledger(file)]
    leftovers = [file for place in ("", *_PART_FOLDERS) for file in unfinished_files(shard / place)]
    files = [*own_parts(shard), *data, *(file.with_name(LEDGER) for file in data), *leftovers]
    delete_files([shard / MANIFEST_FILE, *files, *(shard / name for name in named)], shard)
    for copy in shard.glob(f"{INPUTS}/*/*/"):
        delete_copy(copy)
    for empty in [*_PART_FOLDERS, SUPERSEDED]:
        with suppress(OSError):
            (shard / empty).rmdir()
    delete_files([shard / name for name in (CAMPAIGN_FILE, ".pace.json", ".writer")], shard.parent)


def delete_files(files: Iterable[Path], top: Path) -> None:
    """Delete these files, and the folders under `top` that this leaves empty. No symbolic link is followed."""
    for file in files:
        inside = file.relative_to(top)
        if file.resolve() != top.resolve() / inside:
            continue
        delete(file)
        with suppress(OSError):
            for folder in inside.parents[:-1]:
                (top / folder).rmdir()


def _foreign_names(folder: Path) -> Iterator[str]:
    """The names of a run under which the folder has nothing of ours."""
    lock = _head(folder / LOCK_FILE)
    has_begun = lock.startswith(b"process ")
    is_resolved = is_resolved_campaign(folder / CAMPAIGN_FILE)
    if lock and not has_begun:
        yield LOCK_FILE
    if not (has_begun and is_resolved):
        yield CAMPAIGN_FILE
    if not has_begun:
        yield from _unless_all_in(folder, INPUTS, [])
    yield from (name for name in SUMMARY_FILES if not is_summary(folder / name))
    parts = own_parts(folder)
    for name in (*TABLES, SUPERSEDED, DAMAGED):
        yield from _unless_all_in(folder, name, parts)
    if not all(re.fullmatch(r"\d+-of-\d+", entry.name) or is_run(entry) for entry in (folder / SHARDS).glob("[!.]*")):
        yield SHARDS
    if not is_report(folder / REPORT):  # as it is after a report on shards
        yield REPORT
        if not (folder / PUBLISHED).is_file():
            yield from _unless_all_in(folder, FIGURES, [])


def _unless_all_in(folder: Path, name: str, ours: list[Path]) -> list[str]:
    files = {file for file in _files_in(folder / name) if file.suffix != UNFINISHED}
    return [] if (folder / name).is_dir() and files.issubset(ours) else [name]


def _files_in(tree: Path) -> list[Path]:
    return [Path(folder, name) for folder, _, names in os.walk(tree) for name in names]


def is_summary(file: Path) -> bool:
    with suppress(OSError, pa.ArrowException), open_file(file) as stream:
        return VERSION_KEY in (pq.read_metadata(stream).metadata or {})
    return False


def _head(file: Path, size: int = 1024) -> bytes:
    with suppress(OSError), file.open("rb") as stream:
        return stream.read(size)
    return b""
