"""Finding the draws that make a user's function raise, when it is called with many at once."""

from collections.abc import Callable, Iterator

import numpy as np

from hjdist._campaign.experiment import MALFORMED
from hjdist._sdp.user_solves import NotConverged
from hjdist._usercode.loading import describe
from hjdist._usercode.user_metrics import Malformed, NoResult
from hjdist._util.arrays import Array


def bisect_failures(rows: Array, attempt: Callable[[Array], None]) -> Iterator[tuple[Array, str, str]]:
    """Call `attempt` with these rows, and where it raises, with each half. Yields rows with their status and detail."""
    waiting = [rows]
    while waiting:
        part = waiting.pop()
        try:
            attempt(part)
        except (Exception, SystemExit) as error:
            if len(part) == 1 or isinstance(error, Malformed):
                yield part, *failure_of(error)
            else:
                waiting += reversed(np.array_split(part, 2))


def failure_of(error: BaseException) -> tuple[str, str]:
    """A trial's status and detail."""
    if isinstance(error, Malformed):
        return MALFORMED, str(error)
    if isinstance(error, NotConverged):
        return "unsolved", str(error)
    return ("invalid", str(error)) if isinstance(error, NoResult) else ("error", describe(error))
