"""Seeding, for each draw, the random generators that a user's function reaches without being handed them.

Those are the global ones of NumPy, Python, Numba and PyTorch, and any that its files create and keep. Left alone,
they start alike in every worker, and the workers repeat each other's draws.
"""

import functools
import gc
import hashlib
import inspect
import pickle
import random
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from hjdist._provenance.libraries import is_library, users_modules

Result = TypeVar("Result")
GLOBAL_GENERATORS = {"numpy": np.random.mtrand._rand, "python": random.random.__self__}  # type: ignore[attr-defined]
_CACHED = type(functools.cache(int))
_SEARCH_DEPTH = 4
_LARGEST_SEARCHED = 1000  # items in a container
_WORD = 2**32
_UNTOUCHED = 624  # the position of a Mersenne Twister that has only been seeded
_users_of_shared: dict[int, Callable[..., Any]] = {}  # the functions that were seen to use one, by id


class OneDrawAtATime(Exception):
    """The function uses a shared generator, so a draw in a batch would depend on the draws before it."""


class SharedGenerators:
    def __init__(self, function: Callable[..., Any], seed: int, stream: int) -> None:
        self._function = function
        self._key = seed % _WORD, seed // _WORD, stream
        self._own = _own_generators(function)
        self._modules = set(users_modules())
        self._is_first_call = True
        self._seeded_numba = False

    def call(self, draws: Sequence[int], work: Callable[[], Result]) -> Result:
        """The result of `work`, which calls the function for these draws."""
        if len(draws) > 1 and id(self._function) in _users_of_shared:
            raise OneDrawAtATime
        module_count = len(sys.modules)
        had_torch = has_torch()
        self._seed(draws[0])
        result = work()
        if has_torch() != had_torch:  # it could not be seeded before it was imported
            return self.call(draws, work)
        # A generator may be seeded or created as a module is imported, or when it is first needed.
        may_have_more = self._is_first_call or len(sys.modules) > module_count
        self._is_first_call = False
        has_more = may_have_more and self._look_again()
        if (has_more or len(draws) > 1) and self._were_used(draws[0]):
            _users_of_shared[id(self._function)] = self._function
            return self.call(draws, work)
        return result

    def _look_again(self) -> bool:
        """Whether the user's code has imported Numba or more of its own modules, or has more generators."""
        before = self._modules, self._own.keys()
        self._modules = set(users_modules())
        self._own = _own_generators(self._function)
        return (self._modules, self._own.keys()) != before or bool(_numba()) != self._seeded_numba

    def _seed(self, draw: int) -> None:
        seed_global_generators(self._key, int(draw))
        self._seeded_numba = _numba() is not None
        for path, generator in self._own.items():
            _seed_own(generator, [*self._key, draw, zlib.crc32(path.encode())])

    def _were_used(self, draw: int) -> bool:
        found = self._next_numbers()
        in_numba = _numba_states()
        if not self._seeded_numba and any(position % _UNTOUCHED for position, _ in in_numba):
            return True
        was_seeded = self._seeded_numba
        self._seed(draw)
        return found != self._next_numbers() or (was_seeded and in_numba != _numba_states())

    def _next_numbers(self) -> list[float]:
        numbers = [each.random() for each in (np.random, random, *self._own.values())]
        if torch := _torch():
            numbers.append(torch.rand(1).item())
        return numbers


