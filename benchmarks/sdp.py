"""solve_sdp: its speed for `make bench`, and a longer check that exits non-zero where it fails.

python -m benchmarks.sdp survey [DRAWS]     wrong answers and fallbacks over the twelve problems
python -m benchmarks.sdp styles [DRAWS]     the same over the problems in other styles
"""

import math
import statistics
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator, default_rng

import hjdist
from benchmarks.measure import Row, best_seconds, duration
from benchmarks.sdp_problems import PROBLEMS, fading, outer
from benchmarks.sdp_steps import BUILT_ONCE, SPARSE, STEPS, BuiltOnce
from benchmarks.sdp_styles import STYLES

Build = Callable[[Generator], cp.Problem]
Solve = Callable[[cp.Problem], float]
_SEEDS = range(3)
_TIME_LIMITS: dict[str, dict[str, Any]] = {cp.SCS: {"time_limit_secs": 3.0}, cp.CLARABEL: {"time_limit": 3.0}}
_RENEWALS = 20  # solves of a problem that is built once
_CLARABEL_ORDER = 21  # beyond it Clarabel takes many seconds, and SCS is by far the faster
_RIGHT = 1e-6  # the relative difference from the reference that still counts as right


def sdp_rows(folder: Path) -> Iterator[Row]:
    yield from _against_cvxpy(PROBLEMS, 6, 18)
    code = (
        "import numpy, hjdist; from benchmarks.sdp_problems import surface; "
        "problem = surface(numpy.random.default_rng(0), 256); hjdist.solve_sdp(problem); "
        "assert problem.status == 'optimal'; "
        # Not ru_maxrss, which a process inherits from its parent.
        "kib = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]; "
        "print(int(kib) * 1024, problem.solver_stats.solve_time)"
    )
    peak, seconds = map(
        float, subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout.split()
    )
    measured = f"{peak / 1e6:.0f} MB, in {duration(seconds)}"
    yield Row("the whole process, for a surface of 256 elements", "under 1 GB", measured, peak < 1e9)


def style_rows(folder: Path) -> Iterator[Row]:
    return _against_cvxpy(STYLES, 2, None)


def step_rows(folder: Path) -> Iterator[Row]:
    yield from _against_cvxpy(STEPS, 3, 7)
    gains = []
    for name, build in BUILT_ONCE.items():
        ours, *theirs = _mean_seconds(*(_solver_of(build(), solve) for solve in _solvers([cp.SCS, cp.CLARABEL])))
        gains.append(min(theirs) / ours)
        measured = f"{gains[-1]:.1f}× ({duration(ours / _RENEWALS)}; {duration(min(theirs) / _RENEWALS)})"
        yield Row(f"{name}, built once, against CVXPY's own re-solve", "", measured)
    yield _mean_row(gains, 1.5)
    ours, *theirs = _mean_seconds(*(partial(_whole_draw, solve) for solve in _solvers([cp.SCS, cp.CLARABEL])))
    measured = f"{min(theirs) / ours:.1f}× ({duration(ours)}; SCS and Clarabel {' and '.join(map(duration, theirs))})"
    yield Row("a whole draw of examples/alternating.py, against CVXPY", "", measured)


def sparse_rows(folder: Path) -> Iterator[Row]:
    return _against_cvxpy(SPARSE, 0.5, None, [cp.CLARABEL])


def _solver_of(built: BuiltOnce, solve: Solve) -> Callable[[int], None]:
    problem, renew = built

    def solve_again_and_again(seed: int) -> None:
        rng = default_rng(seed)
        for _ in range(_RENEWALS):
            renew(rng)
            solve(problem)

    solve_again_and_again(0)
    return solve_again_and_again


def _whole_draw(solve: Solve, seed: int) -> None:
    example = import_module("examples.alternating")
    example.optimise(example.channels(default_rng(seed)), solve)


def _solvers(peers: list[str]) -> list[Solve]:
    """Of two peers only the faster counts, so each is stopped early. That could only flatter it."""
    limits = _TIME_LIMITS if len(peers) > 1 else {}
    return [hjdist.solve_sdp, *(partial(_by_cvxpy, solver=peer, **limits.get(peer, {})) for peer in peers)]


