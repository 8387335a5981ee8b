"""The numbers that a user's function returns by name, each of which becomes a column and a metric."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError, shortened

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,35}")  # with our suffixes, MATLAB's 63 letters are enough


class Malformed(HjdistError):
    """A result is in the wrong form, which no draw can be to blame for."""


def check_metric_name(name: Any, taken: Collection[str]) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise Malformed(
            f"the metric's name {shortened(repr(name))} must begin with a letter, and have at most 36 letters, digits "
            "and underscores."
        )
    if name in taken:
        raise Malformed(f"the metric '{name}' has the name of a column that the trials have already. Rename it.")


def checked_batch(returned: Any, draws: int, taken: Collection[str]) -> dict[str, Array]:
    """A number for each draw under each name. What is not finite becomes NaN, and counts as failed for that metric."""
    if not isinstance(returned, Mapping):
        raise Malformed(f"the third result must be a dict of metrics by name, not {type(returned).__name__}.")
    checked = {}
    for name, values in returned.items():
        check_metric_name(name, taken)
        try:
            if np.iscomplexobj(values):
                raise Malformed(f"the metric '{name}' is complex. Return its .real or its abs().")
            array = np.array(values, float)
        except (TypeError, ValueError):
            raise Malformed(f"the metric '{name}' must be numbers, one for each draw.") from None
        if array.shape != (draws,):
            raise Malformed(
                f"the metric '{name}' has the wrong length: its shape is {array.shape}, and must be ({draws},), "
                "one number for each draw of the channels."
            )
        checked[name] = np.where(np.isfinite(array), array, np.nan)
    return checked
