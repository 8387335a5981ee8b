"""hjdist channels"""

import argparse

from hjdist._base.errors import HjdistError
from hjdist._cli.arguments import add_arrays_out, add_campaign


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add_arrays_out(parser)


def execute(args: argparse.Namespace) -> int:
    from hjdist._api.designing import draw
    from hjdist._base.array_files import check_output
    from hjdist._radio.files.writing import write_channels
    from hjdist._sweep.campaign.campaign import shapes_draws
    from hjdist._sweep.campaign.load import load_campaign
    from hjdist._sweep.store.inputs import judged_under_errors

    check_output(args.out)
    campaign = load_campaign(args.campaign, args.set)
    if campaign.channels:
        raise HjdistError(f"this campaign draws no channels: it reads them from {campaign.channels}.")
    errors = any(judged_under_errors(campaign, entry) for entry in campaign.schemes)
    for name, values in campaign.sweep.items():
        changes_file = shapes_draws(name) or (errors and name.startswith("error_"))
        if changes_file and len(values) > 1:
            raise HjdistError(f"the channels change with the swept '{name}'. Choose one: --set {name}={values[0]}")
    scenario = campaign.scenario_at(campaign.points()[0])
    channels = draw(campaign.draws, errors=errors, scenario=scenario, seed=campaign.seed)
    write_channels(args.out, channels, mat_version=args.mat_version)
    print(f"{args.out}: {channels}{', with error radii' if errors else ''}")
    return 0
