"""How a scheme's trials are numbered.

A case is the smallest piece of work: one call of a scheme. It yields one trial, or one for each of its error samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array


class Numbering(NamedTuple):
    """At most one of the two counts exceeds 1."""

    cases_per_draw: int = 1
    trials_per_case: int = 1
    protocol: str = ""  # how errors are sampled, or empty where none is

    @property
    def trials_per_draw(self) -> int:
        return self.cases_per_draw * self.trials_per_case

    def case_of(self, draws: Array, error_samples: Array) -> Array:
        return draws * self.cases_per_draw + (error_samples if self.cases_per_draw > 1 else 0)

    def trials_of(self, cases: Array) -> tuple[Array, Array]:
        """The draw and the error sample of each trial of these cases."""
        if self.trials_per_case == 1:
            return np.divmod(cases, self.cases_per_draw)
        return np.repeat(cases, self.trials_per_case), np.tile(np.arange(self.trials_per_case), len(cases))


def case_array(cases: Sequence[int]) -> Array:
    if isinstance(cases, range):
        return np.arange(cases.start, cases.stop, cases.step)
    return np.array(cases, np.int64)
