"""Random convex problems in random units. `python -m benchmarks.sdp_random 3600` runs many more."""

import pytest

from benchmarks.sdp_random import HONEST, RIGHT, verdict


@pytest.mark.slow
def test_no_answer_differs_from_a_well_scaled_clarabel_and_nearly_all_are_accurate():
    verdicts = {seed: verdict(seed) for seed in range(40)}
    assert {seed: found for seed, found in verdicts.items() if found not in (RIGHT, *HONEST)} == {}
    assert sum(found in ("inaccurate", "refused") for found in verdicts.values()) <= 2
    assert list(verdicts.values()).count(RIGHT) >= 30


@pytest.mark.parametrize("seed", range(3))
def test_a_few_are_right(seed):
    assert verdict(seed) == RIGHT
