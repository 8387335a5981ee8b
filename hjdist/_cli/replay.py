"""hjdist replay"""

import argparse
from collections.abc import Mapping
from typing import Any

from hjdist._cli.arguments import add_arrays_out, add_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--scheme", required=True, metavar="NAME", help="as in the run's `scheme` column")
    parser.add_argument("--draw", type=int, required=True, metavar="D", help="counted from 0")
    parser.add_argument("--error-sample", type=int, default=0, metavar="E", help="counted from 0 (default: 0)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a swept setting's value")
    add_arrays_out(parser, required=False)


def execute(args: argparse.Namespace) -> int:
    from hjdist._base.array_files import check_output, write_arrays
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.campaign.load import read_settings
    from hjdist._sweep.results.replay import stored_inputs, trial_task

    if args.out:
        check_output(args.out)
    inputs = stored_inputs(args.folder, find_experiment)
    point = read_settings(args.set, inputs.campaign.experiment, tuple(inputs.campaign.sweep))
    task = trial_task(inputs, point, args.scheme, args.draw, args.error_sample)

    def save(arrays: Mapping[str, Any]) -> None:
        if args.out:
            write_arrays(args.out, arrays, mat_version=args.mat_version)
            print(f"Wrote {len(arrays)} arrays to {args.out}.", flush=True)

    text, failed = task.replay(args.error_sample, save)
    print(text)
    return int(failed)
