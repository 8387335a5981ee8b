"""A table that grows as a folder of Parquet part files.

A part has one row group for each point and scheme in it, and its footer lists the cases that each group covers. So the
footers alone say what is done, and no index can disagree with the data. A part is never changed: to lose rows or gain
columns, it is replaced by one of a new name. A group names the version of the scheme that made it, and of two rows for
one trial a success counts, or else the later. So a folder reads right even with replaced parts left in it.
"""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.experiment import Point
from hjdist._base.numbering import Numbering
from hjdist._base.outline import SchemeOutline
from hjdist._sweep.store import spans
from hjdist._sweep.store.part_format import (
    GROUPS_KEY,
    VERSION_KEY,
    Key,
    NewGroup,
    Packer,
    cases_in,
    write_packed,
    write_part,
)
from hjdist._sweep.store.rows import common_schema, failed_rows, filled_columns, join_rows
from hjdist._version import FORMAT_VERSION


def point_key(point: Point) -> str:
    return json.dumps(dict(point), sort_keys=True)


def series_key(point: Point, scheme: SchemeOutline) -> Key:
    return point_key(scheme.own_point(point)), scheme.label


def describe_key(key: Key) -> str:
    point = ", ".join(f"{name}={value}" for name, value in json.loads(key[0]).items())
    return f"{key[1]} at {point}" if point else key[1]


