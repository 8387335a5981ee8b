"""The number type that advances several programs at once."""

import math

import numpy as np
import pytest

from hjdist._relay.solvers.simd import WIDTH, Lanes, as_lanes, from_lanes, kernel, to_lanes, where, zeros
from hjdist._sdp.compiling import compiled


@kernel
def mixed(a: Lanes, b: Lanes) -> Lanes:
    return where((a < b) & ~(a < -1), math.sqrt(abs(a)) / b, max(a, 0.5) ** 2 - math.exp(-b))


@compiled
def in_lanes(given, found):
    for group in range(len(given)):
        a, b = as_lanes(given)[group, 0], as_lanes(given)[group, 1]
        as_lanes(found)[group, 0] = mixed(a, b) + mixed(a, 2) + mixed(0.25, b) + zeros((3, 2))[2, 1]


@pytest.mark.parametrize("count", [1, WIDTH, 2 * WIDTH + 3])
def test_each_lane_gets_what_numpy_gives_and_a_nan_stays_in_its_own(count):
    def plain(a, b):
        return np.where((a < b) & ~np.less(a, -1), np.sqrt(abs(a)) / b, np.maximum(a, 0.5) ** 2 - np.exp(-b))

    a, b = np.random.default_rng(0).normal(size=(2, count))
    b[1:2] = np.nan
    found = to_lanes(np.zeros((count, 1)))
    in_lanes(to_lanes(np.column_stack([a, b])), found)
    np.testing.assert_allclose(from_lanes(found, count)[:, 0], plain(a, b) + plain(a, 2) + plain(0.25, b), rtol=1e-12)
    assert len(mixed.signatures) <= 1  # none where the caller came from the disk
