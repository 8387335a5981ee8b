"""The user's functions in a campaign: the settings that their parameters become, and channels that one draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hjdist._campaign.campaign import check_parameter_names
from hjdist._campaign.settings import Role, Setting
from hjdist._campaign.sources import function_label, names_function
from hjdist._relay.experiment.settings import SETTINGS, is_design_file, scheme_label
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.own import own_scheme, scheme_parameters
from hjdist._relay.system.channels import Channels, check_values, eve_axes, remembering
from hjdist._relay.system.draws import with_model_errors
from hjdist._relay.system.scenario import Scenario, antennas_at_helper
from hjdist._usercode.function import UserFunction, stored_function
from hjdist._usercode.loading import describe
from hjdist._usercode.parameters import (
    CHANNEL_STREAM,
    GENERATORS,
    declared_parameters,
    generators_for,
    parameter_settings,
    takes_generators,
)
from hjdist._usercode.seeding import OneDrawAtATime, SharedGenerators, shared_generators
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

# {"schemes": {label: parameters}, "channels": {label: parameters}}, as `declared_parameters` gives them.
Declaration = Mapping[str, Mapping[str, Mapping[str, Any]]]


def declare_functions(values: Mapping[str, Any]) -> tuple[Declaration, str]:
    """Import the functions that `schemes` and `channels` name. Also returns why one could not be, if so."""
    declaration: dict[str, dict[str, Any]] = {"schemes": {}, "channels": {}}
    trouble = ""
    entries = [entry for entry in values.get("schemes", ()) if entry not in SCHEMES and not is_design_file(entry)]
    for entry in entries:
        try:
            with own_scheme(entry).loaded() as function:
                declaration["schemes"][scheme_label(entry)] = scheme_parameters(function, scheme_label(entry))
        except HjdistError as error:  # it matters only to what will call the function, which says so then
            trouble = str(error)
    if names_function(entry := values.get("channels") or ""):
        with stored_function(entry).loaded() as function:
            label = function_label(entry)
            declaration["channels"][label] = declared_parameters(function, label, ("scenario",), [GENERATORS])
    check_declaration(declaration)
    return declaration, trouble


def check_declaration(declaration: Declaration) -> None:
    for functions in declaration.values():
        for label, parameters in functions.items():
            check_parameter_names(parameters, label, SETTINGS)


def function_settings(declaration: Declaration) -> list[dict[str, Setting]]:
    """The settings that each function brings."""
    return [
        parameter_settings(declared, label, role)
        for part, role in (("channels", Role.DRAWS), ("schemes", Role.PARAMETER))
        for label, declared in declaration.get(part, {}).items()
    ]


@dataclass(frozen=True)
class OwnChannels:
    code: UserFunction
    parameters: Mapping[str, Any]

    def draw(self, scenario: Scenario, seed: int, draws: Array) -> Channels:
        """The channels with these indices, which may repeat."""
        distinct, rows = np.unique(draws, return_inverse=True)
        with self.code.loaded() as function, shared_generators(function, seed, CHANNEL_STREAM) as shared:
            if not takes_generators(function):
                raise HjdistError(f"{self.code.label} must take the parameter '{GENERATORS}', after the scenario.")

            def call(indices: list[int]) -> Channels:
                generators = generators_for(function, seed, CHANNEL_STREAM, indices)
                channels = function(scenario, **generators, **self.parameters)
                self._check(channels, len(indices), scenario)
                # Those of hjdist.draw get the model's radii now, while they still say how they were drawn.
                return with_model_errors(channels, scenario) if "seed" in channels.settings else channels

            try:
                channels = _drawn(distinct.tolist(), shared, call)
            except (Exception, SystemExit) as error:
                raise HjdistError(f"the channels of {self.code.label}: {describe(error)}") from error
        return remembering(channels[rows], {**vars(scenario), "seed": seed})

    def check_repeatable(self, scenario: Scenario, seed: int) -> None:
        """Refuse channels that differ from batch to batch, since the schemes would not share their draws."""
        together, alone = (self.draw(scenario, seed, np.array(draws))[-1].arrays() for draws in ([0, 1, 2], [2]))
        if not all(
            name in alone and np.allclose(array, alone[name], rtol=1e-9, atol=0) for name, array in together.items()
        ):
            raise HjdistError(
                f"{self.code.label} gives a draw other channels when it is called again or in another batch. "
                f"Take all randomness of draw i from {GENERATORS}[i]."
            )

    @staticmethod
    def _check(channels: Any, draws: int, scenario: Scenario) -> None:
        if not isinstance(channels, Channels):
            raise HjdistError(f"it must return an hjdist.Channels, not {type(channels).__name__}.")
        at_helper = "antennas" if scenario.helper_antennas is None else "helper_antennas"
        ends = eve_axes(scenario.eves, scenario.eve_antennas)
        for link, shape, names in (
            ("alice_helper", (scenario.helpers, antennas_at_helper(scenario)), ("helpers", at_helper)),
            ("relay_eve", (*ends, scenario.antennas), (*("eves", "eve_antennas")[: len(ends)], "antennas")),
        ):
            if getattr(channels, link).shape != (draws, *shape):
                raise HjdistError(
                    f"they have the wrong shape: {link} is {getattr(channels, link).shape}, and must be "
                    f"{(draws, *shape)}, which is (len({GENERATORS}), scenario.{', scenario.'.join(names)})."
                )
        check_values(channels)


def _drawn(draws: list[int], shared: SharedGenerators, call: Callable[[list[int]], Channels]) -> Channels:
    try:
        return shared.call(draws, partial(call, draws))
    except OneDrawAtATime:
        singles = [shared.call([draw], partial(call, [draw])).arrays() for draw in draws]
        arrays: dict[str, Any] = {name: np.concatenate([single[name] for single in singles]) for name in singles[0]}
        return Channels(**arrays)
