"""Random numbers that are a pure function of what they are for.

Each number is a hash of its coordinates (seed, draw, link, helper, antenna, ...), so any subset of draws can be
made on any machine, in any order, and an added antenna or helper leaves the others' fading as it was. NumPy's
generators are sequential, and their distributions may change between releases.
"""

import numpy as np

from hjdist._util.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def root_key(seed: int) -> Array:
    return child_key(np.zeros(1, np.uint64), seed)


def child_key(key: Array, index: int | Array) -> Array:
    """Output number `index` of the SplitMix64 stream that starts at `key`, broadcast over both."""
    state = key + (np.atleast_1d(index).astype(np.uint64) + np.uint64(1)) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def uniform(key: Array) -> Array:
    """One number in (0, 1) for each key."""
    return ((key >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def complex_normal(key: Array) -> Array:
    """One CN(0, 1) number for each key, by the Box–Muller transform."""
    modulus = np.sqrt(-np.log(uniform(key)))
    # The half-angle tangent gives the cosine and the sine for the price of one call.
    tangent = np.tan(np.pi * (uniform(child_key(key, 0)) - 0.5))
    square = tangent * tangent
    modulus /= 1 + square
    values = np.empty(key.shape, complex)
    values.real = modulus * (1 - square)
    values.imag = modulus * 2 * tangent
    return values
