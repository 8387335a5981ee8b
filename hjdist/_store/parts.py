"""A table that grows as a folder of Parquet part files, indexed by their footers.

The footers alone say what is done and what made it, so no index can disagree with the data. A part is trusted for its
fingerprints, and never for the folder that it lies in. It is never changed: it is moved whole, or replaced by one of a
new name. Of two rows for one trial a success counts, so a folder reads right whatever has been copied into it.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from hjdist._campaign.outline import Numbering
from hjdist._campaign.rows import common_schema, failed_rows, filled_columns, join_rows, make_rows
from hjdist._store import spans
from hjdist._store.part_format import (
    SUPERSEDED,
    DamagedPart,
    Footer,
    Group,
    Key,
    NewGroup,
    Packer,
    cases_in,
    is_intact,
    read_footer,
    read_group,
    session_name,
    write_packed,
    write_parts,
)
from hjdist._store.selection import Selection
from hjdist._usercode.loading import current_command
from hjdist._util.arrays import Array
from hjdist._util.files import delete

Claim = tuple[Group, spans.Spans]  # a group, and those of its cases that count


class Parts:
    def __init__(self, folder: Path) -> None:
        """The table is empty until files are indexed, and no row counts until it has a selection."""
        self.folder = folder
        self.superseded = folder.parent / SUPERSEDED / folder.name
        self.footers: dict[Path, Footer] = {}
        self.damaged: list[Path] = []
        self.waiting_rows = 0
        self.waiting_bytes = 0
        self.command = current_command()[:12]  # tells the rows that are added now from all others
        self._selection: Selection | None = None
        self._waiting: dict[tuple[Key, str], tuple[Numbering, list[pa.Table]]] = {}  # by key and host
        # By name and digest of the settings, and then by the point in the group's own key.
        self._accepted: dict[tuple[str, str], dict[str, list[Group]]] = {}
        self._own_schemas: dict[tuple[pa.Field, ...], pa.Schema] = {}  # of the parts in `folder`

    @property
    def selection(self) -> Selection:
        assert self._selection is not None
        return self._selection

    def select(self, selection: Selection) -> "Parts":
        self._selection = selection
        self._index_all()
        return self

    def index(self, files: Iterable[Path], read: Callable[[Path], Footer] = read_footer) -> None:
        for file in files:
            try:
                footer = read(file)
            except FileNotFoundError:
                continue
            except DamagedPart:
                self.damaged.append(file)
                continue
            self.footers[file] = footer
            self._index(file, footer)

    def find_damage(self) -> None:
        """Read the parts that have rows that count, and add those with damaged bytes to `damaged`."""
        for file, footer in self.footers.items():
            counts = file.parent == self.folder or any(map(self.selection.accepts, footer.groups))
            if counts and file not in self.damaged and not is_intact(footer, has_trials=self.selection.one_row_a_case):
                self.damaged.append(file)

    def forget(self, files: Iterable[Path]) -> None:
        for file in files:
            self.footers.pop(file, None)
        self._index_all()

    def forget_later_draws(self, draws: int) -> None:
        """Leave out the files that hold nothing of the first `draws` draws, so that those are quick to read."""

        def is_early(group: Group) -> bool:
            return any(start < draws * group.numbering.cases_per_draw for start, _ in group.spans)

        self.forget([file for file, footer in self.footers.items() if not any(map(is_early, footer.groups))])

    def all_groups(self, folder: Path | None = None) -> list[Group]:
        """The groups in one folder, or else in all."""
        footers = [footer for file, footer in self.footers.items() if folder in (None, file.parent)]
        return [group for footer in footers for group in footer.groups]

    def groups_of(self, key: Key) -> list[Group]:
        """The groups that have rows for this key, the preferred first. They may have been stored under another key."""
        if not self._accepted:  # the quick way, for a new sweep of very many points
            return []
        by_point = self._accepted.get((key[1], self.selection.settings_digest(key)), {})
        own = by_point.get(key[0], [])
        others = [group for point, groups in by_point.items() if point != key[0] for group in groups]
        return [*sorted(own, key=self._preference, reverse=True), *sorted(others, key=self._preference, reverse=True)]

    def covered(self, key: Key) -> spans.Spans:
        return spans.union(span for group in self.groups_of(key) for span in group.spans)

    def claims(self, key: Key) -> list[Claim]:
        """Choose, for each case of this key, the one group whose rows count."""
        groups = self.groups_of(key)
        if len(groups) == 1 or not self.selection.one_row_a_case:
            return [(group, group.spans) for group in groups]
        all_spans = [span for group in groups for span in group.spans]
        if spans.size(spans.union(all_spans)) == spans.size(all_spans):
            return [(group, group.spans) for group in groups]
        counted: list[spans.Spans] = [[] for _ in groups]
        taken: spans.Spans = []
        for offers in zip(*map(successes_and_failures, groups), strict=True):
            for index, cases in enumerate(offers):
                counted[index] = spans.union(counted[index] + spans.without(cases, taken))
                taken = spans.union(taken + cases)
        return [(group, cases) for group, cases in zip(groups, counted, strict=True) if cases]

    def read(
        self, key: Key, columns: Sequence[str] | None = None, *, with_failures: bool = False
    ) -> Iterator[pa.Table]:
        """Each case's rows once. `with_failures` skips groups that have none."""
        for group, cases in self.claims(key):
            if with_failures and not group.failed:
                continue
            if columns is None:
                yield with_key(rows_of(group, cases), group.key, key)
            else:
                yield rows_of(group, cases, columns)

    def add(self, key: Key, numbering: Numbering, table: pa.Table, host: str = "") -> None:
        self._waiting.setdefault((key, host), (numbering, []))[1].append(table)
        self.waiting_rows += len(table)
        self.waiting_bytes += table.nbytes

    def packer(self, keys: Iterable[Key], numbering: Numbering) -> Packer:
        return Packer({key: self.selection.fingerprint(key) for key in keys}, self.command, numbering, self.schema())

    def add_packed(self, packed: Array) -> None:
        self.index([write_packed(self.folder, packed)])

    def flush(self) -> None:
        groups = []
        for (key, host), (numbering, tables) in self._waiting.items():
            table = join_rows(tables)
            origin = (self.selection.fingerprint(key),), session_name(self.command, host)
            groups.append(NewGroup(key, *origin, numbering, table, filled_columns(table)))
        self.index(write_parts(self.folder, groups, self.schema()))
        self._waiting = {}
        self.waiting_rows = self.waiting_bytes = 0

    def schema(self) -> pa.Schema:
        """The columns of all parts in `folder`. Their order and types are the same in most."""
        return common_schema(list(self._own_schemas.values()))

    def replace(self, files: Iterable[Path], remake: Callable[[Group], Iterable[tuple[Path, NewGroup]]]) -> None:
        """Write what `remake` makes of each group into the folder that it names, and delete these files."""
        replaced = []
        try:
            for file in sorted(files):
                by_folder = defaultdict(list)
                for group in self.footers[file].groups:
                    for folder, new in remake(group):
                        by_folder[folder].append(new)
                written = [part for folder, groups in by_folder.items() for part in write_parts(folder, groups)]
                delete(file)
                replaced.append(file)
                self.footers |= {part: read_footer(part) for part in written}
        finally:
            self.forget(replaced)

    def _preference(self, group: Group) -> tuple[bool, str]:
        return group.file.parent == self.folder, group.file.name

    def _index_all(self) -> None:
        self._accepted = {}
        self._own_schemas = {}
        for file, footer in self.footers.items():
            self._index(file, footer)

    def _index(self, file: Path, footer: Footer) -> None:
        if file.parent == self.folder:
            padding = set.intersection(*(set(group.padding) for group in footer.groups))
            own = [field for field in footer.schema if field.name not in padding]
            self._own_schemas[tuple(own)] = pa.schema(own)
        for group in footer.groups:
            if self._selection and self._selection.accepts(group):
                by_point = self._accepted.setdefault((group.key[1], group.settings), {})
                by_point.setdefault(group.key[0], []).append(group)


