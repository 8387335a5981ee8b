"""Running a task in a worker process, with a watchdog against solves that hang."""

import faulthandler
import os
import pickle
import sys
import time
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hjdist._base.errors import HjdistError
from hjdist._experiments.harvest_and_jam.tasks import Tables, Task, Work
from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.catalogue import SCHEMES, method_of
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.own import describe, own_scheme
from hjdist._radio.schemes.solve import solve_batch
from hjdist._radio.solvers.attempts import choose_solver
from hjdist._sweep.cluster.environment import ONE_THREAD, USER_HOME


class Order(NamedTuple):
    task: Task
    timeout: float  # seconds that one solve may take
    expected: float  # seconds that the whole task should take
    careful: bool  # an earlier attempt died, so find out which solve is to blame

    def deadline(self, count: int) -> float:
        """The seconds allowed for `count` of the task's solves."""
        return self.timeout + 4 * self.expected * (count - 1) / len(self.task)


class Done(NamedTuple):
    tables: Tables
    seconds: float


def execute(payload: bytes) -> tuple[str, object]:
    """("done", Done), ("refused", why this node cannot do it), or ("raised", what went wrong)."""
    order: Order = pickle.loads(payload)
    try:
        prepare(order.task.work)
    except HjdistError as error:
        return "refused", str(error)
    start = time.perf_counter()
    if order.careful:
        from hjdist._sweep.engine.isolation import run_isolated

        return "done", Done(run_isolated(order), order.expected)
    # This timer runs outside the interpreter, so it also ends a hang in compiled code.
    faulthandler.dump_traceback_later(order.deadline(len(order.task)), exit=True, file=sys.__stderr__ or 2)
    try:
        return "done", Done(order.task.run(), time.perf_counter() - start)
    except Exception as error:
        return "raised", describe(error)
    finally:
        faulthandler.cancel_dump_traceback_later()


def prepare(work: Work) -> None:
    """Check that this node can do the work, and load what it needs so that no solve's clock pays for that."""
    prepare_process()
    choose_solver(work.options.solver, "reduced", perfect_csi=True)
    if work.own and work.own.sources is None:
        _check_installed(work.own.label, work.own.digest)
    elif work.own:
        with work.own.loaded():
            pass
    elif work.problem in SCHEMES:
        scheme = SCHEMES[work.problem]
        load_method(method_of(scheme, work.options), scheme.perfect_csi)


@cache
def prepare_process() -> None:
    if USER_HOME in os.environ:
        os.environ["HOME"] = os.environ[USER_HOME]
    # The variables reach libraries that load later, and the call those that are loaded already.
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)


@cache
def load_method(method: str, perfect_csi: bool) -> None:
    if method == "full":
        import hjdist._radio.schemes.full  # noqa: F401
    elif not perfect_csi:
        channels = draw_channels(Scenario(), 0, np.arange(1))
        solve_batch(["robust", "robust-exact"], channels, Scenario(), Options(), gamma_e=1.0)


@cache
def _check_installed(name: str, digest: str) -> None:
    if own_scheme(name).digest != digest:
        raise HjdistError(f"its code for the scheme '{name}' differs from the driver's. Install the same version.")
