"""Users' own schemes: a function from channels and scenario to (W, Q), in a file or installed as an entry point."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hjdist._base.errors import HjdistError
from hjdist._base.user_code import UserFunction, describe, file_function, installed_function
from hjdist._radio.model.channels import Channels, has_radii, remembering
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.designed import Designed
from hjdist._radio.schemes.external import checked_matrices, score_matrices
from hjdist._radio.solvers.default_solver import usable_default_solver

ENTRY_POINT_GROUP = "hjdist.schemes"
SchemeFunction = Callable[[Channels, Scenario], tuple[Any, Any]]


def own_scheme(entry: str) -> UserFunction:
    """The scheme that `path/file.py:function` or an entry point's name stands for, checked to be callable."""
    scheme = file_function(entry) if ":" in entry else installed_function(ENTRY_POINT_GROUP, entry)
    with scheme.loaded() as loaded:
        try:
            inspect.signature(loaded).bind(None, None)
        except TypeError:
            raise HjdistError(f"the scheme {scheme.label} must take two arguments: channels and scenario.") from None
    return scheme


def design_with(
    function: SchemeFunction, channels: Channels, scenario: Scenario, convention: str = "transpose"
) -> Designed:
    """Call a user's function and score its designs. Where it raises, the batch is halved to find the draws at fault."""
    draws, helpers, antennas = channels.alice_helper.shape
    relay = np.zeros((draws, antennas, antennas), complex)
    jamming = np.zeros((draws, helpers, antennas, antennas), complex)
    # So that hjdist.solve and hjdist.score, inside the function, see the channels as we do.
    channels = remembering(channels, {**vars(scenario), "own_csi": "auto" if has_radii(channels) else "perfect"})
    errors = {}
    waiting = [np.arange(draws)]
    while waiting:
        rows = waiting.pop()
        try:
            # Indexing copies the arrays, so the function cannot alter what it is scored on.
            with usable_default_solver():
                result = function(channels[rows], scenario)
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise HjdistError("the scheme must return the pair (W, Q).")
            relay[rows], jamming[rows] = checked_matrices(result[0], result[1], channels[rows])
        except (Exception, SystemExit) as error:
            if len(rows) == 1:
                errors[int(rows[0])] = describe(error)
            else:
                waiting += np.array_split(rows, 2)
    designed = score_matrices(relay, jamming, channels, scenario, convention)
    for draw, message in errors.items():
        designed.fail(draw, "error", message)
    return designed
