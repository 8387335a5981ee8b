"""One part file: a row group for each point and scheme, and a footer with the fingerprint and the cases of each."""

import json
import os
import re
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.columns import column_of, has_only_failed
from hjdist._campaign.experiment import Tables
from hjdist._campaign.outline import Numbering
from hjdist._campaign.rows import ROW_COLUMNS, common_schema, failed_rows, filled_columns, with_schema
from hjdist._provenance.fingerprint import Fingerprint
from hjdist._store import spans
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, command_line
from hjdist._util.files import atomic_file
from hjdist._version import FORMAT_VERSION

VERSION_KEY = b"hjdist_format_version"
GROUPS_KEY = b"hjdist_groups"
SOURCES_KEY = b"hjdist_sources"
TABLES = ("designs", "cells", "trials")
SUPERSEDED = "superseded"
MOST_GROUPS = 64  # in a part, since reading one of them takes the whole footer
_PART_NAME = re.compile(r"part-[0-9a-f]+-[0-9a-f]{6}(-[0-9a-f]{6})*\.parquet")
Key = tuple[str, str]  # a point as text, and a scheme's label or a search's name


class Group(NamedTuple):
    """A stored row group."""

    file: Path
    position: int
    key: Key
    fingerprints: tuple[Fingerprint, ...]  # the one that made it, and any shown to give the same
    session: str  # the command that computed it, and for a user's code the host
    numbering: Numbering
    spans: spans.Spans  # of cases
    failed: int  # rows
    filled: tuple[str, ...]  # the columns that hold numbers
    padding: tuple[str, ...]  # the columns that it has only because other groups do

    @property
    def settings(self) -> str:
        """The digest of its settings. Rows without one never count."""
        return self.fingerprints[0].settings if self.fingerprints else ""

    @property
    def rows(self) -> int:
        return spans.size(self.spans) * self.numbering.trials_per_case

    @property
    def succeeded(self) -> int:
        return self.rows - self.failed


class NewGroup(NamedTuple):
    key: Key
    fingerprints: tuple[Fingerprint, ...]
    session: str
    numbering: Numbering
    table: pa.Table
    filled: tuple[str, ...]


class Footer(NamedTuple):
    has_fingerprints: bool  # in the file itself
    schema: pa.Schema
    groups: list[Group]


class DamagedPart(HjdistError):
    def __init__(self, file: Path) -> None:
        repair = command_line("verify", run_folder_of(file), "--repair")
        super().__init__(f"{file} is damaged. Run `{repair}`, and then resume the run.")
        self.file = file


class Packer(NamedTuple):
    """What a worker needs to encode a task's rows as a whole part. The driver then only has to write its bytes."""

    fingerprints: Mapping[Key, Fingerprint]
    command: str
    numbering: Numbering
    schema: pa.Schema  # of the parts so far

    def pack(self, tables: Tables, host: str) -> Array:
        """The file as an array of bytes, which Ray hands over without a copy."""
        session = session_name(self.command, host)
        groups = [
            NewGroup(key, (fingerprint,), session, self.numbering, tables[key[1]], filled_columns(tables[key[1]]))
            for key, fingerprint in self.fingerprints.items()
        ]
        stream = pa.BufferOutputStream()
        _encode(stream, groups, self.schema)
        return np.frombuffer(stream.getvalue(), np.uint8)


def session_name(command: str, host: str) -> str:
    return f"{command} {host}".rstrip()


def part_files(folder: Path) -> list[Path]:
    """The parts in a table's folder, whole or damaged. A user's own Parquet file there is none."""
    return sorted(file for file in folder.glob("[!._]*.parquet") if has_part_name(file) or _is_renamed(file))


def has_part_name(path: str | Path) -> bool:
    """Whether the file has a name from `new_part_name`, which no other program gives."""
    return bool(_PART_NAME.fullmatch(Path(path).name))


def _is_renamed(file: Path) -> bool:
    try:
        return not file.is_symlink() and GROUPS_KEY in (_parquet_footer(file).metadata or {})
    except (pa.ArrowException, OSError):
        return file.name.startswith("part-") and file.is_file()


def is_part(name: str) -> bool:
    """Whether a path in a run, such as trials/part-1.parquet, is that of a part."""
    path = PurePosixPath(name)
    return path.parent.name in TABLES and path.match("part-*.parquet") and path.parts[0] != "inputs"


def offer_part(folder: Path, name: str, content: bytes) -> None:
    """Put a part from elsewhere into the run's `superseded/`, from where the next campaign picks its own."""
    place = Path(*PurePosixPath(name).parts[-2:])
    if not (folder / place).exists() and not (folder / SUPERSEDED / place).exists():
        with atomic_file(folder / SUPERSEDED / place) as file:
            file.write(content)


def run_folder_of(file: Path) -> Path:
    return file.parents[2] if file.parents[1].name == SUPERSEDED else file.parents[1]


def cases_in(table: pa.Table, numbering: Numbering) -> Array:
    return numbering.case_of(table["draw"].to_numpy(), table["error_sample"].to_numpy())