def _against_cvxpy(
    problems: dict[str, Build], least: float, target: float | None, only: list[str] | None = None
) -> Iterator[Row]:
    """Building the problem is counted. The peers run at CVXPY's default tolerances, and need not be right."""
    gains = []
    for name, build in problems.items():
        sample = build(default_rng(0))
        hjdist.solve_sdp(sample)
        order = max(min(variable.shape) if variable.ndim == 2 else 1 for variable in sample.variables())
        peers = only or ([cp.SCS, cp.CLARABEL] if order <= _CLARABEL_ORDER else [cp.SCS])
        try:
            ours, *theirs = _mean_seconds(*(partial(_built_and_solved, build, solve) for solve in _solvers(peers)))
        except AssertionError:  # CVXPY raises it for some complex quadratic forms
            yield Row(f"{name}, against CVXPY", f"{least}×", "not measured: CVXPY fails on it")
            continue
        gains.append(min(theirs) / ours)
        measured = f"{gains[-1]:.1f}× ({duration(ours)}; {peers[theirs.index(min(theirs))]} {duration(min(theirs))})"
        yield Row(f"{name}, against CVXPY", f"{least}×", measured, gains[-1] >= least)
    yield _mean_row(gains, target)


def _mean_row(gains: list[float], target: float | None) -> Row:
    mean = statistics.geometric_mean(gains)
    return Row(
        "their geometric mean", f"{target}×" if target else "", f"{mean:.1f}×", mean >= target if target else None
    )


def _mean_seconds(*calls: Callable[[int], object]) -> list[float]:
    """Each call's mean over the seeds, of its shorter CPU time in two turns."""
    times = [
        best_seconds(*(partial(call, seed) for call in calls), repeats=2, clock=time.process_time) for seed in _SEEDS
    ]
    return np.mean(times, axis=0).tolist()


def _built_and_solved(build: Build, solve: Callable[[cp.Problem], float], seed: int) -> float:
    return solve(build(default_rng(seed)))


def _by_cvxpy(problem: cp.Problem, solver: str, **options: Any) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return problem.solve(solver=solver, **options)
        except cp.SolverError:
            return math.nan


def qics_rows(folder: Path) -> Iterator[Row]:
    peers = {f"surface, {size} elements": partial(_picos_surface, size) for size in (20, 40, 100)}
    peers |= {
        f"least power, {size} antennas": partial(_picos_least_power, size, users) for size, users in ((8, 4), (16, 6))
    }
    for name, peer in peers.items():
        what, own = f"{name}, against PICOS with QICS", partial(_built_and_solved, PROBLEMS[name], hjdist.solve_sdp)
        try:
            agree = math.isclose(peer(0), own(0), rel_tol=1e-5)
        except ImportError as missing:
            yield Row(what, "3×", f"not measured: {missing}")
            continue
        ours, theirs = _mean_seconds(own, peer)
        measured = (
            f"{theirs / ours:.1f}× ({duration(ours)}; {duration(theirs)}){'' if agree else ', but the optima differ'}"
        )
        yield Row(what, "3×", measured, agree and theirs / ours >= 3)


def _picos_surface(elements: int, seed: int) -> float:
    import picos

    rng = default_rng(seed)
    links = np.vstack([fading(rng, elements, 1) * fading(rng, elements, 4), fading(rng, 1, 4)])
    problem, V = picos.Problem(), picos.HermitianVariable("V", elements + 1)
    problem.set_objective("max", (picos.Constant(links @ links.conj().T) | V).real)
    problem.add_list_of_constraints([V >> 0, picos.maindiag(V) == 1])
    problem.solve(solver="qics")
    return problem.value


def _picos_least_power(antennas: int, users: int, seed: int) -> float:
    import picos

    rng = default_rng(seed)
    to_users, to_harvesters = (
        [picos.Constant(outer(link)) for link in fading(rng, count, antennas)] for count in (users, 2)
    )
    problem, W = picos.Problem(), [picos.HermitianVariable(f"W{k}", antennas) for k in range(users)]
    problem.set_objective("min", picos.sum([picos.trace(each) for each in W]).real)
    for k, form in enumerate(to_users):
        heard = [(form | each).real for each in W]
        problem.add_constraint(W[k] >> 0)
        problem.add_constraint(heard[k] / 10 >= picos.sum(heard[:k] + heard[k + 1 :]) + 1)
    for form in to_harvesters:
        problem.add_constraint(picos.sum([(form | each).real for each in W]) >= 20)
    problem.solve(solver="qics")
    return problem.value


