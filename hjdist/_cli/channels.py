"""hjdist channels"""

import argparse
import dataclasses

from hjdist._base.errors import HjdistError, warn
from hjdist._cli.arguments import add_arrays_out, add_campaign


def channels_arguments(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add_arrays_out(parser)


def channels_command(args: argparse.Namespace) -> int:
    import numpy as np

    from hjdist._api.designing import draw
    from hjdist._base.array_files import check_output
    from hjdist._base.settings import Role
    from hjdist._base.user_code import stored_function
    from hjdist._experiments.choice import load_campaign
    from hjdist._experiments.harvest_and_jam.functions import OwnChannels, chosen_parameters
    from hjdist._experiments.harvest_and_jam.settings import build, judged_under_errors
    from hjdist._radio.files.writing import write_channels
    from hjdist._radio.model.channels import with_errors, without_errors
    from hjdist._radio.model.scenario import Scenario
    from hjdist._sweep.campaign.parsing.entry import override_groups
    from hjdist._sweep.campaign.parsing.given import Given

    check_output(args.out)
    campaign = load_campaign(args.campaign, args.set)
    if campaign.model:
        raise HjdistError(f"this campaign draws no channels: {campaign.experiment.name} makes its own.")
    file = campaign.values["channels"]
    if campaign.experiment.has_data(campaign.values):
        raise HjdistError(f"this campaign draws no channels: it reads them from {file}.")
    errors = any(judged_under_errors(campaign, entry) for entry in campaign.schemes)
    for name, values in campaign.sweep.items():
        role = campaign.table[name].role
        changes_file = role == Role.DRAWS or (errors and role == Role.ERRORS)
        if changes_file and len(values) > 1:
            raise HjdistError(f"the channels change with the swept '{name}'. Choose one: --set {name}={values[0]}")
    scenario = build(Scenario, {**campaign.values, **campaign.points()[0]})
    if file:
        (declared,) = campaign.experiment.declaration()["channels"].values()
        parameters = chosen_parameters(declared, {**campaign.values, **campaign.points()[0]})
        own = OwnChannels(stored_function(file), parameters)
        channels = own.draw(scenario, campaign.seed, np.arange(campaign.draws))
        channels = with_errors(channels, scenario) if errors else without_errors(channels)
    else:
        declared, channels = {}, draw(campaign.draws, errors=errors, scenario=scenario, seed=campaign.seed)
    given = Given(campaign.table)
    for name in (name for group in override_groups(args.set) for name in sorted(given.apply(group))):
        if name not in (
            *channels.settings,
            *declared,
            "draws",
            "schemes",
            "error_samples",
            "own_csi",
            "channels",
            "model",
        ):
            warn(f"'{name}' does nothing here: a channel file does not depend on it. Give it to `hjdist run`.")
    swept = [name for name, values in campaign.sweep.items() if len(values) > 1 and name in channels.settings]
    carried = {name: value for name, value in channels.settings.items() if name not in swept}
    channels = dataclasses.replace(channels, settings=carried | {"own_csi": "auto" if errors else "perfect"})
    write_channels(args.out, channels, mat_version=args.mat_version)
    print(f"{args.out}: {channels}{', with error radii' if errors else ''}")
    if swept:
        print(f"It carries the campaign's scenario, but for the swept {', '.join(swept)}. Give that with --set.")
    return 0
