"""Telling of a scheme's first failure at once, and giving up where only costly failures come."""

from dataclasses import dataclass

import pyarrow as pa

from hjdist._campaign.experiment import MALFORMED
from hjdist._campaign.rows import failed_rows
from hjdist._store.part_format import Key
from hjdist._store.parts import Parts
from hjdist._store.selection import describe_key
from hjdist._store.store import Notify
from hjdist._util.errors import HjdistError

SKIPPED = "skipped"  # the status of a trial that was given up on
_MOST_OF_A_SCHEME = 4  # costly failures with no success at any point
_MOST_AT_A_POINT = 8  # the same at one point, of a scheme that works elsewhere
_COSTLY_STATUSES = ("timeout", "crashed")
# Quick failures cost nothing, so all are computed, and each keeps its own cause.
_COSTLY_SECONDS = 5.0


@dataclass
class _Tally:
    has_success: bool = False
    costly_failures: int = 0
    first_cause: str = ""


class Triage:
    def __init__(self, stored: Parts, notify: Notify) -> None:
        self._notify = notify
        self._schemes: dict[str, _Tally] = {}
        self._series: dict[Key, _Tally] = {}
        for group in stored.all_groups(stored.folder):
            if group.succeeded:
                self.note_success(group.key)

    def take_in(self, key: Key, rows: pa.Table, seconds: float, *, are_cells: bool) -> None:
        """Count the failures among these rows, whose task took `seconds`."""
        failures = rows.filter(failed_rows(rows)).select(["draw", "status", "detail"])
        scheme, series = self._tallies(key)
        if len(failures) < len(rows):
            self.note_success(key)
        if not len(failures) or self.reason_to_skip(key):
            return
        statuses = failures["status"].to_pylist()
        first = failures.slice(0, 1).to_pylist()[0]
        costly = len(failures) if seconds / len(rows) > _COSTLY_SECONDS else sum(map(statuses.count, _COSTLY_STATUSES))
        if are_cells and not costly:  # a search steps around a cell that is merely unsolved
            return
        cause = f"{first['status']}: {first['detail']}"
        if first["status"] == MALFORMED and not scheme.has_success:
            raise HjdistError(f"{describe_key(key)}, draw {first['draw']}: {first['detail']}")
        if not scheme.first_cause:
            self._notify(f"warning: {describe_key(key)} failed on draw {first['draw']}: {cause}")
        for tally in (scheme, series):
            tally.costly_failures += costly
            tally.first_cause = tally.first_cause or cause
        if reason := self.reason_to_skip(key):
            self._notify(f"warning: {key[1] if not scheme.has_success else describe_key(key)} is {reason}")

    def note_success(self, key: Key) -> None:
        for tally in self._tallies(key):
            tally.has_success = True

    def reason_to_skip(self, key: Key) -> str:
        """Why these trials are given up on. It is empty while it is worth going on."""
        for tally, most in zip(self._tallies(key), (_MOST_OF_A_SCHEME, _MOST_AT_A_POINT), strict=True):
            if not tally.has_success and tally.costly_failures >= most:
                return f"given up after {most} failures and no success. The first was {tally.first_cause}"
        return ""

    def _tallies(self, key: Key) -> tuple[_Tally, _Tally]:
        return self._schemes.setdefault(key[1], _Tally()), self._series.setdefault(key, _Tally())
