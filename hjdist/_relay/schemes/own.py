"""Users' own schemes: a function from channels and scenario to (W, Q), in a file or installed as an entry point."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hjdist._campaign.experiment import OK
from hjdist._campaign.sources import names_function
from hjdist._relay.schemes.external import Repaired, checked_matrices, score_matrices
from hjdist._relay.system.channels import Channels, has_radii, remembering
from hjdist._relay.system.scenario import Scenario
from hjdist._sdp.user_solves import usable_default_solver, watched_solves
from hjdist._usercode.bisect_failures import bisect_failures
from hjdist._usercode.function import UserFunction, installed_function, stored_function
from hjdist._usercode.parameters import GENERATORS, SCHEME_STREAM, declared_parameters, generators_for
from hjdist._usercode.seeding import SharedGenerators
from hjdist._usercode.user_metrics import Malformed, Returned
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

ENTRY_POINT_GROUP = "hjdist.schemes"
SchemeFunction = Callable[..., tuple[Any, ...]]


def own_scheme(entry: str) -> UserFunction:
    """The scheme that a file's entry or an entry point's name stands for, checked to be callable."""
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
        if not isinstance(result, tuple | list) or len(result) not in (2, 3):
            raise HjdistError("the scheme must return the pair (W, Q), which a dict of metrics may follow.")
        relay[rows], jamming[rows] = checked_matrices(result[0], result[1], channels[rows])
        metrics = result[2] if len(result) == 3 else {}
        if not isinstance(metrics, Mapping):
            raise Malformed(f"the third result must be a dict of metrics by name, not {type(metrics).__name__}.")
        returned.add_batch(rows, metrics)
        if solves.count:
            notes.update(zip(rows.tolist(), solves.notes_by_row(rows, seeded), strict=True))

    with watched_solves() as solves:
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
