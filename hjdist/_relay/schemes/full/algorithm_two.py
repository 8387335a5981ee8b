"""This is Algorithm II's last step: the jamming that goes with the rank-one part of X*."""

import cvxpy as cp
import numpy as np

from hjdist._relay.schemes.full.draw import Optimum, ScaledDraw
from hjdist._relay.schemes.full.scaling import helper_basis, jamming_reach
from hjdist._relay.schemes.full.stating import ForAllErrors, covariance, jamming_ball, maximise, trace, value_of
from hjdist._relay.system.design import Design
from hjdist._util.arrays import Array

_LEAST_ALLOWANCE = 1e-9  # of Bob's own noise: it keeps an interior where X* leaves no room for jamming


def algorithm_two_design(draw: ScaledDraw, beam: Array, optimum: Optimum, solver: str) -> Design:
    """The relay sends `beam`/√τ alone, and the Qk solve (P2′.1-RW-SDR-sub).

    That asks only that Bob's worst noise stay within its normalisation, which Qk = 0 meets. Of its solutions this is
    the one with the most worst-case jamming at Eve. With X fixed, the relay's block of Bob's LMI is the number
    ν (|bᴴx| + √N r ‖x‖)².
    """
    beam = beam / np.sqrt(optimum.tau)
    bob = draw.relay.bob
    amplitude = abs(np.vdot(bob.centre, beam)) + np.sqrt(len(beam)) * bob.radius * np.linalg.norm(beam)
    allowance = max(float(optimum.bob_noise / optimum.tau - 1 - draw.nu * amplitude**2), _LEAST_ALLOWANCE)
    reach = jamming_reach(draw.helpers, allowance)
    if reach == 0:
        return draw.design(beam[:, None], [])

    constraints: list[cp.Constraint] = []
    Q = [covariance(helper_basis(helper, allowance), constraints) for helper in draw.helpers]
    surest = cp.Variable()
    at_bob = [jamming_ball(jamming, helper.bob) for helper, jamming in zip(draw.helpers, Q, strict=True)]
    at_eve = [jamming_ball(jamming, helper.eve) for helper, jamming in zip(draw.helpers, Q, strict=True)]
    constraints += [
        *(trace(jamming) <= 1 for jamming in Q),
        ForAllErrors(at_bob, signal_weight=0, noise_weight=-1 / allowance, constant=1).lmi,
        ForAllErrors(at_eve, signal_weight=0, noise_weight=1 / reach, constant=-surest).lmi,
    ]
    maximise(surest, constraints, solver)
    return draw.design(beam[:, None], [value_of(jamming) for jamming in Q])
