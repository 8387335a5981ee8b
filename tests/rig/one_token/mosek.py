"""A stand-in for MOSEK with a floating licence of one token, which is a lock on the file $TOKEN_FILE.

With this folder on PYTHONPATH, Clarabel answers in MOSEK's name. As with MOSEK, a process keeps its token after a
solve unless MSK_IPAR_CACHE_LICENSE is off. Each refusal adds a byte to the file.
"""

import fcntl
import os
import time
from types import SimpleNamespace

feature = SimpleNamespace(pts=0)
_kept = []


class Error(Exception):
    def __init__(self, errno):
        super().__init__(f"error {errno}")
        self.errno = errno


def _take_token():
    token = open(os.environ["TOKEN_FILE"], "ab", buffering=0)  # noqa: SIM115, PTH123
    try:
        fcntl.flock(token, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with token:
            token.write(b".")
        raise Error(1016) from None
    return token


class Env:
    def __enter__(self):
        import cvxpy

        real = cvxpy.Problem.solve

        def solve(problem, solver=None, mosek_params=None, **settings):
            if solver != "MOSEK":
                return real(problem, solver=solver, **settings)
            _kept[:] = _kept or [_take_token()]
            try:
                time.sleep(0.02)
                return real(problem, solver="CLARABEL", **settings)
            finally:
                if mosek_params.get("MSK_IPAR_CACHE_LICENSE") == 0:
                    _kept.pop().close()

        cvxpy.Problem.solve = solve
        return self

    def __exit__(self, *_):
        pass

    def checkoutlicense(self, _):
        _take_token().close()
