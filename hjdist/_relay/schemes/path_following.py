"""What the path-following solvers of reduced/path.py and networks/path.py share.

Both move two levels along with the design: Bob's s, which is d, and the cap c on Eve's.

They maximise L(d) − L(c), as ln d − price · ln c at the price of the moment.
"""

from typing import Any, NamedTuple

from hjdist._sdp.compiling import inlined
from hjdist._util.arrays import Array


class IpmOptions(NamedTuple):
    """The options of an interior-point path.

    They were tuned on random scenarios, and decide only how many draws need a further attempt.
    """

    tolerance: float  # on the error, as a share of d
    iterations: int
    first_gap: float
    first_cap: float  # c, unless the Eves' channels are too weak to reach it
    max_level_step: float = 1.0  # of ln d or ln c, in one step
    centring_exponent: int = 2  # the power of the predictor's gain that the corrector aims at, 1 or 2
    infeasibility_weight: float = 0.1  # how far the gap that is aimed at follows the other errors
    corrector_weight: float = 3.0  # times the predictor's length is the weight of the second-order term
    step_fraction: float = 0.9  # the share of the way to the boundary that a step goes
    hessian_threshold: float = 0.03  # the error under which the levels' curvature helps more than it misleads
    damping: float = 0.03  # times the gap, on a step in ln c


class PathEnds(NamedTuple):
    """The points where the paths end, with a row for each draw."""

    z: Array
    duals: Array  # each block's Z: its lower triangle in real planes, and in a network the rows F of FᴴF
    ratio: Array  # d
    cap: Array  # c
    elasticity: Array  # the slope of ln d in ln c, from the duals; a network's path alone finds it
    error: Array  # duality gap and infeasibility, as a share of d


@inlined
def price_of_cap(nu: Any, ratio: Any, cap: Any) -> tuple[Any, Any]:
    """Return what a rise in ln c costs, in units of ln d, and how fast that grows while the rate stays the same.

    The numbers are floats, or Lanes.
    """
    at_cap = (1 + cap) * (1 + nu * cap)
    at_ratio = (1 + ratio) * (1 + nu * ratio)
    price = cap * at_ratio / (ratio * at_cap)
    return price, price * ((1 - nu * cap**2) / at_cap - price * (1 - nu * ratio**2) / at_ratio)
