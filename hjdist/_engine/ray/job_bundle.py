"""What `hjdist submit` sends to a cluster, and what comes back. Both are zip files.

Ray's Jobs API can upload a folder, but it gives back only a job's log. So the results come back in the log, as text.
"""

import base64
import hashlib
import io
import json
import os
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from hjdist._store.folder import figure_folders, frozen_paper
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import MANIFEST_FILE, Manifest, is_run
from hjdist._store.part_format import SUPERSEDED, TABLES, is_part, offer_part, part_files
from hjdist._util.errors import HjdistError
from hjdist._util.files import write_text

# A leading dot keeps these apart from the figures' folders.
ORDER_FILE = ".order.json"
_HELD = ".held"
_HELD_NAMES = ".held.json"
BEGIN = "--- hjdist has started"
_RESULTS = "--- hjdist's results"
_MOST_BYTES = 95 * 2**20  # Ray's job server takes 100 MiB
_LIGHT_BYTES = 10 * 2**20  # of parts, which cost little to send again
_RESULT_BYTES = 32 * 2**20  # in one job's log


class Submission(NamedTuple):
    """What a job on the head is to do with the campaign beside it."""

    build: str
    folder: str  # from the home folder there
    workers: int | None
    backup: str | None
    retry_failed: bool
    keep: bool
    on_mismatch: str  # as `SpotCheck` takes it
    rejected: Mapping[str, list[str]] = {}  # the sessions that the sender has set aside


class Reply(NamedTuple):
    manifests: dict[str, Manifest]  # of each figure's run on the head, if it got as far as that
    has_more: bool  # parts that did not fit, or that only the job's sender holds


def other_build(on_head: str, ours: str) -> HjdistError:
    return HjdistError(f"the head has hjdist {on_head}, but you have {ours}. Install the same one here and there.")


def pack_paper(name: str, figures: Mapping[str, Inputs], submission: Submission, staging: Path) -> str:
    """Lay out the paper with its code and data. Returns a digest of all that."""
    for file, text in frozen_paper(name, figures, staging).items():
        write_text(file, text)
    write_text(staging / ORDER_FILE, json.dumps(submission._asdict()))
    if (size := _size(_files_in(staging))) > _MOST_BYTES:
        raise HjdistError(
            f"the campaign's files have {size / 2**20:,.0f} MiB, but Ray's job server takes {_MOST_BYTES // 2**20}. "
            "Send them with `ray rsync-up`, and start the run with `ray submit cluster.yaml jobs/sweep.py`."
        )
    digest = hashlib.sha256()
    for file in _files_in(staging):
        name = file.relative_to(staging).as_posix()
        digest.update(repr([name, hashlib.sha256(file.read_bytes()).hexdigest()]).encode())
    return digest.hexdigest()


def seal(staging: Path, folder: Path, *, is_first: bool) -> Path:
    """The zip file to upload. It names the parts that `folder` holds, and brings them along for the head to reuse.

    After the first job the head most likely has them, so only a few megabytes go.
    """
    held = _held_parts(folder)
    files = _files_in(staging)
    parcel = staging.with_name(f"{os.urandom(8).hex()}.zip")
    with zipfile.ZipFile(parcel, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for file in files:
            archive.write(file, file.relative_to(staging))
        archive.writestr(_HELD_NAMES, json.dumps([file.name for file in held]))
        room = _MOST_BYTES - _size(files)
        for file in _fitting(held, room if is_first else min(room, _LIGHT_BYTES)):
            archive.write(file, Path(_HELD, held[file], file.parent.name, file.name), zipfile.ZIP_STORED)
    return parcel


def _held_parts(folder: Path) -> dict[Path, str]:
    """Every part in the folder, with the name of its figure."""
    tables = [Path(place, table) for place in ("", SUPERSEDED) for table in TABLES]
    runs = figure_folders(folder).items()
    return {file: name for name, run in runs for table in tables for file in part_files(run / table)}


def take_held_parts(parcel: Path, folder: Path) -> set[str]:
    """Offer the head's run the parts that came along. Returns the names of all that the sender holds."""
    for file in (parcel / _HELD).rglob("*.parquet"):
        offer_part(folder / file.parents[1].relative_to(parcel / _HELD), file.as_posix(), file.read_bytes())
    return set(json.loads((parcel / _HELD_NAMES).read_text()))


def reply_text(folder: Path, figures: Collection[str], held: Collection[str]) -> str:
    """Encode the head's manifests and the parts that the sender lacks, for the end of the job's log."""
    runs = [folder / name for name in figures if is_run(folder / name)]
    parts = [file for run in runs for table in TABLES for file in part_files(run / table)]
    lacking = [file for file in parts if file.name not in held]
    sent = list(_fitting(lacking, _RESULT_BYTES)) or lacking[:1]
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_HELD_NAMES, json.dumps([file.name for file in parts]))
        for file in [*sent, *(run / MANIFEST_FILE for run in runs)]:
            archive.write(file, file.relative_to(folder))
    return f"\n{_RESULTS} {base64.b64encode(stream.getvalue()).decode()}."


def take_reply(log: str, folder: Path, figures: Collection[str]) -> Reply | None:
    """Offer the folder the parts in a job's log. None where the job ended before it had written them."""
    found = re.search(rf"^{_RESULTS} ([A-Za-z0-9+/=]+)\.$", log, re.MULTILINE)
    if not found:
        return None
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(found[1]))) as archive:
        manifests = {}
        on_head, *files = archive.namelist()
        for name in files:
            path = PurePosixPath(name)
            figure = "/".join(path.parts[: -2 if is_part(name) else -1])
            if figure in figures and is_part(name):
                offer_part(folder / figure, name, archive.read(name))
            elif figure in figures:
                manifests[figure] = Manifest(**json.loads(archive.read(name)))
        lacking = set(json.loads(archive.read(on_head))) - {file.name for file in _held_parts(folder)}
        return Reply(manifests, has_more=bool(lacking))


def spoken(log: str) -> tuple[list[str], str]:
    """The whole lines that a job has printed for its user, and the error with which it ended, if any."""
    text = log.partition(BEGIN)[2].partition(f"\n{_RESULTS}")[0]
    whole_lines = text.rpartition("\n")[0]
    progress, _, error = whole_lines.partition("\nerror: ")
    return list(filter(None, progress.split("\n"))), error.strip()


def _fitting(files: Iterable[Path], room: int) -> Iterator[Path]:
    for file in files:
        if (size := file.stat().st_size) <= room:
            room -= size
            yield file


def _files_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.rglob("*") if file.is_file())


def _size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)
