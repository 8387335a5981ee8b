"""`Solution`: scored designs as users get them, and as `hjdist solve` writes and prints them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from hjdist._campaign.settings import Role, settings_of
from hjdist._relay.files.channels import marked
from hjdist._relay.schemes.ceiling import certificate_of
from hjdist._relay.schemes.designed import NUMBERS, Designed
from hjdist._relay.schemes.own import ROUNDING, Repaired, percent
from hjdist._relay.system.channels import Channels, has_radii
from hjdist._relay.system.design import jamming_matrices, relay_matrix
from hjdist._relay.system.scenario import RECEIVERS, Scenario
from hjdist._usercode.user_metrics import Returned
from hjdist._util.arrays import Array, Pieces

_TEXT = ("status", "detail", "solver")
_MOST_CAUSES = 5
_IF_CHANGED = ("harvester", "sensitivity_dbm", "saturation_dbm", "rectifier", "eves_collude")


class Solution:
    """Scored designs, as `solve` and `score` return them.

    With Bob's and Eve's SINRs γb and γe, the secrecy rate is ½ [log2(1 + γb) − log2(1 + γe)]₊. Every array has a
    leading draw axis, and a failed draw has NaN for its numbers.

    Attributes
    ----------
    rate : ndarray, (draws,)
        The design's rate in bit/s/Hz, by the scorer. Under errors it is the exact worst case over their balls.
    rate_ceiling : ndarray, (draws,)
        A proven limit on the `rate` of every design, in bit/s/Hz: with perfect CSI from `optimal`, and under the
        errors from `robust-exact`. Other schemes have NaN.
    certificate : dict of str to ndarray
        The prices and error moments that prove `rate_ceiling`, in the format of docs/method.md. They have a row for
        each proof, and "draw" says whose it is. Other schemes have an empty dict.
    open_gap : ndarray, (draws,)
        0 where the ceiling certifies the design as the optimum, and elsewhere `rate_ceiling − rate`. It is NaN with
        no ceiling, and with a fixed `gamma_e`.
    bound : ndarray, (draws,)
        The value of the scheme's own optimisation in bit/s/Hz. Your own designs have none.
    gamma_b, gamma_e : ndarray, (draws,)
        The two SINRs in `bound`, as ratios.
    sinr_bob, sinr_eve : ndarray, (draws,)
        The two SINRs in `rate`.
    W : ndarray, (draws, N, N)
        The relay's matrix.
    Q : ndarray, (draws, K, Nh, Nh)
        The helpers' jamming covariances, in watts.
    relay_power, helper_power : ndarray, (draws,) and (draws, K)
        The power spent, in watts.
    repair : ndarray, (draws,)
        For your own designs, the largest violation of a budget or of Qk ⪰ 0 that was removed before scoring, as a
        share of that budget. It is at most 0.01, and 0 for the built-in schemes.
    metrics : dict of str to ndarray, (draws,)
        The numbers that your own scheme returned beside W and Q. Lists are (draws, longest).
    status, detail, solver : ndarray of str, (draws,)
        "ok" or the kind of failure, a failure's cause, and the solver that answered.

    Examples
    --------
    >>> solution = hjdist.solve(hjdist.draw(20))
    >>> solution.W.shape, solution.Q.shape, set(solution.status.tolist())
    ((20, 3, 3), (20, 5, 3, 3), {'ok'})
    >>> bool(np.allclose(solution.rate, np.log2((1 + solution.sinr_bob) / (1 + solution.sinr_eve)) / 2))
    True
    >>> bool((solution.rate_ceiling - solution.rate < 1e-6).all())
    True
    """

    rate: Array
    rate_ceiling: Array
    open_gap: Array
    bound: Array
    gamma_b: Array
    gamma_e: Array
    sinr_bob: Array
    sinr_eve: Array
    repair: Array
    metrics: dict[str, Array]
    status: Array
    detail: Array
    solver: Array

    def __init__(self, parts: Sequence[Designed], channels: Channels, scenario: Scenario) -> None:
        self._designs = [part.design for part in parts]
        self._channels = channels
        self._scenario = scenario
        starts = accumulate((len(part.rate) for part in parts), initial=0)
        self._proofs = [
            proof._replace(draws=start + proof.draws)
            for part, start in zip(parts, starts, strict=False)
            for proof in part.proofs
        ]
        for name in (*NUMBERS, *_TEXT):
            values = np.concatenate([getattr(part, name) for part in parts]) if parts[1:] else getattr(parts[0], name)
            setattr(self, name, _as_text(values) if name in _TEXT else values)
        repairs = [part.repair for part in parts if isinstance(part, Repaired)]
        self.repair = np.concatenate(repairs) if repairs else self._blank_failures(np.zeros(len(self.rate)))
        returned = Returned.joined([part.returned for part in parts if isinstance(part, Repaired)])
        self.metrics = {name: column.as_array() for name, column in returned.columns.items()}

    def __repr__(self) -> str:
        solved = self.rate[~np.isnan(self.rate)]
        mean = f", mean rate {solved.mean():.4f} bit/s/Hz" if len(solved) else ""
        draws = "1 draw" if len(self.rate) == 1 else f"{len(self.rate)} draws"
        still_open = f", {count} not certified" if (count := (self.open_gap > 0).sum()) else ""
        return f"<hjdist solution: {draws}, {len(self.rate) - len(solved)} failed{still_open}{mean}>"

    @cached_property
    def W(self) -> Array:
        """The relay's matrix, (draws, N, N)."""
        return np.asarray(self._in_pieces("W"))

    @cached_property
    def Q(self) -> Array:
        """The helpers' jamming covariances in watts, (draws, K, Nh, Nh)."""
        return np.asarray(self._in_pieces("Q"))

    @cached_property
    def certificate(self) -> dict[str, Array]:
        """The prices and error moments that prove `rate_ceiling`, with a row for each proof."""
        return certificate_of(self._proofs, self._channels, self._scenario)

    @property
    def relay_power(self) -> Array:
        """The power that the relay spends in watts, (draws,)."""
        return self._blank_failures(np.concatenate([design.relay_power() for design in self._designs]))

    @property
    def helper_power(self) -> Array:
        """The power that each helper spends in watts, (draws, K)."""
        return self._blank_failures(np.concatenate([design.helper_power() for design in self._designs]))

    def _in_pieces(self, name: str) -> Pieces:
        def pieces() -> Iterator[Array]:
            start = 0
            for design in self._designs:
                part = slice(start, start + len(design.beam))
                start = part.stop
                matrices = (
                    relay_matrix(design, self._channels[part], self._scenario)
                    if name == "W"
                    else jamming_matrices(design)
                )
                matrices[np.isnan(self.rate[part])] = np.nan
                yield matrices

        draws, helpers, antennas = self._channels.alice_helper.shape
        relay = (draws, self._channels.antennas, self._channels.antennas)
        return Pieces(relay if name == "W" else (draws, helpers, antennas, antennas), pieces)

    def _blank_failures(self, values: Array) -> Array:
        values[np.isnan(self.rate)] = np.nan
        return values


