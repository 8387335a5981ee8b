"""A stand-in for MOSEK with a floating licence of one seat, which is a lock on the file $TOKEN_FILE.

With this folder on PYTHONPATH, Clarabel answers in MOSEK's name. As with MOSEK, a process keeps its seat after a
solve, until it checks it in or unless MSK_IPAR_CACHE_LICENSE is off. The file gets a + for each seat that is taken.
"""

import fcntl
import os
import time
from types import SimpleNamespace

from cvxpy import Problem

feature = SimpleNamespace(pts=0)
_kept = []


class Error(Exception):
    def __init__(self, errno):
        super().__init__(f"error {errno}")
        self.errno = errno


def _take_seat():
    seat = open(os.environ["TOKEN_FILE"], "ab", buffering=0)  # noqa: SIM115, PTH123
    try:
        fcntl.flock(seat, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        seat.close()
        raise Error(1016) from None
    seat.write(b"+")
    return seat


def _optimize(keeps_seat=True):
    _kept[:] = _kept or [_take_seat()]
    time.sleep(0.02)
    if not keeps_seat:
        _kept.pop().close()


class Task:
    def optimize(self):
        _optimize()


class Env:
    def __init__(self, globalenv=False):
        self._is_global = globalenv

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def checkoutlicense(self, _):
        if not _kept:
            _take_seat().close()

    def checkinall(self):
        if self._is_global and _kept:
            _kept.pop().close()


def _solve(problem, solver=None, *, mosek_params=None, **settings):
    if solver == "MOSEK":
        _optimize((mosek_params or {}).get("MSK_IPAR_CACHE_LICENSE", 1))
    return _real(problem, solver="CLARABEL" if solver == "MOSEK" else solver, **settings)


_real = Problem._solve
Problem._solve = _solve
