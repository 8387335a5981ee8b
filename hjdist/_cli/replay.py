"""hjdist replay"""

import argparse

from hjdist._cli.arguments import add_arrays_out, add_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--scheme", required=True, metavar="NAME", help="as in the run's `scheme` column")
    parser.add_argument("--draw", type=int, required=True, metavar="D", help="counted from 0")
    parser.add_argument("--error-sample", type=int, default=0, metavar="E", help="counted from 0 (default: 0)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a swept setting's value")
    add_arrays_out(parser)


def execute(args: argparse.Namespace) -> int:
    import numpy as np

    from hjdist._api.designing import Solution, solution_arrays
    from hjdist._base.array_files import check_output, write_arrays
    from hjdist._cli.channel_input import tell_outcome
    from hjdist._radio.files.readings import AXES
    from hjdist._radio.files.writing import CHANNEL_AXES
    from hjdist._radio.model.channels import LINKS
    from hjdist._sweep.campaign.load import load_settings
    from hjdist._sweep.results.replay import stored_inputs, trial_task

    check_output(args.out)
    inputs = stored_inputs(args.folder)
    point = load_settings(args.set, tuple(inputs.campaign.sweep))
    task = trial_task(inputs, point, args.scheme, args.draw, args.error_sample)
    row, sample = np.array([0]), np.array([args.error_sample])
    drawn, estimate = task.channels()
    actual = task.actual_channels(drawn, row, sample)
    arrays = estimate.arrays() | {f"actual_{link}": getattr(actual, link) for link in LINKS}
    arrays[CHANNEL_AXES] = np.array(",".join(AXES))
    # The channels go to disk first, in case this is the solve that hangs or crashes.
    write_arrays(args.out, arrays, mat_version=args.mat_version)
    print(f"The trial's channels are in {args.out}. Solving it again.", flush=True)
    (designed,) = task.design(estimate).values()
    solution = Solution([designed], estimate, task.work.scenario)
    arrays |= solution_arrays(solution, matrices=True) | {"achieved": task.achieved(designed, drawn, row, sample)}
    write_arrays(args.out, arrays, mat_version=args.mat_version)
    return tell_outcome(estimate, solution)
