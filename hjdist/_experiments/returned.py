"""The numbers that a user's function returns by name, each of which becomes a column and a metric."""

import re
from collections.abc import Collection
from typing import Any

from hjdist._base.errors import HjdistError, shortened

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,35}")  # with our suffixes, MATLAB's 63 letters are enough


def check_metric_name(name: Any, taken: Collection[str]) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise HjdistError(
            f"the metric's name {shortened(repr(name))} must begin with a letter, and have at most 36 letters, digits "
            "and underscores."
        )
    if name in taken:
        raise HjdistError(f"the metric '{name}' has the name of a column that the trials have already. Rename it.")
