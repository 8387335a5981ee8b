"""The speed of whole designs on one core, and of the commands' start."""

import dataclasses
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hjdist
from benchmarks.baseline import ROBUST, baseline
from benchmarks.measure import Row, best_seconds, command, duration

_FILE_DRAWS = 500_000


def design_rows(folder: Path) -> Iterator[Row]:
    np.savez(folder / "many.npz", **hjdist.draw(_FILE_DRAWS).arrays())  # type: ignore[arg-type]
    solve = partial(command, "solve", folder / "many.npz", "--scheme", "optimal", "--out", folder / "out.npz")
    seconds = best_seconds(solve)[0] / _FILE_DRAWS
    what = "an `optimal` design through `hjdist solve`, with start-up and both files"
    yield speed_up(what, 5000, baseline("optimal"), seconds)

    for scheme, target in (("robust", 100), ("robust-sdr", 100), ("robust-exact", 100), ("robust-eqv", 50)):
        yield speed_up(f"a `{scheme}` design, scored", target, baseline("robust-sdr"), design_seconds(scheme))


def size_rows(folder: Path) -> Iterator[Row]:
    for scheme, draws in (("optimal", 20_000), ("robust-exact", 100)):
        for name, small, large, limit in (("antennas", 3, 64, 5), ("helpers", 5, 50, 12)):
            first, second = best_seconds(*(designing(scheme, draws, **{name: size}) for size in (small, large)))
            what = f"`{scheme}` with {large} {name} against {small}"
            yield Row(what, f"at most {limit}×", f"{second / first:.1f}×", second / first <= limit)


def designing(scheme: str, draws: int, **sizes: int) -> Callable[[], object]:
    """A call that designs for this many draws, warmed up."""
    scenario = dataclasses.replace(ROBUST, **sizes)  # type: ignore[arg-type]
    channels = hjdist.draw(draws, errors=True, scenario=scenario)

    def design(part: slice = slice(None)) -> None:
        if (hjdist.solve(channels[part], scheme, scenario=scenario).status != "ok").any():
            raise RuntimeError(f"{scheme} fails on the benchmark's channels")

    design(slice(10))
    return design


def design_seconds(scheme: str, draws: int = 500, repeats: int = 3) -> float:
    return best_seconds(designing(scheme, draws), repeats=repeats)[0] / draws


def command_rows(folder: Path) -> Iterator[Row]:
    np.savez(folder / "eight.npz", **hjdist.draw(8).arrays())  # type: ignore[arg-type]
    solve = ("solve", folder / "eight.npz", "--scheme", "optimal", "--out", folder / "out.npz")
    for what, words, limit in (("`hjdist --help`", ("--help",), 0.3), ("`hjdist solve` of 8 draws", solve, 0.7)):
        seconds = best_seconds(partial(command, *words), repeats=5)[0]
        yield Row(what, f"{limit} s", f"{seconds:.2f} s", seconds <= limit)


def compile_rows(folder: Path) -> Iterator[Row]:
    """What a new installation pays once."""
    for scheme in ("robust-exact", "robust"):
        code, start = f"import hjdist; hjdist.solve(hjdist.draw(8), '{scheme}')", time.perf_counter()
        empty = {"NUMBA_CACHE_DIR": str(folder / scheme)}
        subprocess.run([sys.executable, "-c", code], env=os.environ | empty, check=True)
        yield Row(
            f"the first `{scheme}` design on a machine, which compiles", "", duration(time.perf_counter() - start)
        )


def speed_up(what: str, target: int, cell: float, design: float) -> Row:
    measured = f"{cell / design:,.0f}× ({duration(design)})"
    return Row(what, f"{target:,}× a baseline cell", measured, cell / design >= target)
