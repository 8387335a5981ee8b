"""This module holds what the two kinds of path share. Both move Bob's s, which is d, and the cap c along with a design.

They maximise L(d) − L(c), as ln d − price · ln c at the price of the moment.
"""

from typing import Any, NamedTuple

from hjdist._sdp.compiling import inlined
from hjdist._util.arrays import Array


class Pace(NamedTuple):
    """The paces were tuned on random scenarios. They decide how many draws need a further attempt, and nothing else."""

    tolerance: float  # on the error, as a share of d
    iterations: int
    first_gap: float
    first_cap: float  # c, unless the Eves' channels are too weak to reach it
    longest_move: float = 1.0  # of ln d or ln c, in one step
    haste: int = 2  # the power of the predictor's gain that the corrector aims at, 1 or 2
    caution: float = 0.1  # how far the gap that is aimed at follows the other errors
    correction: float = 3.0  # times the predictor's length is the weight of the second-order term
    boldness: float = 0.9  # the share of the way to the boundary that a step goes
    near: float = 0.03  # the error under which the levels' curvature helps more than it misleads
    damping: float = 0.03  # times the gap, on a step in ln c


class Ends(NamedTuple):
    """Where the paths end, a row each."""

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
