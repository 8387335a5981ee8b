"""A table that grows as a folder of Parquet part files.

A part has one row group for each point and scheme in it, and its footer lists the designs that each group covers.
So the footers alone say what is done, and no index can disagree with the data. A group also names the version of the
scheme that made it, and part names sort by time, so a folder reads right even with replaced parts left in it.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.atomic import atomic_file
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.numbering import Layout
from hjdist._sweep.campaign.campaign import Point
from hjdist._sweep.store import spans

FORMAT_VERSION = 1
VERSION_KEY = b"hjdist_format_version"
_GROUPS_KEY = b"hjdist_groups"
Key = tuple[str, str]  # a point as text, and a scheme or a problem


def point_key(point: Point) -> str:
    return json.dumps(dict(point), sort_keys=True)


def describe_key(key: Key) -> str:
    return " at ".join(
        filter(None, [key[1], ", ".join(f"{name}={value}" for name, value in json.loads(key[0]).items())])
    )


def check_format(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise HjdistError(f"{file} has format version {version}, from a later release. Upgrade hjdist to open it.")


def units_in(table: pa.Table, layout: Layout) -> Array:
    return layout.unit_of(table["draw"].to_numpy(), table["error_sample"].to_numpy())


class Group(NamedTuple):
    file: Path
    position: int
    key: Key
    version: str
    layout: Layout
    spans: spans.Spans
    failed: int  # rows


class _Rows(NamedTuple):
    key: Key
    version: str
    layout: Layout
    table: pa.Table


class Parts:
    def __init__(self, folder: Path, versions: Mapping[str, str] | None = None, also: Sequence[Path] = ()) -> None:
        """Of a scheme in `versions`, only that version's rows count. The folders in `also` are read with this one."""
        self.folder, self._versions = folder, dict(versions or {})
        self.groups: dict[Key, list[Group]] = {}
        self.outdated: list[Group] = []
        self.damaged: list[Path] = []
        self.waiting_rows = 0
        self._waiting: dict[Key, tuple[Layout, list[pa.Table]]] = {}
        for file in (file for source in (folder, *also) for file in part_files(source)):
            self._index(file)

    def covered(self, key: Key) -> spans.Spans:
        return spans.union(span for group in self.groups.get(key, ()) for span in group.spans)

    def read(
        self, key: Key, columns: Sequence[str] | None = None, *, with_failures: bool = False
    ) -> Iterator[pa.Table]:
        """Each design's rows once, from the latest part that has it. `with_failures` skips groups that have none."""
        for group, later in self._with_later(key):
            if group.failed or not with_failures:
                table = read_group(group, None if later else columns)
                yield (
                    table.filter(~_among(later, group, table)).select(columns or table.column_names) if later else table
                )

    def add(self, key: Key, layout: Layout, table: pa.Table) -> None:
        self._waiting.setdefault(key, (layout, []))[1].append(table)
        self.waiting_rows += len(table)

    def flush(self) -> None:
        if self._waiting:
            rows = [
                _Rows(key, self._versions.get(key[1], ""), layout, pa.concat_tables(tables))
                for key, (layout, tables) in self._waiting.items()
            ]
            self._index(_write(_new_part(self.folder), rows))
            self._waiting, self.waiting_rows = {}, 0

    def replaced(self) -> dict[tuple[Path, int], spans.Spans]:
        """By file and position, the designs of each group that another version or a later part has replaced."""
        repeated = [pair for key in self.groups for pair in self._with_later(key) if pair[1]]
        return {group[:2]: designs for group, designs in repeated + [(group, group.spans) for group in self.outdated]}

    def remove_replaced(self, attic: Path) -> None:
        replaced = self.replaced()
        files = {file for file, _ in replaced}
        self._remove(files, lambda group, table: _among(replaced.get(group[:2], []), group, table), attic)

    def remove_failed(self, attic: Path) -> None:
        files = {group.file for groups in self.groups.values() for group in groups if group.failed}
        self._remove(files, lambda _, table: np.isnan(table["gamma_b"].to_numpy()), attic)

    def forget(self, file: Path) -> None:
        self.groups = {key: [group for group in groups if group.file != file] for key, groups in self.groups.items()}
        self.outdated = [group for group in self.outdated if group.file != file]

    def _with_later(self, key: Key) -> Iterator[tuple[Group, spans.Spans]]:
        """Each group, with the designs of later parts if it has any of those too."""
        later: spans.Spans = []
        for group in sorted(self.groups.get(key, ()), key=lambda group: group.file.name, reverse=True):
            joined = spans.union(later + group.spans)
            yield group, later if spans.size(joined) < spans.size(later) + spans.size(group.spans) else []
            later = joined

    def _remove(self, files: set[Path], doomed: Callable[[Group, pa.Table], Array], attic: Path) -> None:
        """Move the `doomed` rows of these files into the folder `attic`."""
        everything = self.outdated + [group for groups in self.groups.values() for group in groups]
        for file in sorted(files):
            kept: list[_Rows] = []
            removed: list[_Rows] = []
            for group in (group for group in everything if group.file == file):
                table = read_group(group)
                mask = doomed(group, table)
                for side, rows in ((kept, table.filter(~mask)), (removed, table.filter(mask))):
                    side += [_Rows(group.key, group.version, group.layout, rows)] if len(rows) else []
            _write(_new_part(attic), removed)
            self.forget(file)
            if kept:
                self._index(_write(file, kept))
            else:
                file.unlink()

    def _index(self, file: Path) -> None:
        try:
            metadata = pq.read_metadata(file).metadata or {}
            check_format(int(metadata[VERSION_KEY]), file)
            index = json.loads(metadata[_GROUPS_KEY])
        except (pa.ArrowException, OSError, KeyError, ValueError):
            self.damaged.append(file)
            return
        for position, entry in enumerate(index):
            key, layout, covered = tuple(entry["key"]), Layout(*entry["layout"]), spans.union(entry["spans"])
            group = Group(file, position, key, entry["version"], layout, covered, entry["failed"])
            current = self._versions.get(key[1], group.version) == group.version
            (self.groups.setdefault(key, []) if current else self.outdated).append(group)


