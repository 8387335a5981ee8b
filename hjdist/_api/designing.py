"""The public functions that work on channels in memory: draw, read, solve and score."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._base.arrays import Array, Pieces
from hjdist._base.errors import HjdistError
from hjdist._base.settings import settings_of
from hjdist._radio.files.channels import read_channels as read_channel_file
from hjdist._radio.files.writing import marked
from hjdist._radio.model.channels import Channels, with_errors, without_errors
from hjdist._radio.model.design import jamming_matrices, relay_matrix
from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.catalogue import SCHEMES, check_scheme
from hjdist._radio.schemes.external import checked_matrices, score_matrices
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.own import SchemeFunction, design_with, is_design_file, own_scheme
from hjdist._radio.schemes.solution import Designed
from hjdist._radio.schemes.solve import chunk_size, solve_batch
from hjdist._radio.solvers.attempts import choose_solver
from hjdist._sweep.campaign.load import build_campaign, load_settings, scheme_entry

FILE_SETTINGS = ("channel_axes", "channel_names")
SCORE_SETTINGS = (*settings_of(Scenario), "own_csi")
SOLVE_SETTINGS = (*SCORE_SETTINGS, *settings_of(Options))
_NUMBERS = ("rate", "bound", "gamma_b", "gamma_e", "sinr_bob", "sinr_eve")
_TEXT = ("status", "detail", "solver")


class Solution:
    """Scored designs. Every array has a leading draw axis, and a failed draw has NaN for its numbers."""

    rate: Array  # the design's true worst-case secrecy rate in bit/s/Hz, or the plain rate without errors
    bound: Array  # the value of the scheme's own optimisation
    gamma_b: Array  # the two SINRs in that value
    gamma_e: Array
    sinr_bob: Array  # the two SINRs in `rate`
    sinr_eve: Array
    status: Array  # "ok", or the kind of failure
    detail: Array  # a failure's cause
    solver: Array

    def __init__(self, parts: Sequence[Designed], channels: Channels, scenario: Scenario) -> None:
        self._designs, self._channels, self._scenario = [part.design for part in parts], channels, scenario
        for name in (*_NUMBERS, *_TEXT):
            values = np.concatenate([getattr(part, name) for part in parts])
            setattr(self, name, _as_text(values) if name in _TEXT else values)

    def __repr__(self) -> str:
        solved = self.rate[~np.isnan(self.rate)]
        mean = f", mean rate {solved.mean():.4f} bit/s/Hz" if len(solved) else ""
        return f"<hjdist solution: {len(self.rate)} draws, {len(self.rate) - len(solved)} failed{mean}>"

    @cached_property
    def W(self) -> Array:
        """The relay's matrix, (draws, N, N)."""
        return np.asarray(self._in_pieces("W"))

    @cached_property
    def Q(self) -> Array:
        """The helpers' jamming covariances in watts, (draws, K, N, N)."""
        return np.asarray(self._in_pieces("Q"))

    @property
    def relay_power(self) -> Array:
        """Watts, (draws,)."""
        return self._blank_failures(np.concatenate([design.relay_power() for design in self._designs]))

    @property
    def helper_power(self) -> Array:
        """Watts, (draws, K)."""
        return self._blank_failures(np.concatenate([design.helper_power() for design in self._designs]))

    def _in_pieces(self, name: str) -> Pieces:
        def pieces() -> Iterator[Array]:
            start = 0
            for design in self._designs:
                part = slice(start, start := start + len(design.beam))
                matrices = (
                    relay_matrix(design, self._channels[part], self._scenario)
                    if name == "W"
                    else jamming_matrices(design)
                )
                matrices[np.isnan(self.rate[part])] = np.nan
                yield matrices

        draws, helpers, antennas = self._channels.alice_helper.shape
        return Pieces((draws, antennas, antennas) if name == "W" else (draws, helpers, antennas, antennas), pieces)

    def _blank_failures(self, values: Array) -> Array:
        values[np.isnan(self.rate)] = np.nan
        return values


def solution_arrays(solution: Solution, *, matrices: bool) -> dict[str, Array | Pieces]:
    """What `hjdist solve` writes."""
    arrays = {name: getattr(solution, name) for name in (*_NUMBERS, *_TEXT)}
    return marked(arrays | {name: solution._in_pieces(name) for name in ("W", "Q") if matrices})


def draw(draws: int = 500, *, errors: bool = False, scenario: Scenario | None = None, **settings: Any) -> Channels:
    """The first `draws` channels of a `seed`, as a campaign draws them. `errors` adds the balls' radii."""
    values = load_settings({"draws": draws, **settings}, (*settings_of(Scenario), "draws", "seed"))
    campaign = build_campaign(_over(scenario, values))
    channels = draw_channels(campaign.scenario, campaign.seed, np.arange(campaign.draws))
    return channels if errors else without_errors(channels)


