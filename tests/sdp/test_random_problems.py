"""Random convex problems in random units. `python -m benchmarks.sdp_random 3600` runs many more."""

import pytest
from support import slow_except

from benchmarks.sdp_random import RIGHT, verdict


@pytest.mark.parametrize("seed", slow_except([*range(30), 1169, 1498, 1672], 0, 1, 2))
def test_the_answer_is_that_of_a_well_scaled_clarabel(seed):
    assert verdict(seed) in (RIGHT, "no reference")
