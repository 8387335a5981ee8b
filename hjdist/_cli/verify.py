"""hjdist verify"""

import argparse

from hjdist._cli.arguments import add_folder, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--sample", type=positive, default=50, metavar="N", help="trials to recompute (default: 50)")
    parser.add_argument("--repair", action="store_true", help="first set aside damaged files, to be computed again")


def execute(args: argparse.Namespace) -> int:
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.results.verification import repair, verify

    if args.repair:
        repair(args.folder, print, find_experiment)
    problems, summary = verify(args.folder, args.sample, find_experiment)
    print(*problems[:20], summary, sep="\n")
    return int(bool(problems))
