"""The generators of a batch of draws: the same as `draw_generator` gives, at a sixth of its cost.

Most of that cost is NumPy's SeedSequence, which hashes one seed at a time. Here its last steps, the only ones that
depend on the draw, are taken for all draws at once. NumPy promises never to change that hash.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from hjdist._util.arrays import Array

_WORD = 2**32
_POOL_WORDS = 4
# The constants of SeedSequence: where each of its two hashes starts, and what advances it.
_ENTROPY_HASH = 0x43B0D7E5, 0x931E8875
_STATE_HASH = 0x8B51F9DD, 0x58F38DED
_MIX_LEFT = np.uint32(0xCA01F9DD)
_MIX_RIGHT = np.uint32(0x4973F715)
# Hashes before that of the draw: one to fill each word of the pool, 12 to mix them, and 4 for the stream.
_EARLIER_HASHES = 20


def draw_generators(seed: int, stream: int, draws: Array) -> list[np.random.Generator]:
    """A generator for each draw. The seed is under 2¹²⁸, and the stream and the draws are under 2³²."""
    states = _seed_states(seed, stream, draws)
    return [
        np.random.Generator(np.random.PCG64(_HashedSeed(state, seed, stream, draw)))
        for state, draw in zip(states, draws.tolist(), strict=True)
    ]


class _HashedSeed(ISpawnableSeedSequence):
    """A SeedSequence whose state for PCG64 is known. For anything else, such as `rng.spawn`, it makes the real one."""

    def __init__(self, state: Array, seed: int, stream: int, draw: int) -> None:
        self._state = state
        self._key = seed, stream, draw
        self._sequence: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        if n_words == _POOL_WORDS and dtype is np.uint64:
            return self._state
        return self._real().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._real().spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._real(), name)

    def _real(self) -> np.random.SeedSequence:
        if self._sequence is None:
            self._sequence = np.random.SeedSequence(self._key[0], spawn_key=self._key[1:])
        return self._sequence


def _seed_states(seed: int, stream: int, draws: Array) -> Array:
    """SeedSequence(seed, spawn_key=(stream, draw)).generate_state(4, np.uint64) for each draw, as (draws, 4)."""
    before = np.random.SeedSequence(seed, spawn_key=(stream,)).pool
    constants = _constants(*_ENTROPY_HASH, skipped=_EARLIER_HASHES)
    pool = []
    for word in np.array(before, np.uint32).reshape(-1, 1):
        mixed = _MIX_LEFT * word - _MIX_RIGHT * _hashed(draws.astype(np.uint32), next(constants))
        pool.append(mixed ^ (mixed >> np.uint32(16)))
    constants = _constants(*_STATE_HASH, skipped=0)
    words = np.stack([_hashed(word, next(constants)) for word in 2 * pool], axis=1).astype(np.uint64)
    return np.ascontiguousarray(words[:, ::2] | (words[:, 1::2] << np.uint64(32)))


def _constants(start: int, factor: int, skipped: int) -> Iterator[tuple[int, int]]:
    """Yield, for each hash in turn, its constant before and after the step."""
    constant = start * pow(factor, skipped, _WORD) % _WORD
    while True:
        following = constant * factor % _WORD
        yield constant, following
        constant = following


def _hashed(words: Array, constants: tuple[int, int]) -> Array:
    product = (words ^ np.uint32(constants[0])) * np.uint32(constants[1])
    return product ^ (product >> np.uint32(16))
