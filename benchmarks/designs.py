"""The speed of whole designs on one core, and of the commands' start."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hjdist
from benchmarks.baseline import ROBUST, baseline
from benchmarks.measure import Row, command, median_seconds

_FILE_DRAWS = 500_000


def design_rows(folder: Path) -> Iterator[Row]:
    np.savez(folder / "many.npz", **hjdist.draw(_FILE_DRAWS).arrays())  # type: ignore[arg-type]
    solve = partial(command, "solve", folder / "many.npz", "--scheme", "optimal", "--out", folder / "out.npz")
    seconds = median_seconds(solve) / _FILE_DRAWS
    what = "an `optimal` design through `hjdist solve`, with start-up and both files"
    yield _speed_up(what, 5000, baseline("optimal"), seconds)

    for scheme, target in (("robust", 100), ("robust-sdr", 100), ("robust-exact", 100), ("robust-eqv", 50)):
        yield _speed_up(
            f"a `{scheme}` design, scored", target, baseline("robust-sdr"), design_seconds(scheme, 500, ROBUST)
        )

    for scheme, draws in (("optimal", 20_000), ("robust-exact", 200)):
        for name, small, large, limit in (("antennas", 3, 64, 5), ("helpers", 5, 50, 12)):
            first, second = (design_seconds(scheme, draws, ROBUST, **{name: size}) for size in (small, large))
            what = f"`{scheme}` with {large} {name} against {small}"
            yield Row(what, f"at most {limit}×", f"{second / first:.1f}×", second / first <= limit)


def design_seconds(scheme: str, draws: int, scenario: hjdist.Scenario, **sizes: int) -> float:
    channels = hjdist.draw(draws, errors=True, scenario=scenario, **sizes)
    if (hjdist.solve(channels[:50], scheme, scenario=scenario).status != "ok").any():
        raise RuntimeError(f"{scheme} fails on the benchmark's channels")
    return median_seconds(lambda: hjdist.solve(channels, scheme, scenario=scenario)) / draws


def command_rows(folder: Path) -> Iterator[Row]:
    np.savez(folder / "eight.npz", **hjdist.draw(8).arrays())  # type: ignore[arg-type]
    solve = ("solve", folder / "eight.npz", "--scheme", "optimal", "--out", folder / "out.npz")
    for what, words, limit in (("`hjdist --help`", ("--help",), 0.3), ("`hjdist solve` of 8 draws", solve, 0.7)):
        seconds = median_seconds(partial(command, *words), repeats=7)
        yield Row(what, f"{limit} s", f"{seconds:.2f} s", seconds <= limit)


def _speed_up(what: str, target: int, cell: float, design: float) -> Row:
    duration = f"{design * 1e6:.1f} µs" if design < 1e-3 else f"{design * 1e3:.1f} ms"
    return Row(what, f"{target:,}× a baseline cell", f"{cell / design:,.0f}× ({duration})", cell / design >= target)