def rows_of(group: Group, cases: spans.Spans, columns: Sequence[str] | None = None) -> pa.Table:
    if cases == group.spans:
        return read_group(group, columns)
    table = read_group(group, columns and list({"draw", "error_sample", *columns}))
    return table.filter(spans.contains(cases, cases_in(table, group.numbering))).select(columns or table.column_names)


def with_key(table: pa.Table, stored: Key, key: Key) -> pa.Table:
    """The rows with the columns of another point, as when a setting was fixed and is now swept."""
    if stored == key:
        return table
    blank = np.zeros(len(table), np.int64)
    keys = make_rows(json.loads(key[0]), key[1], blank, blank, {}).drop_columns(["draw", "error_sample"])
    rest = [name for name in table.column_names if name not in (*json.loads(stored[0]), *keys.column_names)]
    return pa.table([*keys.columns, *table.select(rest).columns], names=[*keys.column_names, *rest])


def successes_and_failures(group: Group) -> tuple[spans.Spans, spans.Spans]:
    if not group.failed:
        return group.spans, []
    table = read_group(group, ["draw", "error_sample", "status"])
    cases = cases_in(table, group.numbering)
    failed = cases[failed_rows(table)]
    return spans.spans_of(np.setdiff1d(cases, failed)), spans.spans_of(failed)
