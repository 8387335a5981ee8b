"""One part file: a row group for each point and scheme, and a footer that lists the cases of each."""

import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.atomic import atomic_file
from hjdist._base.experiment import Tables
from hjdist._base.numbering import Numbering
from hjdist._sweep.store import spans
from hjdist._sweep.store.rows import common_schema, failed_rows, filled_columns, with_schema
from hjdist._version import FORMAT_VERSION

VERSION_KEY = b"hjdist_format_version"
GROUPS_KEY = b"hjdist_groups"
Key = tuple[str, str]  # a point as text, and a scheme's label or a search's name


class NewGroup(NamedTuple):
    key: Key
    version: str
    numbering: Numbering
    table: pa.Table
    filled: tuple[str, ...]


class Packer(NamedTuple):
    """What a worker needs to encode a task's rows as a whole part. The driver then only has to write its bytes."""

    point: str
    versions: Mapping[str, str]  # by label
    numbering: Numbering
    schema: pa.Schema  # of the parts so far

    def pack(self, tables: Tables) -> Array:
        """The file as an array of bytes, which Ray hands over without a copy."""
        groups = [
            NewGroup((self.point, label), self.versions[label], self.numbering, table, filled_columns(table))
            for label, table in tables.items()
        ]
        stream = pa.BufferOutputStream()
        _encode(stream, groups, common_schema([self.schema, *(table.schema for table in tables.values())]))
        return np.frombuffer(stream.getvalue(), np.uint8)


def cases_in(table: pa.Table, numbering: Numbering) -> Array:
    return numbering.case_of(table["draw"].to_numpy(), table["error_sample"].to_numpy())


def write_part(folder: Path, groups: Sequence[NewGroup], schema: pa.Schema) -> Path:
    with atomic_file(file := _new_file(folder)) as stream:
        _encode(stream, groups, schema)
    return file


def write_packed(folder: Path, packed: Array) -> Path:
    with atomic_file(file := _new_file(folder)) as stream:
        stream.write(packed.data)
    return file


def _new_file(folder: Path) -> Path:
    return folder / f"part-{time.time_ns():x}-{os.urandom(3).hex()}.parquet"  # these names sort by time


def _encode(stream: BinaryIO, groups: Sequence[NewGroup], schema: pa.Schema) -> None:
    index = [
        {
            "key": key,
            "version": version,
            "layout": numbering,
            "spans": spans.spans_of(cases_in(table, numbering)),
            "failed": int(failed_rows(table).sum()),
            "filled": filled,
        }
        for key, version, numbering, table, filled in groups
    ]
    marked = schema.with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
    repetitive = [field.name for field in schema if pa.types.is_string(field.type)]
    with pq.ParquetWriter(stream, marked, use_dictionary=repetitive, write_page_checksum=True) as writer:
        for group in groups:
            writer.write_table(with_schema(group.table, schema), row_group_size=len(group.table))
        writer.add_key_value_metadata({GROUPS_KEY: json.dumps(index)})