def part_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!._]*.parquet"))


def _among(designs: spans.Spans, group: Group, table: pa.Table) -> Array:
    return spans.contains(designs, units_in(table, group.layout))


def _new_part(folder: Path) -> Path:
    return folder / f"part-{time.time_ns():x}-{os.urandom(3).hex()}.parquet"


def _write(file: Path, groups: Sequence[_Rows]) -> Path:
    index = [
        {
            "key": key,
            "version": version,
            "layout": layout,
            "spans": spans.spans_of(units_in(table, layout)),
            "failed": table["gamma_b"].null_count,
        }
        for key, version, layout, table in groups
    ]
    schema = groups[0].table.schema.with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
    repetitive = [field.name for field in schema if pa.types.is_string(field.type)]
    with (
        atomic_file(file) as stream,
        pq.ParquetWriter(stream, schema, use_dictionary=repetitive, write_page_checksum=True) as writer,
    ):
        for group in groups:
            writer.write_table(group.table, row_group_size=len(group.table))
        writer.add_key_value_metadata({_GROUPS_KEY: json.dumps(index)})
    return file


class DamagedPart(HjdistError):
    def __init__(self, file: Path) -> None:
        repair = command_line("verify", file.parents[1], "--repair")
        super().__init__(f"{file} is damaged. Run `{repair}`, and then resume the run.")
        self.file = file


def read_group(group: Group, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(group.file, page_checksum_verification=True) as file:
            return file.read_row_group(group.position, columns, use_threads=False).replace_schema_metadata()
    except (pa.ArrowException, OSError) as error:
        raise DamagedPart(group.file) from error
