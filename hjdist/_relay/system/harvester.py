"""Energy harvesters: what a helper's rectifier gives out for the power that it takes in."""

from dataclasses import dataclass

import numpy as np

from hjdist._campaign.settings import read_pairs
from hjdist._relay.system.arrays import quotient
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_STEPS = 64  # of an antenna's share of the error, in the bound on the certain harvest
_AT_ONCE = 2048  # antennas, whose steps then stay in the cache
_PRICES = np.geomspace(0.03, 30, 13)  # of a squared error, in units of the most that one antenna can lose to it


@dataclass(frozen=True)
class Harvester:
    """A rectifier's curve, which never gives out more than it takes in. All powers are in watts.

    The input P counts as 0 under `sensitivity`, and is cut at `saturation`. The output is then η P, or the logistic
    M (1 − e^(−aP)) / (1 + e^(−a(P − b))), or a table's: straight lines in watts between its points, 0 under the first
    and level over the last. Only a table can fall as its input grows.
    """

    curve: str  # linear, logistic, or pairs of input and output in dBm
    eta: float
    logistic: tuple[float, float, float]  # M, a and b
    sensitivity: float
    saturation: float

    def __post_init__(self) -> None:
        if self.sensitivity > self.saturation:
            raise HjdistError("'sensitivity_dbm' must not exceed 'saturation_dbm'. Swap them, or leave one out.")
        if self.curve == "logistic":
            # The output is under M, so only a smaller input can be exceeded.
            inputs = self.logistic[0] * np.geomspace(1e-9, 1, 2000)
            if (gain := (self.output(inputs) / inputs).max()) > 1:
                raise HjdistError(
                    f"this logistic 'harvester' gives out up to {gain:.3g} times what it takes in. "
                    "Check the units of 'logistic_max_mw', 'logistic_slope_per_mw' and 'logistic_midpoint_mw'."
                )
        elif self.is_table:
            _check_table(self.curve, *self._table())

    @property
    def is_table(self) -> bool:
        return self.curve not in ("linear", "logistic")

    @property
    def is_proportional(self) -> bool:
        return self.curve == "linear" and self.sensitivity == 0 and self.saturation == np.inf

    @property
    def dips(self) -> bool:
        return self.is_table and bool((np.diff(self._points()[1]) < 0).any())

    def output(self, power: Array) -> Array:
        power = np.where(power >= self.sensitivity, np.minimum(power, self.saturation), 0)
        if self.curve == "linear":
            return self.eta * power
        if self.curve == "logistic":
            most, slope, midpoint = self.logistic
            return most * -np.expm1(-slope * power) * np.exp(-np.logaddexp(0, slope * (midpoint - power)))
        return np.interp(power, *self._points(), left=0)

    def poorest_input(self, amplitude: Array, reach: Array) -> Array:
        """Find the input with the least output, among those whose root lies within `reach` of `amplitude`, in √W.

        The curve is straight between a table's points, so the least is at one of them or at an end of the range.
        """
        lowest = np.maximum(amplitude - reach, 0) ** 2
        if not self.dips:
            return lowest
        highest = (amplitude + reach) ** 2
        poorest, least = lowest, self.output(lowest)
        inputs, outputs = self._points()
        for point in inputs[1:][np.diff(outputs) < 0]:  # the lower ends of the falling lines
            candidate = np.clip(point, lowest, highest)
            output = self.output(candidate)
            poorest = np.where(output < least, candidate, poorest)
            least = np.minimum(output, least)
        return poorest

    def least_total(self, amplitudes: Array, radius: Array) -> Array:
        """Bound Σ f_i(t_i) from below over ‖t‖ ≤ radius, by its Lagrange dual.

        The amplitudes a are (..., n) and the radius (...,), in √W. f_i(t) is the least output within t of a_i, which
        never rises with t.

        For any price λ ≥ 0 the least sum is at least Σ min_t (f_i(t) + λ t²) − λ radius². Each minimum is
        bounded in steps of t, by the output at a step's far end and the cost at its near end.
        """
        if len(radius) > 1 and amplitudes.size > _AT_ONCE:
            halves = zip(np.array_split(amplitudes, 2), np.array_split(radius, 2), strict=True)
            return np.concatenate([self.least_total(*half) for half in halves])
        shares = np.linspace(0, 1, _STEPS + 1)
        outputs = self.output(self.poorest_input(amplitudes[..., None], radius[..., None, None] * shares))
        least, unit = outputs[..., -1].sum(-1), (outputs[..., 0] - outputs[..., -1]).max(-1)
        for factor in _PRICES:
            price = factor * unit
            each = (outputs[..., 1:] + price[..., None, None] * shares[:-1] ** 2).min(-1)
            least = np.maximum(least, each.sum(-1) * (1 - 1e-12) - price)  # rounded down
        if self.curve != "linear":
            return least
        # Where no error takes an antenna past either end of the straight part, the least sum is known.
        lowest = np.maximum(amplitudes - radius[..., None], 0) ** 2
        is_straight = ((lowest >= self.sensitivity) & (amplitudes**2 <= self.saturation)).all(-1)
        return np.where(is_straight, self.eta * np.maximum(np.linalg.norm(amplitudes, axis=-1) - radius, 0) ** 2, least)

    def costliest_losses(self, amplitudes: Array, radius: Array) -> Array:
        """Find a t with ‖t‖ ≤ radius that makes Σ f_i(t_i) small, which bounds its least from above.

        The antennas share radius² in equal steps, and dynamic programming finds the best such split. The split in
        proportion to the amplitudes is taken where that is better still, as it is on a straight part of the curve.
        """
        if len(radius) > 1 and amplitudes.size > _AT_ONCE:
            halves = zip(np.array_split(amplitudes, 2), np.array_split(radius, 2), strict=True)
            return np.concatenate([self.costliest_losses(*half) for half in halves])
        steps = np.arange(_STEPS + 1)
        shares = np.sqrt(steps / _STEPS)
        outputs = self.output(self.poorest_input(amplitudes[..., None], radius[..., None, None] * shares))
        earlier = steps[:, None] - steps  # the steps that are left for the antennas before this one
        least = np.zeros((*radius.shape, _STEPS + 1))  # of the antennas so far, for each number of steps
        choices = []
        for output in np.moveaxis(outputs, -2, 0):
            totals = np.where(earlier >= 0, least[..., earlier], np.inf) + output[..., None, :]
            choices.append(totals.argmin(-1))
            least = totals.min(-1)
        left = np.full((*radius.shape, 1), _STEPS)
        taken: list[Array] = []
        for choice in reversed(choices):
            taken.insert(0, np.take_along_axis(choice, left, -1))
            left = left - taken[0]
        stepped = radius[..., None] * shares[np.concatenate(taken, axis=-1)]
        even = amplitudes * quotient(radius, np.linalg.norm(amplitudes, axis=-1))[..., None]
        is_better = self.output(self.poorest_input(amplitudes, even)).sum(-1) < least[..., -1]
        return np.where(is_better[..., None], even, stepped)

    def _table(self) -> Array:
        return np.array(read_pairs(self.curve)).T

    def _points(self) -> tuple[Array, Array]:
        """Return the table's inputs and outputs in watts, up to the saturation."""
        inputs, outputs = 10 ** ((self._table() - 30) / 10)
        reached = np.unique(np.minimum(inputs, self.saturation))
        return reached, np.interp(reached, inputs, outputs, left=0)


def _check_table(curve: str, inputs: Array, outputs: Array) -> None:
    if len(inputs) < 2:
        raise HjdistError(
            f"the table {curve} of 'harvester' needs at least two points. Write a table as [[-10, -16], [0, -3]], and "
            "a sweep as a list of such tables and names."
        )
    if (np.diff(inputs) <= 0).any() or abs(np.r_[inputs, outputs]).max() > 300:
        raise HjdistError("the table of 'harvester' needs points within ±300 dBm, in the order of their rising inputs.")
    if len(gains := np.flatnonzero(outputs > inputs)):
        raise HjdistError(
            f"the table of 'harvester' gives out {outputs[gains[0]]:g} dBm for {inputs[gains[0]]:g} dBm, which is more "
            "than it takes in. Give each point as input:output, both in dBm."
        )
