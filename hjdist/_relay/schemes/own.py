"""Users' own designs: call a user's scheme for its (W, Q), and repair and score such matrices.

A scheme is a function in a file, or one installed as an entry point. Whatever is wrong with one draw's design becomes
that draw's failure.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hjdist._campaign.experiment import OK
from hjdist._campaign.sources import names_function
from hjdist._relay.schemes.designed import Designed, scored
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import LINKS, Channels, harvested_power, has_radii, remembering, without_errors
from hjdist._relay.system.design import from_matrices, within_budgets
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import score_design
from hjdist._sdp.user_solves import usable_default_solver, watched_solves
from hjdist._usercode.bisect_failures import bisect_failures
from hjdist._usercode.function import UserFunction, installed_function, stored_function
from hjdist._usercode.parameters import GENERATORS, SCHEME_STREAM, declared_parameters, generators_for
from hjdist._usercode.seeding import SharedGenerators
from hjdist._usercode.user_metrics import Malformed, Returned
from hjdist._util.arrays import Array, unmasked
from hjdist._util.errors import HjdistError

ENTRY_POINT_GROUP = "hjdist.schemes"
SchemeFunction = Callable[..., tuple[Any, ...]]
ROUNDING = 1e-6  # a smaller relative violation is not worth a word
# A general solver at its default accuracy leaves violations up to this size. They are repaired and recorded.
REPAIRABLE = 0.01
HINT_DRAWS = 64
_CONCLUSIVE_DRAWS = 16  # over which no poor designs gain by chance what the other convention gives


@dataclass(eq=False)
class Repaired(Designed):
    """Scored designs of a user's, with the size of each one's repair."""

    repair: Array  # the largest relative violation that was removed, (draws,)
    returned: Returned  # a user's own metrics

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in super().columns().items() if name != "returned"}

    def fail(self, draws: Array | int, status: str, detail: str) -> None:
        super().fail(draws, status, detail)
        self.repair[draws] = np.nan


def own_scheme(entry: str) -> UserFunction:
    """Load the scheme that a file's entry or an entry point's name stands for, and check its signature."""
    scheme = stored_function(entry) if names_function(entry) else installed_function(ENTRY_POINT_GROUP, entry)
    with scheme.loaded() as function:
        scheme_parameters(function, scheme.label)
    return scheme


def scheme_parameters(function: SchemeFunction, label: str) -> dict[str, Any]:
    return declared_parameters(function, f"the scheme {label}", ("channels", "scenario"), [GENERATORS])


@dataclass(frozen=True)
class OwnCall:
    """All that a user's scheme is called with, apart from its channels and scenario."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    convention: str = "transpose"
    taken: Collection[str] = ()  # the names that its metrics cannot have
    accept_inaccurate: bool = False


def design_with(
    function: SchemeFunction,
    channels: Channels,
    draws: Array,
    scenario: Scenario,
    call: OwnCall,
    shared: SharedGenerators | None = None,
) -> Repaired:
    """Call a user's function and score its designs. Where it raises, the batch is halved to find the draws at fault.

    `draws` has the index of each row of the channels, from which its generator follows. A campaign gives `shared`, to
    seed the global generators too.
    """
    count, helpers, antennas = channels.alice_helper.shape
    relay = np.zeros((count, channels.antennas, channels.antennas), complex)
    jamming = np.zeros((count, helpers, antennas, antennas), complex)
    # So that hjdist.solve and hjdist.score, inside the function, see the channels as we do.
    channels = remembering(channels, {**vars(scenario), "own_csi": "auto" if has_radii(channels) else "perfect"})
    returned = Returned(count, call.taken)
    notes: dict[int, str] = {}  # by row, on its solves

    def design(rows: Array) -> Any:
        generators = generators_for(function, call.seed, SCHEME_STREAM, draws[rows].tolist())
        # Indexing copies the arrays, so the function cannot alter what it is scored on.
        with usable_default_solver():
            return function(channels[rows], scenario, **call.parameters, **generators)

    def seeded(rows: Array) -> Any:
        return shared.call(draws[rows].tolist(), partial(design, rows)) if shared else design(rows)

    def attempt(rows: Array) -> None:
        solves.clear()
        result = seeded(rows)
        solves.check_converged()
        if not isinstance(result, tuple | list) or len(result) not in (2, 3):
            raise HjdistError("the scheme must return the pair (W, Q), which a dict of metrics may follow.")
        relay[rows], jamming[rows] = checked_matrices(result[0], result[1], channels[rows])
        metrics = result[2] if len(result) == 3 else {}
        if not isinstance(metrics, Mapping):
            raise Malformed(f"the third result must be a dict of metrics by name, not {type(metrics).__name__}.")
        returned.add_batch(rows, metrics)
        if solves.count:
            notes.update(zip(rows.tolist(), solves.notes_by_row(rows, seeded), strict=True))

    with watched_solves(accept_inaccurate=call.accept_inaccurate) as solves:
        failures = list(bisect_failures(np.arange(count), attempt))
    designed = score_matrices(relay, jamming, channels, scenario, call.convention)
    for rows, status, detail in failures:
        designed.fail(rows, status, detail)
    # An infeasible draw has no design to be scored, so whatever stands in for one is no failure.
    designed.fail(returned.infeasible() & ~designed.solved, OK, "infeasible")
    returned.forget(designed.status != OK)
    for row, detail in returned.faults().items():
        designed.detail[row] = detail
    for row, note in notes.items():
        if designed.status[row] == OK:
            designed.detail[row] = f"{designed.detail[row]} {note}".strip()
    designed.returned = returned
    return designed


