"""A table that grows as a folder of Parquet part files.

A part has one row group for each point and scheme in it, and its footer lists the designs that each group covers.
So the footers alone say what is done, and no index can disagree with the data.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._atomic import atomic_file
from hjdist._campaign.campaign import Point
from hjdist._errors import HjdistError
from hjdist._model.arrays import Array
from hjdist._sweep import spans
from hjdist._sweep.layout import Layout

FORMAT_VERSION = 1
VERSION_KEY = b"hjdist_format_version"
_GROUPS_KEY = b"hjdist_groups"
Key = tuple[str, str]  # a point as text, and a scheme or a problem


def point_key(point: Point) -> str:
    return json.dumps(dict(point), sort_keys=True)


def check_format(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise HjdistError(f"{file} has format version {version}, from a later release. Upgrade hjdist to open it.")


def units_in(table: pa.Table, layout: Layout) -> Array:
    return layout.unit_of(table["draw"].to_numpy(), table["error_sample"].to_numpy())


class Group(NamedTuple):
    file: Path
    position: int
    layout: Layout
    spans: spans.Spans
    failed: int  # rows


class Parts:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.groups: dict[Key, list[Group]] = {}
        self.damaged: list[Path] = []
        self.waiting_rows = 0
        self._waiting: dict[Key, tuple[Layout, list[pa.Table]]] = {}
        for file in self.files():
            self._index(file)

    def files(self) -> list[Path]:
        return sorted(self.folder.glob("[!._]*.parquet"))

    def covered(self, key: Key) -> spans.Spans:
        return spans.union(span for group in self.groups.get(key, ()) for span in group.spans)

    def read(self, key: Key, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        return (read_group(group, columns) for group in self.groups.get(key, ()))

    def add(self, key: Key, layout: Layout, table: pa.Table) -> None:
        if len(table):
            self._waiting.setdefault(key, (layout, []))[1].append(table)
            self.waiting_rows += len(table)

    def flush(self) -> None:
        if self._waiting:
            groups = [(key, layout, pa.concat_tables(tables)) for key, (layout, tables) in self._waiting.items()]
            self._write(self.folder / f"part-{time.time_ns():x}-{os.urandom(3).hex()}.parquet", groups)
            self._waiting, self.waiting_rows = {}, 0

    def remove(self, touches: Callable[[Key, Group], bool], doomed: Callable[[pa.Table], Array], keep_in: Path) -> None:
        """Move the `doomed` rows of the groups that it `touches` into the folder `keep_in`."""
        by_file: dict[Path, list[tuple[Key, Group]]] = {}
        for key, groups in self.groups.items():
            for group in groups:
                by_file.setdefault(group.file, []).append((key, group))
        attic = Parts(keep_in)
        for file, members in by_file.items():
            if not any(touches(*member) for member in members):
                continue
            kept = []
            for key, group in members:
                table = read_group(group)
                if touches(key, group):
                    mask = doomed(table)
                    attic.add(key, group.layout, table.filter(mask))
                    table = table.filter(~mask)
                kept += [(key, group.layout, table)] if len(table) else []
            attic.flush()
            self.forget(file)
            if kept:
                self._write(file, kept)
            else:
                file.unlink()

    def forget(self, file: Path) -> None:
        self.groups = {key: [group for group in groups if group.file != file] for key, groups in self.groups.items()}

    def _write(self, file: Path, groups: Sequence[tuple[Key, Layout, pa.Table]]) -> None:
        index = [
            {
                "key": key,
                "layout": layout,
                "spans": spans.spans_of(units_in(table, layout)),
                "failed": table["gamma_b"].null_count,
            }
            for key, layout, table in groups
        ]
        schema = groups[0][2].schema.with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
        repetitive = [field.name for field in schema if pa.types.is_string(field.type)]
        with (
            atomic_file(file) as stream,
            pq.ParquetWriter(stream, schema, use_dictionary=repetitive, write_page_checksum=True) as writer,
        ):
            for _, _, table in groups:
                writer.write_table(table, row_group_size=len(table))
            writer.add_key_value_metadata({_GROUPS_KEY: json.dumps(index)})
        self._index(file)

    def _index(self, file: Path) -> None:
        try:
            metadata = pq.read_metadata(file).metadata or {}
            check_format(int(metadata[VERSION_KEY]), file)
            index = json.loads(metadata[_GROUPS_KEY])
        except (pa.ArrowException, OSError, KeyError, ValueError):
            self.damaged.append(file)
            return
        for position, entry in enumerate(index):
            group = Group(file, position, Layout(*entry["layout"]), spans.union(entry["spans"]), entry["failed"])
            self.groups.setdefault(tuple(entry["key"]), []).append(group)


class DamagedPart(HjdistError):
    def __init__(self, file: Path) -> None:
        super().__init__(f"{file} is damaged. Run `hjdist verify {file.parents[1]} --repair`, and then resume the run.")
        self.file = file


def read_group(group: Group, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(group.file, page_checksum_verification=True) as file:
            return file.read_row_group(group.position, columns, use_threads=False).replace_schema_metadata()
    except (pa.ArrowException, OSError) as error:
        raise DamagedPart(group.file) from error
