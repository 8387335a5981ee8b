"""The built-in solver against general ones, on our own reduced `robust-sdr` cell.

The peers get every advantage: the cell comes stated, and scaled to the sizes at its optimum, and they may stop at a
gap of 1e-6. The built-in solver states the cell itself, starts cold and goes on to 2e-8.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import clarabel
import numpy as np
from scipy.sparse import csc_array

import hjdist
from benchmarks.baseline import ROBUST
from benchmarks.measure import Row, best_seconds, duration
from hjdist._relay.schemes.plane_reduction import reduce_channels
from hjdist._relay.schemes.reduced.robust import plane_rows
from hjdist._relay.schemes.reduced.robust_programs import SDR
from hjdist._relay.schemes.reduced.robust_solves import Programs, solve_programs
from hjdist._relay.solvers.conic import ConicProgram, scaled_near
from hjdist._util.arrays import Array

_DRAWS = 200
_CAP = 2.0
_TOLERANCES = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-6)
_RIGHT = 1e-4  # the relative error in the optimum that still counts as right, as for the baseline

Solve = Callable[[], Array]  # it gives each program's x


def peer_rows(folder: Path) -> Iterator[Row]:
    reduction = reduce_channels(hjdist.draw(_DRAWS, errors=True, scenario=ROBUST), ROBUST)
    zeros, inverse_cap = np.zeros(_DRAWS), reduction.rho / _CAP - reduction.nu
    stated = Programs(SDR, reduction.antennas, plane_rows(reduction), reduction.nu, inverse_cap, zeros, zeros)
    ours = partial(solve_programs, stated, "builtin")
    optima = ours().x
    programs, _, scales, _ = zip(*(scaled_near(stated.alone(row), x) for row, x in enumerate(optima)), strict=True)
    costs = np.array([program.cost for program in programs])
    truth = (costs * optima / scales).sum(-1)

    def error(solve: Solve) -> Array:
        return abs((costs * solve()).sum(-1) - truth) / abs(truth)

    what = "a reduced `robust-sdr` cell"
    own = best_seconds(ours, clock=time.process_time)[0] / _DRAWS
    yield Row(f"{what} by the built-in solver", "", duration(own))
    for name, prepare in (("Clarabel", _with_clarabel), ("Moreau", _with_moreau)):
        try:
            solve = prepare(programs)
        except ImportError as missing:
            yield Row(f"{what} by {name}", "", f"not measured: {missing}")
            continue
        seconds, right = best_seconds(solve, clock=time.process_time)[0] / _DRAWS, (error(solve) <= _RIGHT).sum()
        measured = f"{duration(seconds)}, {seconds / own:.0f}× as long; {right} of {_DRAWS} right"
        yield Row(f"{what} by {name}", "", measured)


def _with_clarabel(programs: Sequence[ConicProgram]) -> Solve:
    settings, size = clarabel.DefaultSettings(), len(programs[0].cost)
    quickest = {"equilibrate_enable": False, "iterative_refinement_enable": False, "presolve_enable": False}
    for name, value in {"verbose": False, "chordal_decomposition_enable": False, **quickest, **_TOLERANCES}.items():
        setattr(settings, name, value)
    cones, no_quadratic = [clarabel.PSDTriangleConeT(3)] * programs[0].semidefinite, csc_array((size, size))
    solvers = [clarabel.DefaultSolver(no_quadratic, p.cost, p.matrix, p.offset, cones, settings) for p in programs]
    return lambda: np.array([solver.solve().x for solver in solvers])


def _with_moreau(programs: Sequence[ConicProgram]) -> Solve:
    """All the programs as one batch, on the union of their patterns."""
    import moreau

    matrices = np.array(
        [csc_array((m.data, m.indices, m.indptr), m.shape).toarray() for m in (p.matrix for p in programs)]
    )
    pattern = csc_array(matrices.any(0)).tocsr()
    rows, size = pattern.shape
    method = moreau.IPMSettings(equilibrate_enable=False, **_TOLERANCES)
    solver = moreau.CompiledSolver(
        n=size,
        m=rows,
        P_row_offsets=[0] * (size + 1),
        P_col_indices=[],
        A_row_offsets=pattern.indptr,
        A_col_indices=pattern.indices,
        cones=moreau.Cones(psd_dims=[3] * programs[0].semidefinite),
        settings=moreau.Settings(device="cpu", batch_size=len(programs), ipm_settings=method),
    )
    solver.setup(np.zeros((len(programs), 0)), matrices[:, *pattern.nonzero()])
    costs, offsets = np.array([p.cost for p in programs]), np.array([p.offset for p in programs])
    return lambda: solver.solve(costs, offsets).x
