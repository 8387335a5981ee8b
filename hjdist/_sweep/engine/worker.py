"""Running a task in a worker process, with a watchdog against solves that hang."""

import faulthandler
import pickle
import sys
import time
from typing import NamedTuple

from hjdist._base.errors import HjdistError
from hjdist._base.experiment import Tables
from hjdist._base.user_code import describe
from hjdist._sweep.engine.isolation import run_isolated
from hjdist._sweep.engine.order import Order, prepare


class Done(NamedTuple):
    tables: Tables
    seconds: float


def execute(payload: bytes) -> tuple[str, object]:
    """("done", Done), ("refused", why this node cannot do it), or ("raised", what went wrong)."""
    order: Order = pickle.loads(payload)
    try:
        prepare(order.task)
    except HjdistError as error:
        return "refused", str(error)
    start = time.perf_counter()
    if order.careful:
        return "done", Done(run_isolated(order), order.expected)
    # This timer runs outside the interpreter, so it also ends a hang in compiled code.
    faulthandler.dump_traceback_later(order.deadline(len(order.task)), exit=True, file=sys.__stderr__ or 2)
    try:
        return "done", Done(order.task.run(), time.perf_counter() - start)
    except Exception as error:
        return "raised", describe(error)
    finally:
        faulthandler.cancel_dump_traceback_later()