@contextmanager
def shared_generators(function: Callable[..., Any], seed: int, stream: int) -> Iterator[SharedGenerators]:
    with global_generators_kept():
        yield SharedGenerators(function, seed, stream)


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Leave them as they were, for the script or notebook that this may be running in."""
    torch = _torch()
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    torch_state = torch.get_rng_state() if torch else None
    numba_states = _numba_states()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if torch:
            torch.set_rng_state(torch_state)
        for pointer, state in zip(_numba_generators(_numba()), numba_states, strict=True) if numba_states else ():
            _numba().rnd_set_state(pointer, state)


def seed_global_generators(key: tuple[int, ...], draw: int) -> None:
    """Seed the global generators for a draw. No two draws under 2³² get the same seeds from one key."""
    digest = _digest(key)
    # NumPy is seeded six times as fast by one word as by several. An odd step visits every word once.
    step = digest // _WORD | 1
    np.random.seed((digest + draw * step) % _WORD)
    random.seed(digest * _WORD + draw)
    if numba := _numba():
        for number, state in enumerate(_numba_generators(numba), 1):
            numba.rnd_seed(state, (_digest((*key, number)) + draw * step) % _WORD)
    if torch := _torch():
        torch.manual_seed(random.getrandbits(63))


def has_torch() -> bool:
    return _torch() is not None


def holds_generators(value: Any) -> bool:
    return bool(_generators_in([("", value)]))


def generator_states(namespace: Mapping[str, Any]) -> dict[str, bytes]:
    """The state of each shared generator, and of each that these variables hold, by name."""
    generators = GLOBAL_GENERATORS | _own_generators(None) | _generators_in(list(namespace.items()))
    states: dict[str, Any] = {f"numba {number}": state for number, state in enumerate(_numba_states())}
    states |= generators | {"torch": _torch() and _torch().get_rng_state().tolist()}
    return {name: pickle.dumps(state) for name, state in states.items()}


@functools.cache
def _digest(key: tuple[int, ...]) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8])


def _numba() -> Any:
    """Numba's private module that seeds the `np.random` and `random` of compiled code, if it is loaded."""
    return sys.modules.get("numba._helperlib")


def _numba_generators(numba: Any) -> list[int]:
    return [numba.rnd_get_np_state_ptr(), numba.rnd_get_py_state_ptr()]


def _numba_states() -> list[tuple[int, list[int]]]:
    numba = _numba()
    return [numba.rnd_get_state(state) for state in _numba_generators(numba)] if numba else []


def _torch() -> Any:
    torch = sys.modules.get("torch")
    return torch if hasattr(torch, "manual_seed") else None


def _seed_own(generator: Any, key: Sequence[int]) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(key).state
    else:
        generator.seed(str(key) if isinstance(generator, random.Random) else key)


def _own_generators(function: Callable[..., Any] | None) -> dict[str, Any]:
    """The generators in the user's modules, each under the path of names that leads to it."""
    namespaces = [getattr(function, "__globals__", {}), *map(vars, users_modules().values())]
    # Of a model, only `draw` and one scheme run. Their generators must have the same paths whichever scheme that is.
    level: list[tuple[str, Any]] = [("", function[:2] if isinstance(function, tuple) else function)]
    for namespace in namespaces:
        module = namespace.get("__name__")
        level += [(f"{module}.{name}", value) for name, value in namespace.items() if not name.startswith("__")]
    return _generators_in(level)


def _generators_in(level: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    seen = set(map(id, GLOBAL_GENERATORS.values()))
    for _ in range(_SEARCH_DEPTH):
        below = []
        for path, value in sorted(level, key=lambda item: item[0]):
            if id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
                found[path] = value
            else:
                below += [(f"{path}.{name}", part) for name, part in _parts(value)]
        level = below
    return {path: each for path, each in found.items() if not isinstance(each, random.SystemRandom)}


def _parts(value: Any) -> list[tuple[Any, Any]]:
    """What a value holds, by name or position. The modules, classes and functions of libraries are left closed."""
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return list(items) if len(value) <= _LARGEST_SEARCHED else []
    if isinstance(value, FunctionType):
        return [] if is_library(value.__code__.co_filename) else _held_by(value)
    if isinstance(value, functools.partial):
        return [("func", value.func), *enumerate(value.args), *value.keywords.items()]
    if isinstance(value, _CACHED):
        # Its results are in a table that has no name.
        tables = [each for each in gc.get_referents(value) if isinstance(each, dict)]
        return [item for table in tables for item in _parts(table)]
    if inspect.isroutine(value) and hasattr(value, "__self__"):  # such as rng.normal
        return [("self", value.__self__)]
    if isinstance(value, type(sys)):
        return []
    if isinstance(value, type) and is_library(getattr(sys.modules.get(value.__module__), "__file__", None) or ""):
        return []
    return list(getattr(value, "__dict__", {}).items())


def _held_by(function: FunctionType) -> list[tuple[Any, Any]]:
    held = [*enumerate(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).items()]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            held.append((name, cell.cell_contents))
        except ValueError:  # a variable that has no value yet
            continue
    return held