def check_format(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise HjdistError(f"{file} has format version {version}, from a later release. Upgrade hjdist to open it.")


class DamagedPart(HjdistError):
    def __init__(self, file: Path) -> None:
        repair = command_line("verify", file.parents[1], "--repair")
        super().__init__(f"{file} is damaged. Run `{repair}`, and then resume the run.")
        self.file = file


class Group(NamedTuple):
    """A stored row group."""

    file: Path
    position: int
    key: Key
    version: str
    numbering: Numbering
    spans: spans.Spans  # of cases
    failed: int  # rows
    filled: tuple[str, ...]  # the columns that hold numbers; format 1 does not say

    @property
    def succeeded(self) -> int:
        return spans.size(self.spans) * self.numbering.trials_per_case - self.failed


class Parts:
    def __init__(
        self,
        folder: Path,
        versions: Mapping[str, str] | None = None,
        required: Collection[str] = (),
        also: Sequence[Path] = (),
    ) -> None:
        """Rows count if they have the version that `versions` gives their name, and the `required` columns.

        The folders in `also` are read with this one.
        """
        self.folder, self._versions, self._required = folder, dict(versions or {}), set(required)
        self._incomplete: list[Group] = []  # they lack a column, and stay until they are computed again
        self.groups: dict[Key, list[Group]] = {}
        self.outdated: list[Group] = []
        self.damaged: list[Path] = []
        self.waiting_rows = 0
        self._waiting: dict[Key, tuple[str, Numbering, list[pa.Table]]] = {}
        self._schemas: dict[Path, pa.Schema] = {}
        self._distinct_schemas: dict[frozenset[tuple[str, int]], pa.Schema] = {}
        for source in (folder, *also):
            for file in part_files(source):
                self._index(file)

    def all_groups(self) -> list[Group]:
        return self.outdated + self._incomplete + [group for groups in self.groups.values() for group in groups]

    def covered(self, key: Key) -> spans.Spans:
        return spans.union(span for group in self.groups.get(key, ()) for span in group.spans)

    def read(
        self, key: Key, columns: Sequence[str] | None = None, *, with_failures: bool = False
    ) -> Iterator[pa.Table]:
        """Each case's rows once. `with_failures` skips groups that have none."""
        for group, replaced in self._with_replaced(key):
            if with_failures and not group.failed:
                continue
            if not replaced:
                yield read_group(group, columns)
                continue
            table = read_group(group, None if columns is None else list({"draw", "error_sample", *columns}))
            yield table.filter(~_among(replaced, group, table)).select(columns or table.column_names)

    def add(self, key: Key, numbering: Numbering, table: pa.Table, version: str = "") -> None:
        """The version is that of the key's name in `versions`, unless one is given."""
        self._waiting.setdefault(key, (version or self._versions.get(key[1], ""), numbering, []))[2].append(table)
        self.waiting_rows += len(table)

    def packer(self, point: str, labels: Iterable[str], numbering: Numbering) -> Packer:
        return Packer(point, {label: self._versions.get(label, "") for label in labels}, numbering, self._schema())

    def add_packed(self, packed: Array) -> None:
        self._index(write_packed(self.folder, packed))

    def flush(self) -> None:
        groups = []
        for key, (version, numbering, tables) in self._waiting.items():
            table = join_rows(tables)
            groups.append(NewGroup(key, version, numbering, table, filled_columns(table)))
        if groups:
            self._index(write_part(self.folder, groups, self._schema(group.table.schema for group in groups)))
        self._waiting, self.waiting_rows = {}, 0

    def replaced(self) -> dict[tuple[Path, int], spans.Spans]:
        """By file and position, the cases of each group that another version or another part has replaced."""
        found = {(group.file, group.position): group.spans for group in self.outdated}
        for key in self.groups:
            found |= {(group.file, group.position): cases for group, cases in self._with_replaced(key) if cases}
        successes = {key: self._successes(key) for key in {group.key for group in self._incomplete}}
        for group in self._incomplete:
            if cases := spans.intersection(group.spans, successes[group.key]):
                found[group.file, group.position] = cases
        return found

    def remove_replaced(self, attic: Path) -> None:
        replaced = self.replaced()

        def is_replaced(group: Group, table: pa.Table) -> Array:
            return _among(replaced.get((group.file, group.position), []), group, table)

        self._rewrite({file for file, _ in replaced}, is_replaced, attic)

    def remove_failed(self, attic: Path) -> None:
        files = {group.file for groups in self.groups.values() for group in groups if group.failed}
        self._rewrite(files, lambda _, table: failed_rows(table), attic)

    def remove_all(self, attic: Path) -> None:
        self._rewrite(set(self._schemas), lambda _, table: np.ones(len(table), bool), attic)

    def even_out_columns(self) -> None:
        """Give every part every column, since most readers of a folder take the first file's for all."""
        whole = self._schema()
        narrow = {file for file, schema in self._schemas.items() if _columns_of(schema) != _columns_of(whole)}
        self._rewrite(narrow, lambda _, table: np.zeros(len(table), bool), self.folder, whole)

    def forget(self, files: set[Path]) -> None:
        self.groups = {
            key: [group for group in groups if group.file not in files] for key, groups in self.groups.items()
        }
        self.outdated = [group for group in self.outdated if group.file not in files]
        self._incomplete = [group for group in self._incomplete if group.file not in files]
        self._schemas = {file: schema for file, schema in self._schemas.items() if file not in files}
        self._distinct_schemas = {_columns_of(schema): schema for schema in self._schemas.values()}

    def _successes(self, key: Key) -> spans.Spans:
        return spans.union(span for group in self.groups.get(key, ()) for span in _successes_and_failures(group)[0])

    def _with_replaced(self, key: Key) -> list[tuple[Group, spans.Spans]]:
        """Each group, with those of its cases for which another group's rows count."""
        groups = sorted(self.groups.get(key, ()), key=lambda group: group.file.name, reverse=True)
        replaced: list[spans.Spans] = [[] for _ in groups]
        if spans.size(self.covered(key)) < sum(spans.size(group.spans) for group in groups):
            taken: spans.Spans = []
            for claims in zip(*map(_successes_and_failures, groups), strict=True):
                for index, cases in enumerate(claims):
                    replaced[index] = spans.union(replaced[index] + spans.intersection(cases, taken))
                    taken = spans.union(taken + cases)
        return list(zip(groups, replaced, strict=True))

    def _rewrite(
        self, files: set[Path], doomed: Callable[[Group, pa.Table], Array], attic: Path, schema: pa.Schema | None = None
    ) -> None:
        """Replace these files, and move their `doomed` rows into the folder `attic`."""
        by_file: dict[Path, list[Group]] = {file: [] for file in sorted(files)}
        for group in self.all_groups():
            by_file.get(group.file, []).append(group)
        for file, groups in by_file.items():
            kept: list[NewGroup] = []
            removed: list[NewGroup] = []
            for group in groups:
                table = read_group(group)
                mask = doomed(group, table)
                for side, rows in ((kept, table.filter(~mask)), (removed, table.filter(mask))):
                    if len(rows):
                        side.append(NewGroup(group.key, group.version, group.numbering, rows, group.filled))
            if removed:
                write_part(attic, removed, self._schemas[file])
            if kept:
                self._index(write_part(self.folder, kept, schema or _used_columns(kept)))
            file.unlink()
            self.forget({file})

    def _schema(self, more: Iterable[pa.Schema] = ()) -> pa.Schema:
        """The columns of all parts. Their order and types are the same in most."""
        distinct = self._distinct_schemas | {_columns_of(schema): schema for schema in more}
        return common_schema(list(distinct.values()))

    def _index(self, file: Path) -> None:
        try:
            footer = pq.read_metadata(file)
            metadata = footer.metadata or {}
            check_format(int(metadata[VERSION_KEY]), file)
            index = json.loads(metadata[GROUPS_KEY])
        except FileNotFoundError:  # its writer has just replaced it
            return
        except (pa.ArrowException, OSError, KeyError, ValueError):
            self.damaged.append(file)
            return
        schema = self._schemas[file] = footer.schema.to_arrow_schema().remove_metadata()
        self._distinct_schemas[_columns_of(schema)] = schema
        for position, entry in enumerate(index):
            key, numbering, cases = tuple(entry["key"]), Numbering(*entry["layout"]), spans.union(entry["spans"])
            filled = tuple(entry.get("filled", ()))
            group = Group(file, position, key, entry["version"], numbering, cases, entry["failed"], filled)
            if self._versions.get(key[1], group.version) != group.version:
                self.outdated.append(group)
            elif group.succeeded and not self._required.issubset(filled):
                self._incomplete.append(group)
            else:
                self.groups.setdefault(key, []).append(group)


def part_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!._]*.parquet"))