def read_channels(path: str | Path, **settings: Any) -> Channels:
    """The channels in a .npz or .mat file. The settings channel_axes, channel_names and antennas help to read it."""
    return channels_in(Path(path).expanduser(), load_settings(settings, (*FILE_SETTINGS, "antennas")))


def channels_in(path: Path, values: Mapping[str, Any]) -> Channels:
    axes, names = values.get("channel_axes"), values.get("channel_names", ())
    return read_channel_file(path, axes=axes, names=names, antennas=values.get("antennas"))


def solve(
    channels: Channels,
    scheme: str | SchemeFunction = "optimal",
    *,
    gamma_e: float | None = None,
    scenario: Scenario | None = None,
    **settings: Any,
) -> Solution:
    """Design with a built-in scheme, a function, or `file.py:function`. `gamma_e` solves that one cell."""
    _check_values(channels)
    return solve_with(channels, scheme, load_settings(settings, SOLVE_SETTINGS), gamma_e, scenario)


def score(channels: Channels, W: Any, Q: Any, *, scenario: Scenario | None = None, **settings: Any) -> Solution:
    """Score any designs: at their worst over the error balls if the channels have radii, else as they are."""
    _check_values(channels)
    return score_with(channels, W, Q, load_settings(settings, SCORE_SETTINGS), scenario)


def solve_with(
    channels: Channels,
    scheme: str | SchemeFunction,
    values: Mapping[str, Any],
    gamma_e: float | None,
    base: Scenario | None = None,
) -> Solution:
    name = "" if callable(scheme) else scheme_entry(str(scheme), Path())
    scenario = _scenario_of(channels, values, base)
    if gamma_e is not None and not 0 <= gamma_e < math.inf:
        raise HjdistError(f"the cap on Eve's SINR must be a finite number from 0 up, not {gamma_e}.")
    if name in SCHEMES:
        options = build_campaign(values).options
        check_scheme(SCHEMES[name], channels.antennas, options)
        choose_solver(options.solver, "reduced", perfect_csi=True)
        chunks = _chunks(channels, chunk_size(scenario))
        parts = [solve_batch([name], channels[part], scenario, options, gamma_e)[name] for part in chunks]
        return Solution(parts, channels, scenario)

    if is_design_file(name):
        raise HjdistError(f"{scheme} holds designs, not a scheme. Score it with `hjdist score CHANNELS {scheme}`.")
    if gamma_e is not None:
        raise HjdistError("only the built-in schemes take a cap on Eve's SINR. Leave it out.")
    with nullcontext(scheme) if callable(scheme) else own_scheme(name).loaded() as function:
        return _own_solution(lambda seen, _: design_with(function, seen, scenario), channels, scenario, values)


def score_with(
    channels: Channels, relay: Any, jamming: Any, values: Mapping[str, Any], base: Scenario | None = None
) -> Solution:
    scenario = _scenario_of(channels, values, base)
    relay, jamming = checked_matrices(relay, jamming, channels)
    return _own_solution(
        lambda seen, part: score_matrices(relay[part], jamming[part], seen, scenario), channels, scenario, values
    )


def _own_solution(
    design: Callable[[Channels, slice], Designed], channels: Channels, scenario: Scenario, values: Mapping[str, Any]
) -> Solution:
    csi = values.get("own_csi", "auto")
    if csi == "imperfect" or (csi == "auto" and any(name.startswith("error_") for name in values)):
        channels = with_errors(channels, scenario)
    elif csi == "perfect":
        channels = without_errors(channels)
    chunks = _chunks(channels, chunk_size(scenario, matrices=True))
    return Solution([design(channels[part], part) for part in chunks], channels, scenario)


def _chunks(channels: Channels, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, len(channels), step))


def _over(scenario: Scenario | None, values: Mapping[str, Any]) -> dict[str, Any]:
    return {**(dataclasses.asdict(scenario) if scenario else {}), **values}


def _scenario_of(channels: Channels, values: Mapping[str, Any], base: Scenario | None) -> Scenario:
    sizes = {"antennas": channels.antennas, "helpers": channels.helpers}
    for name, size in sizes.items():
        if values.get(name, size) != size:
            raise HjdistError(f"'{name}' is {values[name]}, but the channels have {size}. Leave the setting out.")
    return build_campaign(_over(base, values) | sizes).scenario


def _check_values(channels: Channels) -> None:
    if not isinstance(channels, Channels) or not len(channels):
        raise HjdistError("the channels must be an hjdist.Channels with at least one draw, as hjdist.draw makes.")
    for name, array in channels.arrays().items():
        if not np.isfinite(array.sum()) or (name.startswith("eps_") and (array < 0).any()):
            index = np.argwhere(~np.isfinite(array) | (name.startswith("eps_") and array < 0))[:1].ravel().tolist()
            raise HjdistError(f"{name}{index} is {array[tuple(index)]}. Correct it, or leave that draw out.")


def _as_text(values: Array) -> Array:
    """Strings that NumPy stores without pickling. Mostly they are all the same."""
    return np.full(len(values), values[0]) if (values == values[0]).all() else values.astype(str)
