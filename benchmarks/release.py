"""This tree against earlier releases, which git unpacks beside it. Both run in this environment, in turns."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hjdist
from benchmarks.baseline import ROBUST
from benchmarks.measure import Row, duration

FIRST_RELEASE = "a4da73e"
SECOND_RELEASE = "090dd6c"
LAST_RELEASE = "46a772e"
_ROOT = Path(__file__).resolve().parent.parent
# Each scheme's draws, and the factor that it should reach.
_DESIGNS = {
    "robust-exact": (500, 12),
    **dict.fromkeys(("robust", "robust-sdr", "robust-eqv", "robust-no-jamming"), (500, 4)),
    "optimal": (50_000, 0.85),
}
# The designs that must not grow slower than in the last release: the scheme, its draws, and any other sizes.
_KEPT_SPEEDS: list[tuple[str, int, dict[str, Any]]] = [
    *(("optimal", 20_000, sizes) for sizes in ({}, {"antennas": 64}, {"helpers": 50})),
    *(("robust-exact", 500, sizes) for sizes in ({}, {"antennas": 64})),
    ("robust-exact", 100, {"helpers": 50}),
    *((scheme, 500, {}) for scheme in ("robust", "robust-sdr", "robust-eqv", "robust-no-jamming", "robust-outage")),
    ("optimal", 200, {"eves": 4}),
    ("optimal", 100, {"eve_antennas": 3}),
    ("robust-exact", 40, {"eves": 3}),
]
_MOST_SLOWDOWN = 1.1
_TURNS = 3
_AGREEMENT = 1e-4  # bit/s/Hz
_WORKERS = 2


def release_rows(folder: Path) -> Iterator[Row]:
    """The release has its defaults, so its lifted schemes stop at γ̄e = 403. Ours have no limit."""
    trees, files = (unpacked(folder), _ROOT), []
    for scheme, (draws, _) in _DESIGNS.items():
        channels = hjdist.draw(draws, errors=scheme != "optimal", scenario=ROBUST)
        np.savez(folder / f"{scheme}.npz", **channels.arrays())  # type: ignore[arg-type]
        files.append(f"{scheme}={folder / scheme}.npz")
    turns = [[_timed_designs(tree, files) for tree in trees] for _ in range(_TURNS)]
    for scheme, (_, target) in _DESIGNS.items():
        old_bound, new_bound = (np.array(side[scheme]["bound"]) for side in turns[0])
        if not (new_bound >= old_bound - _AGREEMENT).all():
            sys.exit(f"{scheme} fails, or finds less than the first release, on the benchmark's channels.")
        old, new = (min(turn[side][scheme]["seconds"] for turn in turns) for side in (0, 1))
        yield _against_release(f"a scored `{scheme}` design", target, old, new)


def slowdown_rows(folder: Path) -> Iterator[Row]:
    """Compare each default design's CPU time with that in the last release."""
    trees = unpacked(folder, LAST_RELEASE), _ROOT
    file = folder / "channels.npz"
    for scheme, draws, sizes in _KEPT_SPEEDS:
        channels = hjdist.draw(draws, errors=scheme != "optimal", scenario=ROBUST, **sizes)
        np.savez(file, **channels.arrays())  # type: ignore[arg-type]
        turns = [
            [_timed_designs(tree, [f"{scheme}={file}"])[scheme]["seconds"] for tree in trees] for _ in range(_TURNS)
        ]
        old, new = map(min, zip(*turns, strict=True))
        what = f"a scored `{scheme}` design" + "".join(f" with {name}={size}" for name, size in sizes.items())
        measured = f"{new / old:.2f}× ({duration(new)} against {duration(old)})"
        yield Row(what, f"at most {_MOST_SLOWDOWN}× the last release's time", measured, new / old <= _MOST_SLOWDOWN)


def reproduce_rows(folder: Path, *options: str) -> Iterator[Row]:
    """From the command to its exit, with figures and a new MLflow store. Both have their solvers compiled before."""
    seconds = []
    for index, tree in enumerate((unpacked(folder), _ROOT)):
        python_in(tree, "-c", "import hjdist\nfor s in 'robust', 'robust-exact': hjdist.solve(hjdist.draw(8), s)")
        start = time.perf_counter()
        python_in(tree, "-m", "hjdist", "reproduce", "--out", folder / str(index), "--workers", _WORKERS, *options)
        seconds.append(time.perf_counter() - start)
    yield _against_release(f"the six figures of `hjdist reproduce`, on {_WORKERS} cores", 3, seconds[0], seconds[1])


def _against_release(what: str, target: float, old: float, new: float) -> Row:
    measured = f"{old / new:.3g}× ({duration(new)} against {duration(old)})"
    return Row(what, f"{target}× the first release", measured, old / new >= target)


def unpacked(folder: Path, commit: str = FIRST_RELEASE) -> Path:
    archive = subprocess.run(["git", "archive", commit, "hjdist"], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"git cannot give commit {commit}. Use a whole clone.\n{archive.stderr.decode()}")
    (tree := folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return tree


def _timed_designs(tree: Path, files: list[str]) -> dict[str, Any]:
    powers = json.dumps({"pr_dbm": ROBUST.pr_dbm})  # the errors are in the files
    found = json.loads(python_in(tree, _ROOT / "benchmarks" / "timed_designs.py", powers, *files))
    if not Path(found["hjdist"]).is_relative_to(tree):
        sys.exit(f"{found['hjdist']} was timed in place of the hjdist in {tree}.")
    return found


def python_in(tree: Path, *words: object) -> str:
    """What Python prints, with this tree's hjdist first on its path and on that of its workers."""
    environment = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=tree, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