def read_group(group: Group, columns: Sequence[str] | None = None) -> pa.Table:
    """A column of numbers that the part lacks is null."""
    try:
        with pq.ParquetFile(group.file, page_checksum_verification=True) as file:
            table = file.read_row_group(group.position, columns, use_threads=False).replace_schema_metadata()
    except FileNotFoundError:
        raise HjdistError(f"{group.file} was replaced while it was being read. Run the same command again.") from None
    except (pa.ArrowException, OSError) as error:
        raise DamagedPart(group.file) from error
    for name in set(columns or ()) - set(table.column_names):
        table = table.append_column(name, pa.nulls(len(table), pa.float64()))
    return table.select(columns) if columns else table


def _columns_of(schema: pa.Schema) -> frozenset[tuple[str, int]]:
    return frozenset((field.name, field.type.id) for field in schema)


def _used_columns(groups: Sequence[NewGroup]) -> pa.Schema:
    """A column that only the removed rows had must go, since the next to use its name may give it another type."""
    fields = groups[0].table.schema
    return pa.schema(
        field for field in fields if any(each.table[field.name].null_count < len(each.table) for each in groups)
    )


def _successes_and_failures(group: Group) -> tuple[spans.Spans, spans.Spans]:
    if not group.failed:
        return group.spans, []
    table = read_group(group, ["draw", "error_sample", "status"])
    cases, failed = cases_in(table, group.numbering), failed_rows(table)
    return spans.spans_of(np.setdiff1d(cases, cases[failed])), spans.spans_of(cases[failed])


def _among(cases: spans.Spans, group: Group, table: pa.Table) -> Array:
    return spans.contains(cases, cases_in(table, group.numbering))
