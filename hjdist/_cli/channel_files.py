"""The commands on files of channels and designs: solve, score and channels."""

import argparse
import dataclasses
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from hjdist._cli.arguments import add_arrays_out, add_campaign, add_set, user_path
from hjdist._util.errors import HjdistError, warn

if TYPE_CHECKING:
    from hjdist._campaign.campaign import Campaign
    from hjdist._relay.solution import Solution
    from hjdist._relay.system.channels import Channels

_SHAPING_THE_FILE = ("draws", "schemes", "error_samples", "own_csi", "channels", "model")


def solve_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", type=user_path, metavar="CHANNELS", help="a .npz or .mat file")
    parser.add_argument("--scheme", required=True, metavar="NAME", help="a built-in scheme, or file.py:function")
    add_arrays_out(parser)
    add_set(parser)
    parser.add_argument(
        "--gamma-e", type=float, metavar="X", help="fix the cap on Eve's SINR at X, and do not search for the best cap"
    )
    parser.add_argument(
        "--no-matrices", action="store_true", help="write the rates, but not W, Q and the proof of optimality"
    )


def solve_command(args: argparse.Namespace) -> int:
    from hjdist._api.designing import FILE_SETTINGS, SCORE_SETTINGS, channels_in, solve_settings, solve_with
    from hjdist._campaign.outline import solver_text
    from hjdist._relay.solution import solution_arrays
    from hjdist._util.array_files import write_arrays

    values = solve_settings(args.scheme, args.set, FILE_SETTINGS)
    _check_out(args.out, args.channels)
    channels = channels_in(args.channels, values)
    solution = solve_with(channels, args.scheme, values, args.gamma_e)
    solving = {name: value for name, value in values.items() if name not in (*SCORE_SETTINGS, *FILE_SETTINGS)}
    record = {"scheme": Path(args.scheme).name, "gamma_e": args.gamma_e, **solving}
    arrays = solution_arrays(solution, record, matrices=not args.no_matrices)
    write_arrays(args.out, arrays, mat_version=args.mat_version)
    code = _tell_outcome(channels, solution)
    if text := solver_text(Counter(solution.solver.tolist()), values.get("solver", "auto")):
        print(f"Draws by solver: {text}")
    return code


def score_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", type=user_path, metavar="CHANNELS", help="a .npz or .mat file")
    parser.add_argument("designs", type=user_path, metavar="DESIGNS", help="a .npz or .mat file with W and Q")
    add_arrays_out(parser, required=False)
    add_set(parser)


def score_command(args: argparse.Namespace) -> int:
    from hjdist._api.designing import FILE_SETTINGS, SCORE_SETTINGS, channels_in, score_with
    from hjdist._api.opening import load_settings
    from hjdist._relay.files.designs import design_settings, read_designs
    from hjdist._relay.solution import solution_arrays
    from hjdist._relay.system.channels import remembering
    from hjdist._util.array_files import write_arrays

    values = load_settings(args.set, (*SCORE_SETTINGS, *FILE_SETTINGS))
    _check_out(args.out, args.channels, args.designs)
    channels = channels_in(args.channels, values)
    channels = remembering(channels, design_settings(args.designs))
    solution = score_with(channels, *read_designs(args.designs, channels), values)
    if args.out:
        powers = {"relay_power": solution.relay_power, "helper_power": solution.helper_power}
        write_arrays(args.out, solution_arrays(solution, {}, matrices=False) | powers, mat_version=args.mat_version)
    return _tell_outcome(channels, solution)


def _check_out(out: Path | None, *inputs: Path) -> None:
    from hjdist._util.array_files import check_output
    from hjdist._util.outputs import check_not_an_input

    if out:
        check_not_an_input(out, inputs)
        check_output(out)


def _tell_outcome(channels: "Channels", solution: "Solution") -> int:
    """Print the mean rate, the causes of failure and the conditions, and return the exit code."""
    import numpy as np

    from hjdist._relay.solution import conditions_text, outcome_text

    print(outcome_text(channels, solution))
    print(conditions_text(solution))
    return int(np.isnan(solution.rate).any())


def channels_arguments(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add_arrays_out(parser)


def channels_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import load_campaign
    from hjdist._relay.experiment.settings import judged_under_errors
    from hjdist._relay.files.channels import write_channels

    campaign = load_campaign(args.campaign, args.set)
    _check_out(args.out, *map(Path, (*campaign.schemes, *campaign.data_files)))
    if campaign.model:
        raise HjdistError(f"this campaign draws no channels: {campaign.experiment.name} makes its own.")
    errors = any(judged_under_errors(campaign, entry) for entry in campaign.schemes)
    _check_one_set_of_draws(campaign, errors)
    channels, parameters = _drawn(campaign, errors)
    _warn_of_other_settings(campaign, args.set, (*channels.settings, *parameters, *_SHAPING_THE_FILE))

    swept = [name for name, values in campaign.sweep.items() if len(values) > 1 and name in channels.settings]
    carried = {name: value for name, value in channels.settings.items() if name not in swept}
    channels = dataclasses.replace(channels, settings=carried | {"own_csi": "auto" if errors else "perfect"})
    write_channels(args.out, channels, mat_version=args.mat_version)
    print(f"{args.out}: {channels}{', with error radii' if errors else ''}")
    if swept:
        print(f"The file remembers the settings, except the swept {', '.join(swept)}. Give that with --set.")
    return 0


def _check_one_set_of_draws(campaign: "Campaign", errors: bool) -> None:
    from hjdist._campaign.settings import Role

    if campaign.experiment.has_data(campaign.values):
        raise HjdistError(f"this campaign draws no channels: it reads them from {campaign.values['channels']}.")
    for name, values in campaign.sweep.items():
        role = campaign.table[name].role
        changes_file = role == Role.DRAWS or (errors and role == Role.ERRORS)
        if changes_file and len(values) > 1:
            raise HjdistError(f"the channels change with the swept '{name}'. Choose one: --set {name}={values[0]}")


def _drawn(campaign: "Campaign", errors: bool) -> tuple["Channels", Collection[str]]:
    """Draw the campaign's channels, and return them with the parameters of any user's function that drew them."""
    import numpy as np

    from hjdist._api.designing import draw
    from hjdist._relay.experiment.functions import OwnChannels
    from hjdist._relay.experiment.settings import build
    from hjdist._relay.system.channels import with_errors, without_errors
    from hjdist._relay.system.scenario import Scenario
    from hjdist._usercode.function import stored_function
    from hjdist._usercode.parameters import chosen_parameters

    values = {**campaign.values, **campaign.points()[0]}
    scenario = build(Scenario, values)
    if not values["channels"]:
        return draw(campaign.draws, errors=errors, scenario=scenario, seed=campaign.seed), ()
    (declared,) = campaign.experiment.declaration()["channels"].values()
    own = OwnChannels(stored_function(values["channels"]), chosen_parameters(declared, values))
    channels = own.draw(scenario, campaign.seed, np.arange(campaign.draws))
    return with_errors(channels, scenario) if errors else without_errors(channels), declared


def _warn_of_other_settings(campaign: "Campaign", overrides: list[str], acting: Collection[str]) -> None:
    from hjdist._campaign.parsing.entry import override_groups
    from hjdist._campaign.parsing.given import Given

    given = Given(campaign.table)
    for group in override_groups(overrides):
        for name in sorted(given.apply(group)):
            if name not in acting:
                warn(f"'{name}' does nothing here: a channel file does not depend on it. Give it to `hjdist run`.")