def carried_scenario(channels: Channels, scenario: Scenario) -> dict[str, Any]:
    """Return the settings for a file of these channels or their designs.

    Those that decide the draws are known only if the channels carry them.
    """
    used = {name: getattr(scenario, name) for name, each in settings_of(Scenario).items() if each.role != Role.DRAWS}
    return {**channels.settings, **used, "own_csi": "auto" if has_radii(channels) else "perfect"}


def solution_arrays(solution: Solution, settings: Mapping[str, Any], *, matrices: bool) -> dict[str, Array | Pieces]:
    """Return what `hjdist solve` writes. The file carries the solution's scenario, and then `settings`."""
    arrays: dict[str, Array | Pieces] = dict(solution.metrics)
    arrays |= {name: getattr(solution, name) for name in (*NUMBERS, "repair", *_TEXT)}
    carried = carried_scenario(solution._channels, solution._scenario)
    if matrices:
        arrays |= {name: solution._in_pieces(name) for name in ("W", "Q")}
        arrays |= {f"certificate_{name}": array for name, array in solution.certificate.items()}
    return marked(arrays, carried | dict(settings))


def conditions_text(solution: Solution) -> str:
    """Return a sentence on the powers, noise and errors behind the rates."""
    scenario, channels = solution._scenario, solution._channels
    own = {who: getattr(scenario, f"noise_{who}_dbm") for who in RECEIVERS}
    noises = {f"noise_{who}_dbm": scenario.noise_dbm if dbm is None else dbm for who, dbm in own.items()}
    if len(levels := set(noises.values())) == 1:
        noises = {"noise_dbm": levels.pop()}
    used = {"ps_dbm": scenario.ps_dbm, "pr_dbm": scenario.pr_dbm, **noises}
    used |= {"eta": scenario.eta} if scenario.harvester == "linear" else {}
    texts = [f"{name}={value:g}" for name, value in used.items()]
    texts += [
        f"{name}={value}" for name in _IF_CHANGED if (value := getattr(scenario, name)) != getattr(Scenario, name)
    ]
    csi = "the worst case over the error balls" if has_radii(channels) else "perfect CSI"
    return f"Used {', '.join(texts)}, and {csi}."


def outcome_text(channels: Channels, solution: Solution) -> str:
    """Return the mean rate, the repairs, the open gaps, and the commonest causes of failure."""
    failed = np.isnan(solution.rate)
    mean = "" if failed.all() else f"mean rate {solution.rate[~failed].mean():.4f} bit/s/Hz, "
    causes = Counter(zip(solution.status[failed], solution.detail[failed], strict=True))
    lines = [f"  {count:,} {status}: {detail}" for (status, detail), count in causes.most_common(_MOST_CAUSES)]
    if len(repairs := solution.repair[solution.repair > ROUNDING]):
        lines.append(f"  {len(repairs):,} repaired before scoring, by {percent(repairs.max())} at most")
    if len(gaps := solution.open_gap[solution.open_gap > 0]):
        lines.append(f"  {len(gaps):,} not certified: up to {gaps.max():.2g} bit/s/Hz under rate_ceiling")
    return "\n".join([f"{channels}: {mean}{failed.sum():,} failed", *lines])


def _as_text(values: Array) -> Array:
    """Return strings that NumPy stores without pickling. Mostly they are all the same."""
    texts = values.tolist()
    return np.array(texts[:1]).repeat(len(texts)) if texts.count(texts[0]) == len(texts) else np.array(texts)
