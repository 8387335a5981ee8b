"""Moving rows between a table's folder, which holds exactly the current ones, and `superseded/`, which holds the rest.

New parts are always written before the old ones are deleted, so a kill can leave a row twice but never loses one.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa

from hjdist._campaign.rows import failed_rows, still_filled
from hjdist._provenance.fingerprint import Fingerprint
from hjdist._store import spans
from hjdist._store.part_format import Group, Key, NewGroup, read_group, write_parts
from hjdist._store.parts import Parts, rows_of, successes_and_failures, with_key
from hjdist._util.files import delete, move


class Arrangement:
    """Where the rows of each stored group belong, under the parts' selection."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._places: dict[tuple[Path, int], list[tuple[Key, spans.Spans]]] = defaultdict(list)
        for key, draws in parts.selection.wanted() if parts.footers else ():
            for group, cases in parts.claims(key):
                if wanted := spans.intersection(cases, [(0, draws * group.numbering.cases_per_draw)]):
                    self._places[group.file, group.position].append((key, wanted))

    def leaving(self) -> int:
        """The rows in the table's own folder that do not count."""
        return sum(self._left_rows(group) for group in self._parts.all_groups(self._parts.folder))

    def returning(self) -> int:
        """The rows in `superseded/` that count."""
        return sum(group.rows - self._left_rows(group) for group in self._parts.all_groups(self._parts.superseded))

    def unused(self) -> Counter[str]:
        """The rows that do not count, wherever they lie, by scheme."""
        counts: Counter[str] = Counter()
        for group in self._parts.all_groups():
            counts[group.key[1]] += self._left_rows(group)
        return +counts

    def is_met(self) -> bool:
        """Whether the table's own folder holds the rows that count, and no others."""
        return not self.leaving() and not self.returning()

    def carry_out(self) -> None:
        parts = self._parts
        places = {file: self._whole_place(file) for file in parts.footers}
        mixed = [file for file, folder in places.items() if folder is None]
        parts.replace(mixed, self._remake)
        moves = {file: folder / file.name for file, folder in places.items() if folder not in (None, file.parent)}
        for file, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            move(file, target)
        parts.forget(moves)
        parts.index(target for target in moves.values() if target not in parts.footers)

    def _whole_place(self, file: Path) -> Path | None:
        """The folder in which the file belongs as it is, or None where it must be written anew."""
        groups = self._parts.footers[file].groups
        places = [self._places.get((file, group.position), []) for group in groups]
        if not any(places):
            return self._parts.superseded
        for group, place in zip(groups, places, strict=True):
            if place != [(group.key, group.spans)]:
                return None
        return self._parts.folder

    def _remake(self, group: Group) -> Iterator[tuple[Path, NewGroup]]:
        for key, cases in self._places.get((group.file, group.position), []):
            rows = with_key(rows_of(group, cases), group.key, key)
            yield self._parts.folder, new_group(group, rows)._replace(key=key)
        if left := self._left(group):
            yield self._parts.superseded, new_group(group, rows_of(group, left))

    def _left(self, group: Group) -> spans.Spans:
        placed = self._places.get((group.file, group.position), [])
        return spans.without(group.spans, spans.union(span for _, cases in placed for span in cases))

    def _left_rows(self, group: Group) -> int:
        return spans.size(self._left(group)) * group.numbering.trials_per_case


def arrange(parts: Parts) -> None:
    # A part's name stands for its content, so one that lies in both folders is a copy.
    copies = [file for file in parts.footers if file.parent == parts.superseded]
    copies = [file for file in copies if _same_part(parts, file, parts.folder / file.name)]
    for file in copies:
        delete(file)
    parts.forget(copies)
    Arrangement(parts).carry_out()


def even_out_columns(parts: Parts) -> None:
    """Give every part the same columns, since most readers of a folder take the first file's for all."""
    whole = parts.schema()
    uneven = [file for file, footer in parts.footers.items() if set(footer.schema) != set(whole)]
    uneven = [file for file in uneven if file.parent == parts.folder]
    written = []
    for file in uneven:
        groups = [new_group(group, read_group(group)) for group in parts.footers[file].groups]
        written += write_parts(parts.folder, groups, whole)
        delete(file)
    parts.forget(uneven)
    parts.index(written)


def set_failures_aside(parts: Parts) -> None:
    """Move the failed trials to `superseded/` without their fingerprints, so that no later run reuses them."""

    def remake(group: Group) -> Iterator[tuple[Path, NewGroup]]:
        table = read_group(group)
        failed = failed_rows(table) & parts.selection.accepts(group)
        if failed.any():
            yield parts.superseded, new_group(group, table.filter(failed))._replace(fingerprints=())
        if not failed.all():
            yield group.file.parent, new_group(group, table.filter(~failed))

    parts.replace(
        {group.file for group in parts.all_groups() if group.failed and parts.selection.accepts(group)}, remake
    )


def add_fingerprint(parts: Parts, groups: Iterable[Group], fingerprint: Fingerprint) -> None:
    """Let the successes of these groups count for another fingerprint too, where they lie."""
    chosen = {(group.file, group.position) for group in groups}

    def remake(group: Group) -> Iterator[tuple[Path, NewGroup]]:
        changed = successes_and_failures(group)[0] if (group.file, group.position) in chosen else []
        if changed:
            fingerprints = *group.fingerprints, fingerprint._replace(settings=group.settings)
            yield group.file.parent, new_group(group, rows_of(group, changed))._replace(fingerprints=fingerprints)
        if others := spans.without(group.spans, changed):
            yield group.file.parent, new_group(group, rows_of(group, others))

    parts.replace({file for file, _ in chosen}, remake)


def new_group(group: Group, rows: pa.Table) -> NewGroup:
    """Some or all of a stored group's rows, to be written again."""
    return NewGroup(
        group.key, group.fingerprints, group.session, group.numbering, rows, still_filled(group.filled, rows)
    )


def _same_part(parts: Parts, first: Path, second: Path) -> bool:
    return second in parts.footers and parts.footers[first].has_fingerprints
