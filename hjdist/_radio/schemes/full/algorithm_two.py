"""Algorithm II's last step: the jamming that goes with the rank-one part of X*."""

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.design import Design
from hjdist._radio.schemes.full.balls import ForAllErrors, jamming_ball
from hjdist._radio.schemes.full.draw import ScaledDraw
from hjdist._radio.schemes.full.optimum import Optimum
from hjdist._radio.schemes.full.scaling import helper_basis, jamming_reach
from hjdist._radio.solvers.complex_sdp import ONE, Sdp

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

    sdp = Sdp()
    jamming = [sdp.psd(helper_basis(helper, allowance)) for helper in draw.helpers]
    at_bob, at_eve, surest = [], [], sdp.free()
    for helper, matrix in zip(draw.helpers, jamming, strict=True):
        sdp.at_least_zero(ONE - matrix.trace())
        at_bob.append(jamming_ball(matrix, helper.bob))
        at_eve.append(jamming_ball(matrix, helper.eve))
    ForAllErrors(sdp, at_bob, signal_weight=0, noise_weight=-1 / allowance, constant=ONE)
    ForAllErrors(sdp, at_eve, signal_weight=0, noise_weight=1 / reach, constant=-1 * surest)
    answer = sdp.maximise(surest, solver)
    return draw.design(beam[:, None], [answer.matrix(matrix) for matrix in jamming])