def certified_error(problem: cp.Problem) -> float:
    """The relative error of a solved problem, from its values and duals alone, and with nothing of hjdist's.

    It is the worst of the violations, the duals' distance from their cones, the complementarity, and the slope of the
    Lagrangian along random directions. The problem must be smooth, and its variables' only attribute of sign `nonneg`.

    Where an atom is curved, an error of ε in the value goes with a slope of √ε. There the value is compared with
    that of SCS at a tolerance of 1e-10 instead.
    """
    is_ray = problem.status == cp.INFEASIBLE
    errors = []
    for constraint in problem.constraints:
        dual = np.asarray(constraint.dual_value)
        if not isinstance(constraint, cp.constraints.Equality):
            least = np.linalg.eigvalsh(dual)[0] if isinstance(constraint, cp.PSD) else dual.min()
            errors.append(-least / (1 + abs(dual).max()))
    variables = problem.variables()
    found: list[Any] = [np.zeros(each.shape) if is_ray else each.value for each in variables]

    def parts_at(values: list[Any]) -> list[float]:
        """The terms of the Lagrangian."""
        for variable, value in zip(variables, values, strict=True):
            variable.save_value(value)
        sign = 0 if is_ray else -1 if isinstance(problem.objective, cp.Maximize) else 1
        parts = [
            np.vdot(each.dual_value, each.expr.value).real * (-1 if isinstance(each, cp.PSD) else 1)
            for each in problem.constraints
        ]
        return [sign * problem.objective.value, *parts]

    rng = default_rng(0)
    is_curved = not all(each.expr.is_affine() for each in (problem.objective, *problem.constraints))
    for _ in range(0 if is_curved else 3):
        steps = []
        for variable, value in zip(variables, found, strict=True):
            step = fading(rng, *variable.shape) if variable.is_complex() else rng.normal(size=variable.shape)
            step = (
                step + step.conj().T
                if variable.ndim == 2
                else step * value * (variable.is_nonneg() or value * (1 - value))
            )
            steps.append(1e-5 * step)
        ahead, behind = (
            parts_at([value + way * step for value, step in zip(found, steps, strict=True)]) for way in (1, -1)
        )
        slopes = np.subtract(ahead, behind)
        errors.append(abs(slopes.sum()) / abs(slopes).sum())
    parts = parts_at(found)
    if is_ray:
        return max(errors) if sum(parts) > 0 else math.inf
    errors.append(np.abs(parts[1:]).sum() / abs(problem.value))
    errors.append(abs(problem.objective.value / problem.value - 1))
    for constraint in problem.constraints:
        value = constraint.expr.value
        violation = -np.linalg.eigvalsh(value)[0] if isinstance(constraint, cp.PSD) else np.max(constraint.violation())
        errors.append(violation / (1 + max(np.abs(side.value).max() for side in constraint.args)))
    if is_curved:
        value = problem.value
        errors.append(abs(_by_cvxpy(cp.Problem(problem.objective, problem.constraints), cp.SCS, eps=1e-10) / value - 1))
    return float(np.max(errors))


def survey(count: int = 2000) -> bool:
    """Each answer is judged by `certified_error`."""
    counts = _survey(PROBLEMS, count, certified_error)
    return not counts["wrong"] and counts["by cvxpy"] < 0.01 * count


def styles(count: int = 360) -> bool:
    """Only the routes and statuses are counted. The tests compare these problems' values with CVXPY's."""
    return not any("inaccurate" in key for key in _survey(STYLES, count, lambda problem: 0.0))


def _survey(problems: dict[str, Build], count: int, judge: Callable[[cp.Problem], float]) -> Counter[str]:
    counts: Counter[str] = Counter()
    worst = 0.0
    for seed in range(count):
        name = list(problems)[seed % len(problems)]
        problem = problems[name](default_rng(seed))
        hjdist.solve_sdp(problem)
        route, error = problem.solver_stats.solver_name, judge(problem)
        counts.update([problem.status, f"by {route}", *["wrong"] * (not error < _RIGHT)])
        worst = max(worst, error)
        if route == "cvxpy" or not error < _RIGHT:
            print(f"{name}, seed {seed}: {problem.status} by {route}, with the error {error:.1e}", flush=True)
    found = ", ".join(f"{number:,} {what}" for what, number in sorted(counts.items()))
    print(f"{count:,} draws: {counts['wrong']} wrong, {counts['by cvxpy']} fallbacks; {found}; worst error {worst:.1e}")
    return counts


if __name__ == "__main__":
    if sys.argv[1:2] not in (["survey"], ["styles"]):
        sys.exit(__doc__)
    sys.exit(not {"survey": survey, "styles": styles}[sys.argv[1]](*map(int, sys.argv[2:])))
