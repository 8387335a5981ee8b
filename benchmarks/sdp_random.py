"""Random convex problems in random units, against Clarabel on the same problem in units near 1.

python -m benchmarks.sdp_random SECONDS [FIRST_SEED]     exits non-zero if any answer is wrong
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator, default_rng

import hjdist
from benchmarks.sdp_atoms import AFFINE_FORMS, CONVEX, P
from benchmarks.sdp_problems import fading, inner, outer

RIGHT = "right"
HONEST = ("inaccurate", "refused", "no reference")
# Clarabel aims for the first, and calls an answer inaccurate if it reaches only the second.
_TOLERANCES = {
    f"{prefix}tol_{name}": tolerance
    for prefix, tolerance in (("", 1e-9), ("reduced_", 3e-8))
    for name in ("gap_abs", "gap_rel", "feas")
}
_REFERENCE_ERROR = 5e-7  # of Clarabel's value, whose terms are near 1
# These have a unit u inside them, which cancels. The other arguments are those of CONVEX.
_WITH_UNITS: list[Callable[..., Any]] = [
    lambda u, x, M, Z, H: cp.norm(u * Z[:, 0]) / u + cp.sum(cp.abs(u * M)) / u,
    lambda u, x, M, Z, H: cp.sum_squares(u * (Z - 1)) / u**2,
    lambda u, x, M, Z, H: cp.real(cp.quad_form(Z[:, 1], u * P)) / u,
    lambda u, x, M, Z, H: np.log(u) - cp.log(u + inner(u * P, H)),
    lambda u, x, M, Z, H: 4 * np.log(u) - cp.sum(cp.log(u * x)),
    lambda u, x, M, Z, H: cp.sum(u * cp.inv_pos(u * x)) - cp.sqrt(u * x[0]) / u**0.5,
    lambda u, x, M, Z, H: cp.exp(M[0, 0] + np.log(u)) / u,
    lambda u, x, M, Z, H: cp.lambda_max(u * H) / u,
]
_EMPTY: list[Callable[[Any], Any]] = [
    lambda x: cp.sum_squares(x[4:]),
    lambda x: cp.norm(x[4:]),
    lambda x: np.ones(0) @ x[4:],
    lambda x: cp.sum(cp.square(x[:0])),
    lambda x: cp.sum(cp.hstack([x[4:], x[:0]])),
    lambda x: cp.sum(cp.Variable(0)),
]


class Sample(NamedTuple):
    problem: cp.Problem
    arguments: list[Any]  # x, M, Z and H, in units near 1
    unit: float  # of the objective


def random_problem(seed: int, *, is_plain: bool, constant: float = 0.0) -> Sample:
    """The plain problem has units of 1, and no sums of variables or empty or tiny parts. Both have one optimum."""
    rng = default_rng([seed, 0])
    disguise = default_rng([seed, 1])
    decades = 0 if is_plain else disguise.choice([0, 3, 12])

    def unit() -> float:
        return 10.0 ** disguise.uniform(-decades, decades)

    def variable(shape: tuple[int, ...], **attributes: bool) -> Any:
        return cp.Variable(shape, **attributes) / unit()  # type: ignore[arg-type]

    def at_most(left: Any, right: Any) -> Any:
        factor = unit()
        return factor * left <= factor * right

    def matrix() -> Any:
        part = variable((3, 3), hermitian=True)
        constraints.append(unit() * part >> 0)
        return part

    constraints: list[Any] = []
    x = variable((4,))
    M = variable((3, 2))
    Z = variable((3, 2), complex=True)
    covariance = matrix()
    if not is_plain and disguise.random() < 0.5:
        covariance = covariance + matrix()
    if not is_plain and disguise.random() < 0.3:
        spare = variable((4,), nonneg=True)
        x = x + spare
        constraints.append(at_most(spare, 1))
    arguments = [x, M, Z, covariance + 0.2 * np.eye(3)]
    beam = fading(rng, 3)
    inside = [rng.uniform(0.5, 2, 4), rng.normal(size=(3, 2)), fading(rng, 3, 2), outer(beam) + 0.2 * np.eye(3)]
    constraints += [at_most(0.2, x), at_most(x, 3), at_most(cp.abs(M), 6), at_most(cp.norm(Z, "fro"), 7)]
    constraints.append(at_most(cp.real(cp.trace(covariance)), 1 + np.vdot(beam, beam).real))

    def convex() -> tuple[Any, float]:
        """A random atom, and its value at a feasible point."""
        names = [name for name in CONVEX if name != "concave norms"]  # CVXPY fails on those beside anything complex
        if rng.random() < 0.3:
            with_unit = _WITH_UNITS[rng.integers(len(_WITH_UNITS))]
            return with_unit(unit(), *arguments), float(with_unit(1.0, *map(cp.Constant, inside)).value)
        atom = CONVEX[rng.choice(names)]
        return atom(*arguments), float(np.real(atom(*map(cp.Constant, inside)).value))

    def affine() -> tuple[Any, complex]:
        form = AFFINE_FORMS[rng.choice(list(AFFINE_FORMS))]
        square = cp.hstack([Z, M[:, :1]]) + arguments[3]
        expression = form(square)
        weights = fading(rng, *expression.shape) / expression.size
        value = form(cp.Constant(np.hstack([inside[2], inside[1][:, :1]]) + inside[3])).value
        return cp.sum(cp.multiply(weights, expression)), np.sum(weights * value)

    objective = rng.normal(size=4) @ x + cp.real(affine()[0])
    for _ in range(rng.integers(3)):
        objective += rng.uniform(0.1, 2) * convex()[0]
    for _ in range(rng.integers(3)):
        atom, value = convex()
        constraints.append(at_most(atom, value + rng.uniform(0.05, 1)))
    if rng.random() < 0.4:
        expression, level = affine()
        factor = unit()
        constraints.append(factor * expression == factor * level)
    constraints += _on_the_covariance(rng, covariance, beam, unit())
    if rng.random() < 0.1:  # mostly infeasible
        atom, value = convex()
        constraints.append(at_most(atom, value - 30))
    if rng.random() < 0.05:  # unbounded, if it is feasible
        objective -= variable((), nonneg=True)
    if not is_plain and disguise.random() < 0.3:
        objective += _EMPTY[disguise.integers(len(_EMPTY))](x)
        constraints.append(x[4:] <= 1)
    if not is_plain and disguise.random() < 0.3:
        objective += _negligible(disguise, x, Z, constraints)
    factor = unit() * rng.choice([1, -1])
    goal = cp.Minimize if factor > 0 else cp.Maximize
    return Sample(cp.Problem(goal(factor * (objective + constant)), constraints), arguments, factor)


def _negligible(rng: Generator, x: Any, Z: Any, constraints: list[Any]) -> Any:
    """Add constraints that cannot bind, and return terms that count for nothing, as those of users who get no power."""
    terms = 0
    for _ in range(rng.integers(1, 5)):
        tiny = 10 ** rng.uniform(-25, -12)
        heard = fading(rng, 3) @ Z
        terms -= cp.log(1 + tiny * cp.real(heard[0]) - tiny**2 * cp.sum_squares(heard)) if rng.random() < 0.5 else 0
        loose = [x <= 1 / tiny, x >= tiny, tiny * cp.norm(heard) <= x[0], tiny * rng.normal(size=(4, 4)) @ x <= 1]
        constraints.append(loose[rng.integers(len(loose))])
    return terms


def _on_the_covariance(rng: Generator, covariance: Any, beam: Any, unit: float) -> list[Any]:
    """Perhaps a complex equality whose imaginary part is rounding, or a limit on a sidelobe. `beam` meets it."""
    link = fading(rng, 3)
    null = link - beam * np.vdot(beam, link) / np.vdot(beam, beam)
    choices = [
        [cp.trace(unit * outer(link) @ covariance) == unit * abs(np.vdot(link, beam)) ** 2],
        [inner(unit * outer(null), covariance) <= 0.01 * inner(unit * outer(beam), covariance)],
        [],
    ]
    return choices[rng.integers(len(choices))]


def verdict(seed: int) -> str:
    """Return RIGHT, one of HONEST, or what is wrong."""
    plain = random_problem(seed, is_plain=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            plain.problem.solve(solver=cp.CLARABEL, **_TOLERANCES)
        except cp.SolverError:
            return "no reference"
        status = plain.problem.status.replace(cp.OPTIMAL_INACCURATE, cp.OPTIMAL)
        if status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return "no reference"
        optimum = plain.problem.value / plain.unit
        # The constant is 0, or far larger than the optimum, or cancels most of it.
        rng = default_rng([seed, 2])
        constants = [0.0, 10 ** rng.uniform(3, 9), -optimum * (1 - 10 ** rng.uniform(-4, 0))]
        constant = rng.choice(constants) if np.isfinite(optimum) else 0.0
        sample = random_problem(seed, is_plain=False, constant=constant)
        try:
            value = hjdist.solve_sdp(sample.problem) / sample.unit
        except cp.SolverError:
            return "refused"
    found = sample.problem.status
    if reason := (sample.problem.solver_stats.extra_stats or {})["reason"]:
        return f"a fallback: {reason}"
    if found.endswith("_inaccurate"):
        return "inaccurate"
    if found != status:
        is_both = (found, status) == (cp.INFEASIBLE, cp.UNBOUNDED)  # Clarabel's ray does not show that it is feasible
        return "no reference" if is_both else f"{found}, but it is {status}"
    if found != cp.OPTIMAL:
        return RIGHT
    if not abs(value - constant - optimum) <= 1e-6 * abs(value) + _REFERENCE_ERROR * (1 + abs(optimum)):
        return f"the value {value - constant:.9g}, but it is {optimum:.9g}"
    return _violation(plain, sample) or RIGHT


def _violation(plain: Sample, solved: Sample) -> str:
    """Put the answer into the plain problem's constraints."""
    for own, found in zip(plain.arguments, solved.arguments, strict=True):
        (variable,) = own.variables()
        variable.save_value(variable.value + found.value - own.value)
    for constraint in plain.problem.constraints:
        size = 1 + max(np.abs(side.value).max() for side in constraint.args)
        is_block = isinstance(constraint, cp.PSD)
        violation = -np.linalg.eigvalsh(constraint.expr.value)[0] if is_block else np.max(constraint.violation())
        if not violation <= 1e-5 * size:
            return f"a violation of {violation:.1e}"
    return ""


def main(seconds: int, first: int = 0) -> bool:
    counts: Counter[str] = Counter()
    started = time.monotonic()
    for seed in itertools.count(first):
        found = verdict(seed)
        counts[found if found in (RIGHT, *HONEST) else "wrong"] += 1
        if found not in (RIGHT, "no reference"):
            print(f"seed {seed}: {found}", flush=True)
        if time.monotonic() - started > seconds:
            break
    print(f"{counts.total():,} problems in {seconds} s, {time.process_time():.0f} s of CPU: {dict(counts)}")
    return not counts["wrong"]


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])) if sys.argv[1:] else __doc__)