def check_format(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise HjdistError(f"{file} has format version {version}, from a later release. Upgrade hjdist to open it.")


def open_file(file: Path) -> pa.NativeFile:
    """Open a file for PyArrow, which would take a path with a colon for an address."""
    return pa.OSFile(os.fsencode(file))


def read_footer(file: Path) -> Footer:
    """Read a part's index. FileNotFoundError says that its writer has just replaced it."""
    try:
        footer = _parquet_footer(file)
        metadata = footer.metadata or {}
        check_format(int(metadata[VERSION_KEY]), file)
        codes = [Fingerprint(*stored[:2]) for stored in json.loads(metadata.get(SOURCES_KEY, "[]"))]
        entries = footer_entries(file)
        groups = [_group(file, position, entry, codes) for position, entry in enumerate(entries)]
        schema = footer.schema.to_arrow_schema().remove_metadata()
    except FileNotFoundError:
        raise
    except (pa.ArrowException, OSError, LookupError, ValueError, TypeError) as error:
        raise DamagedPart(file) from error
    return Footer(SOURCES_KEY in metadata, schema, groups)


def footer_entries(file: Path) -> list[dict[str, Any]]:
    """What the footer says of each group, as it was written."""
    return list(json.loads(_parquet_footer(file).metadata[GROUPS_KEY]))


def read_group(group: Group, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a group's own columns, or those that are named. A named column that it lacks is null."""
    try:
        footer = _parquet_footer(group.file)
        own = [name for name in columns or footer.schema.to_arrow_schema().names if name not in group.padding]
        with open_file(group.file) as stream:
            file = pq.ParquetFile(stream, metadata=footer, page_checksum_verification=True)
            table = file.read_row_group(group.position, own, use_threads=False).replace_schema_metadata()
    except FileNotFoundError:
        raise HjdistError(f"{group.file} was replaced while it was being read. Run the same command again.") from None
    except (pa.ArrowException, OSError) as error:
        raise DamagedPart(group.file) from error
    for name in set(columns or ()) - set(table.column_names):
        table = table.append_column(name, pa.nulls(group.rows if not own else len(table), pa.float64()))
    return table.select(columns) if columns else table


def is_intact(footer: Footer, *, has_trials: bool) -> bool:
    """Whether every page of a part has its checksum, and its rows are those that its footer describes."""
    try:
        return all(_is_as_described(group, read_group(group), has_trials) for group in footer.groups)
    except (DamagedPart, pa.ArrowException, LookupError, ValueError, TypeError):
        return False


def _is_as_described(group: Group, table: pa.Table, has_trials: bool) -> bool:
    """A footer has no checksum, so what it says is compared with the rows."""
    table.validate()
    point = json.loads(group.key[0])
    numbers = [name for name in group.filled if not has_only_failed(name)]
    if not {*ROW_COLUMNS, *point, *map(column_of, numbers)}.issubset(table.column_names):
        return False
    if has_trials and len(table) != group.rows:
        return False
    cases = spans.spans_of(cases_in(table, group.numbering))
    return cases == group.spans and int(failed_rows(table).sum()) == group.failed


def write_parts(folder: Path, groups: Sequence[NewGroup], schema: pa.Schema | None = None) -> list[Path]:
    """Write the groups as new parts. Each gets the columns of `schema`, besides those of its groups."""
    files = []
    for start in range(0, len(groups), MOST_GROUPS):
        files.append(new_part_name(folder))
        with atomic_file(files[-1]) as stream:
            _encode(stream, groups[start : start + MOST_GROUPS], schema or pa.schema([]))
    return files


def write_packed(folder: Path, packed: Array) -> Path:
    with atomic_file(file := new_part_name(folder)) as stream:
        stream.write(packed.data)
    return file


def new_part_name(folder: Path) -> Path:
    return folder / f"part-{time.time_ns():x}-{os.urandom(3).hex()}.parquet"  # these names sort by time


def _parquet_footer(file: Path) -> pq.FileMetaData:
    status = file.stat()
    return _remembered_footer(file, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _remembered_footer(file: Path, size: int, changed: int) -> pq.FileMetaData:
    with open_file(file) as stream:
        return pq.read_metadata(stream)


def _group(file: Path, position: int, entry: Mapping[str, Any], codes: Sequence[Fingerprint]) -> Group:
    return Group(
        file,
        position,
        tuple(entry["key"]),
        tuple(codes[index]._replace(settings=entry["stamp"]) for index in entry.get("sources", ())),
        entry.get("session", ""),
        Numbering(*entry["layout"]),
        spans.union(entry["spans"]),
        entry["failed"],
        tuple(entry.get("filled", ())),
        tuple(entry.get("padding", ())),
    )


def _encode(stream: BinaryIO, groups: Sequence[NewGroup], shared: pa.Schema) -> None:
    distinct = {tuple(group.table.schema): group.table.schema for group in groups}
    schema = common_schema([shared, *distinct.values()])
    codes = []  # each once, since most groups differ only in their settings
    for fingerprint in (fingerprint for group in groups for fingerprint in group.fingerprints):
        if fingerprint[:2] not in codes:
            codes.append(fingerprint[:2])
    index = [
        {
            "key": group.key,
            "stamp": group.fingerprints[0].settings if group.fingerprints else "",
            "sources": [codes.index(fingerprint[:2]) for fingerprint in group.fingerprints],
            "session": group.session,
            "layout": group.numbering,
            "spans": spans.spans_of(cases_in(group.table, group.numbering)),
            "failed": int(failed_rows(group.table).sum()),
            "filled": group.filled,
            "padding": sorted(set(schema.names) - set(group.table.column_names)),
        }
        for group in groups
    ]
    marked = schema.with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
    repetitive = [field.name for field in schema if pa.types.is_string(field.type)]
    with pq.ParquetWriter(stream, marked, use_dictionary=repetitive, write_page_checksum=True) as writer:
        for group in groups:
            writer.write_table(with_schema(group.table, schema), row_group_size=len(group.table))
        writer.add_key_value_metadata({GROUPS_KEY: json.dumps(index), SOURCES_KEY: json.dumps(codes)})
