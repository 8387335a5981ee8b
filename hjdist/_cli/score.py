"""hjdist score"""

import argparse

from hjdist._cli.arguments import add_arrays_out, add_set, user_path


def score_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", type=user_path, metavar="CHANNELS", help="a .npz or .mat file")
    parser.add_argument("designs", type=user_path, metavar="DESIGNS", help="a .npz or .mat file with W and Q")
    add_arrays_out(parser, required=False)
    add_set(parser)


def score_command(args: argparse.Namespace) -> int:
    from hjdist._api.designing import FILE_SETTINGS, SCORE_SETTINGS, score_with
    from hjdist._base.array_files import write_arrays
    from hjdist._cli.channel_input import read_input_channels, tell_outcome
    from hjdist._experiments.choice import load_settings
    from hjdist._radio.files.designs import design_settings, read_designs
    from hjdist._radio.model.channels import remembering
    from hjdist._radio.solution import solution_arrays

    values = load_settings(args.set, (*SCORE_SETTINGS, *FILE_SETTINGS))
    channels = read_input_channels(args, values)
    channels = remembering(channels, design_settings(args.designs))
    solution = score_with(channels, *read_designs(args.designs, channels), values)
    if args.out:
        powers = {"relay_power": solution.relay_power, "helper_power": solution.helper_power}
        write_arrays(args.out, solution_arrays(solution, {}, matrices=False) | powers, mat_version=args.mat_version)
    return tell_outcome(channels, solution)
