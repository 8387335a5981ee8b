"""Keep what was worked out from a problem's structure, for the next problem that differs only in its numbers.

An entry is a function of its key alone, so the cache saves time and never changes an answer.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

MOST_BYTES = 2**28
_LEAST_BYTES = 2**16  # what an entry counts for, however small its arrays are
Entry = TypeVar("Entry")


class StructureCache:
    """A cache that is bounded in bytes, and drops what was used least recently. Threads may share it."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.bytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], tuple[Entry, int]]) -> Entry:
        """Return the entry for a key. If there is none, `make` gives it, with about how many bytes it takes."""
        with self._lock:
            if found := self._entries.get(key):
                self._entries.move_to_end(key)
                return found[0]
        entry, size = make()
        size += _LEAST_BYTES
        with self._lock:
            if key not in self._entries and size <= MOST_BYTES:
                self._entries[key] = entry, size
                self.bytes += size
            while self.bytes > MOST_BYTES:
                self.bytes -= self._entries.popitem(last=False)[1][1]
        return entry


STRUCTURES = StructureCache()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock just then
    os.register_at_fork(after_in_child=STRUCTURES.clear)
