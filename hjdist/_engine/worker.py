"""Running a task in a worker process, with a watchdog against solves that hang."""

import faulthandler
import pickle
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

from hjdist._campaign.designs import NPZ
from hjdist._campaign.experiment import Tables
from hjdist._campaign.rows import failed_rows
from hjdist._engine.child import Pipe
from hjdist._engine.crash_isolation import run_isolated
from hjdist._engine.environment import prepare
from hjdist._engine.executor import Order
from hjdist._provenance.layout import CopiesNeeded, receive_copies
from hjdist._provenance.watching import Seen
from hjdist._sdp.mosek_licence import seat_for_a_task
from hjdist._usercode.loading import describe, reports
from hjdist._util.arrays import Array
from hjdist._util.waiting import NOTEWORTHY_SECONDS, told_of_waits

# A local worker whose memory keeps growing, as when a solver leaks, is replaced.
_MOST_GROWTH_BYTES = 300 * 2**20
_SECONDS_TO_SETTLE = 30.0


class Done(NamedTuple):
    tables: Tables  # none where the task lacked a file, or met one that the driver must hear of first
    seconds: float
    reports: list[Seen]


class Packed(NamedTuple):
    """A task without a failed trial, as a whole part file."""

    part: Array
    seconds: float
    reports: list[Seen]


class _HandBack(BaseException):
    """Hands a task back to the driver. It is no Exception, which a user's scheme would record as its failure."""


def execute(payload: bytes) -> tuple[str, object]:
    """A verdict and its value, as `executor.NodeFunction` lists them."""
    reports()  # of an earlier task that raised
    try:
        order: Order = pickle.loads(payload)
        receive_copies(order.large_copies)
        prepare(order.task)
    except CopiesNeeded:
        return "done", Done({}, 0.0, [])
    except Exception as error:  # no solve is to blame yet
        return "refused", describe(error)
    try:
        done = _run_carefully(order) if order.losses else _run_watched(order)
        is_final = not any(seen.has_news for seen in done.reports)  # the driver knows the source of these rows
        is_plain = not any(failed_rows(table).any() or NPZ in table.column_names for table in done.tables.values())
        if order.packer and is_final and is_plain:
            return "done", Packed(order.packer.pack(done.tables, host_of(done.reports)), done.seconds, done.reports)
        return "done", done
    except CopiesNeeded:
        return "done", Done({}, 0.0, [])
    except _HandBack as reason:
        return "waiting", str(reason)
    except Exception as error:
        news = [seen for seen in reports() if seen.has_news]
        return ("done", Done({}, 0.0, news)) if news else ("raised", describe(error))


def host_of(seen: Sequence[Seen]) -> str:
    """The host that ran a user's code. Built-in schemes give the same on all, so their rows name none."""
    return seen[0].host if seen else ""


def _run_carefully(order: Order) -> Done:
    tables, seen = run_isolated(order)
    return Done(tables, order.expected, seen)


def _run_watched(order: Order) -> Done:
    def set_watchdog() -> None:
        # This timer runs outside the interpreter, so it also ends a hang in compiled code.
        faulthandler.dump_traceback_later(order.deadline(len(order.task)), exit=True, file=sys.__stderr__ or 2)

    def note_wait(reason: str, seconds: float) -> None:
        set_watchdog()
        # The driver hears of a long wait by getting the task back, unless that would throw away much work.
        if seconds > NOTEWORTHY_SECONDS and time.perf_counter() - start < 2 * seconds:
            raise _HandBack(reason)

    start = time.perf_counter()
    set_watchdog()
    try:
        with told_of_waits(note_wait), seat_for_a_task():
            return Done(order.task.run(), time.perf_counter() - start, reports())
    finally:
        faulthandler.cancel_dump_traceback_later()


def serve(pipe: Pipe) -> None:
    """What a worker of the local pool does. With each answer it says whether it should be replaced."""
    settled_at = time.monotonic() + _SECONDS_TO_SETTLE
    settled_bytes = 0
    while True:
        function, payload = pipe.receive()
        verdict, value = function(payload)
        size = _resident_bytes() if time.monotonic() > settled_at else 0
        settled_bytes = settled_bytes or size
        pipe.send((verdict, value, size > settled_bytes + _MOST_GROWTH_BYTES))


def _resident_bytes() -> int:
    import psutil

    return int(psutil.Process().memory_info().rss)
