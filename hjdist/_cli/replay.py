"""hjdist replay"""

import argparse
from collections.abc import Mapping
from typing import Any

from hjdist._base.errors import HjdistError
from hjdist._base.sketches import Patterns
from hjdist._cli.arguments import add_arrays_out, add_folder, user_path

_FIGURE_SUFFIXES = (".pdf", ".png", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--scheme", required=True, metavar="NAME", help="as in the run's `scheme` column")
    parser.add_argument("--draw", type=int, required=True, metavar="D", help="counted from 0")
    parser.add_argument("--error-sample", type=int, default=0, metavar="E", help="counted from 0 (default: 0)")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a swept setting's value")
    add_arrays_out(parser, required=False)
    parser.add_argument(
        "--figure",
        type=user_path,
        metavar="FILE",
        help="draw the beam and jamming patterns to a .pdf, .png or .svg file",
    )


def execute(args: argparse.Namespace) -> int:
    from hjdist._base.array_files import check_output, write_arrays
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.campaign.load import read_settings
    from hjdist._sweep.results.replay import stored_inputs, trial_task

    if args.out:
        check_output(args.out)
    if args.figure and args.figure.suffix.lower() not in _FIGURE_SUFFIXES:
        raise HjdistError(f"cannot draw to {args.figure}. End the name in {' or '.join(_FIGURE_SUFFIXES)}.")
    inputs = stored_inputs(args.folder, find_experiment)
    point = read_settings(args.set, inputs.campaign.experiment, tuple(inputs.campaign.sweep))
    task = trial_task(inputs, point, args.scheme, args.draw, args.error_sample)
    campaign = inputs.campaign
    saved: dict[str, Any] = {}
    point = {name: values[0] for name, values in campaign.sweep.items()} | point
    make_patterns = campaign.experiment.pattern_maker(campaign, point) if args.figure else None

    def save(arrays: Mapping[str, Any]) -> None:
        saved.update(arrays)
        if args.out:
            write_arrays(args.out, arrays, mat_version=args.mat_version)
            print(f"Wrote {len(arrays)} arrays to {args.out}.", flush=True)

    text, failed = task.replay(args.error_sample, save)
    print(text)
    if make_patterns and failed:
        print(f"The trial has no design, so {args.figure} is not drawn.")
    elif make_patterns:
        _draw(args, point, make_patterns(saved))
    return int(failed)


def _draw(args: argparse.Namespace, point: Mapping[str, Any], patterns: Patterns) -> None:
    from hjdist._base.atomic import atomic_file
    from hjdist._sweep.report.patterns import render_patterns
    from hjdist._sweep.report.text import point_text

    sample = f"error sample {args.error_sample}" if args.error_sample else ""
    title = ", ".join(filter(None, [args.scheme, f"draw {args.draw}", sample, point_text(point)]))
    picture = render_patterns(patterns, title, args.figure.suffix.lower().removeprefix("."))
    with atomic_file(args.figure) as file:
        file.write(picture)
    print(f"Drew the patterns to {args.figure}.")
