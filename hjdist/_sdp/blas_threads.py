"""Limit BLAS to one thread while any solve runs. More slow these sizes down, and let answers depend on the machine."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """A context that threads may share: the first to enter sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [(each, count) for each in _libraries() if (count := each.get_num_threads()) != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for library, count in [] if self._users else self._before:
                library.set_num_threads(count)


ONE_THREAD = _OneThread()