def checked_matrices(relay: Any, jamming: Any, channels: Channels) -> tuple[Array, Array]:
    """Return W and Q as complex arrays, or refuse them if they lack the shapes that these channels need."""
    draws, helpers, antennas = channels.alice_helper.shape
    shapes = (draws, channels.antennas, channels.antennas), (draws, helpers, antennas, antennas)
    try:
        arrays = np.array(unmasked(relay), dtype=complex), np.array(unmasked(jamming), dtype=complex)
    except (TypeError, ValueError) as error:
        raise HjdistError(f"W and Q must be arrays of numbers: {error}") from error
    names = "draws×N×N", "draws×K×N×N" if antennas == channels.antennas else "draws×K×Nh×Nh"
    for name, array, shape, axes in zip("WQ", arrays, shapes, names, strict=True):
        if array.shape != shape:
            raise HjdistError(f"{name} must have shape {shape}, which is {axes}, not {array.shape}.")
    return arrays


def score_matrices(
    relay: Any, jamming: Any, channels: Channels, scenario: Scenario, convention: str = "transpose"
) -> Repaired:
    """Repair and score each draw's W (draws, N, N) and Q (draws, K, Nh, Nh). The result has no `bound`.

    Each Qk is projected on the covariances, and then whatever exceeds its budget is scaled down to it.
    """
    relay, jamming = checked_matrices(relay, jamming, channels)
    usable = (abs(relay) < 1e100).all((1, 2)) & (abs(jamming) < 1e100).all((1, 2, 3))
    relay[~usable], jamming[~usable] = 0, 0
    if convention == "hermitian":
        relay, jamming = _from_hermitian(relay, jamming, channels)
    hermitian = (jamming + jamming.conj().swapaxes(-1, -2)) / 2
    design = from_matrices(relay, hermitian, channels, scenario)

    budget = harvested_power(channels, scenario)
    # A solver never returns an exact zero, so with no budget the power that reaches the helper sets the scale.
    scale = np.maximum(np.where(budget > 0, budget, scenario.ps_watts * squared_norm(channels.alice_helper)), 1e-200)
    flaw = np.maximum(abs(jamming - hermitian).max((-1, -2)), -np.linalg.eigvalsh(hermitian)[..., 0])
    spent = np.trace(hermitian, axis1=-2, axis2=-1).real
    violations = [
        (
            ((spent - budget) / scale).max(-1, initial=0),
            "over-budget",
            "a helper spends more than it is sure to harvest (harvested_power)",
        ),
        (design.relay_power() / scenario.pr_watts - 1, "over-budget", "the relay spends more than Pr"),
        (
            (flaw / np.maximum(scale, abs(jamming).max((-1, -2)))).max(-1, initial=0),
            "invalid",
            "a Qk is not Hermitian and positive semidefinite",
        ),
    ]

    design = within_budgets(design, budget, scenario)
    score = score_design(design, channels, scenario)
    repair = np.max([sizes for sizes, _, _ in violations], axis=0)
    unchecked = scored(design, score, score.sinr_bob, score.sinr_eve, "")
    designed = Repaired(**vars(unchecked), repair=repair, returned=Returned(len(repair)))
    designed.bound[:] = np.nan
    designed.fail(~designed.solved, "invalid", "the design's score is not finite")
    for sizes, status, what in violations:
        for draw in np.flatnonzero(sizes > REPAIRABLE + ROUNDING).tolist():
            designed.fail(draw, status, f"{what}, by {percent(sizes[draw])}; up to {percent(REPAIRABLE)} is repaired")
    designed.fail(~usable, "invalid", "W or Q holds a NaN or an infinite entry")
    return designed


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def _from_hermitian(relay: Array, jamming: Array, channels: Channels) -> tuple[Array, Array]:
    """Convert a design for vᴴW h0 and vᴴQk v into one that gives the same under vᵀW h0 and vᵀQk v*.

    It is W* D and Qk*, where the diagonal unitary D takes h0 to h0*. No power changes.
    """
    return relay.conj() * np.exp(-2j * np.angle(channels.alice_relay))[:, None, :], jamming.conj()


def check_convention(
    designed: Designed, channels: Channels, scenario: Scenario, convention: str, *, is_chosen: bool
) -> str:
    """Refuse designs whose first draws score far better under the other convention, unless the user chose this one.

    Where they did, or the draws are too few to be sure, it returns a hint. Otherwise it returns "".
    """
    rows = np.flatnonzero(designed.solved[:HINT_DRAWS])
    if not len(rows):
        return ""
    exact = without_errors(channels[rows])
    second_hop = {link: getattr(exact, link).conj() for link in LINKS if not link.startswith("alice")}
    now, then = (
        score_design(designed.design[rows], each, scenario).rate.mean()
        for each in (exact, dataclasses.replace(exact, **second_hop))
    )
    # The fewer the draws, the more a poor design can gain by chance.
    if not then - now > max(now / 2, 2 / np.sqrt(len(rows))):
        return ""
    other, hears = ("hermitian", "h'*W") if convention == "transpose" else ("transpose", "h.'*W")
    hint = (
        f"these designs score {then:.2f} bit/s/Hz, not {now:.2f}, on the first draws if Bob hears {hears}. "
        f"If they were made for that, set 'own_convention' to {other}."
    )
    if not is_chosen and len(rows) >= _CONCLUSIVE_DRAWS:
        raise HjdistError(f"{hint} Otherwise set it to {convention}.")
    return hint
