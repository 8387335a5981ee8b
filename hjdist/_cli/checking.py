"""The commands that look after a run's trials: status, verify, clean and replay."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hjdist._campaign.outline import Patterns
from hjdist._cli.arguments import add_arrays_out, add_folder, positive, user_path
from hjdist._util.errors import HjdistError, command_line, counted

_FIGURE_SUFFIXES = (".pdf", ".png", ".svg")


def status_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def status_command(args: argparse.Namespace) -> int:
    from hjdist._store.folder import figure_folders

    for index, folder in enumerate(figure_folders(args.folder).values()):
        print(end="\n" * bool(index))
        _print_status(folder)
    return 0


def _print_status(folder: Path) -> None:
    from rich.table import Column, Table

    from hjdist._api.campaigns import plain_console
    from hjdist._api.opening import find_experiment
    from hjdist._results.status import take_stock

    stock = take_stock(folder, find_experiment)
    console = plain_console()
    counts = (Column(name, justify="right") for name in ("done", "failed", "left"))
    table = Table(Column("scheme", overflow="fold"), *counts, box=None, pad_edge=False)
    for label, tally in stock.schemes.items():
        table.add_row(label, *(f"{tally[name]:,}" for name in ("done", "failed", "left")))
    console.print(stock.name)
    console.print(table, soft_wrap=False)
    for (label, status, detail), count in stock.causes.most_common(10):
        console.print(f"{label}: {count:,} {status}: {detail}")
    if stock.superseded:
        counts_text = ", ".join(f"{label} {count:,}" for label, count in stock.superseded.items())
        console.print(
            f"{counted(stock.superseded.total(), 'superseded trial')} ({counts_text}) no longer count. "
            f"To delete them: {command_line('clean', folder)}"
        )
    for file in stock.damaged:
        console.print(f"damaged: {file}")
    console.print(stock.advice)


def verify_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--sample", type=positive, default=50, metavar="N", help="trials to recompute (default: 50)")
    parser.add_argument("--repair", action="store_true", help="set aside damaged files, and rebuild a lost run.json")


def verify_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import find_experiment
    from hjdist._api.recovering import rebuild_manifest
    from hjdist._results.verification import repair, verify
    from hjdist._store.folder import figure_folders

    failures = 0
    for name, folder in figure_folders(args.folder).items():
        if args.repair:
            rebuild_manifest(folder, print)
            repair(folder, print, find_experiment)
        problems, summary = verify(folder, args.sample, find_experiment)
        print(*problems[:20], f"{name}: {summary}" if name else summary, sep="\n")
        failures += len(problems)
    return int(bool(failures))


def clean_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def clean_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import find_experiment
    from hjdist._store.folder import figure_folders, read_manifest, shards_in, whole_run
    from hjdist._store.manifest import stored_campaign
    from hjdist._store.store import Store
    from hjdist._util.locks import locked

    trials = size = 0
    for folder in figure_folders(whole_run(args.folder)).values():
        if shards_in(folder):
            merge = command_line("merge", args.folder)
            raise HjdistError(f"{folder} has shards, which may need the trials in superseded/. First run `{merge}`.")
        read_manifest(folder)
        with locked(folder):
            store = Store(folder, print)
            deleted, freed = store.clean(stored_campaign(folder, store.manifest, find_experiment))
        trials += deleted
        size += freed
    print(f"Deleted {counted(trials, 'superseded trial')}, which frees {size / 1e6:,.1f} MB.")
    return 0


def replay_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--scheme", required=True, metavar="NAME", help="as in the run's `scheme` column")
    parser.add_argument("--draw", type=int, required=True, metavar="D", help="counted from 0")
    parser.add_argument("--error-sample", type=int, default=0, metavar="E", help="counted from 0 (default: 0)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a swept value of the trial, or another value for any setting",
    )
    parser.add_argument("--stored", action="store_true", help="run the run's copy of your code, and not your files")
    add_arrays_out(parser, required=False)
    parser.add_argument(
        "--figure",
        type=user_path,
        metavar="FILE",
        help="draw the beam and jamming patterns to a .pdf, .png or .svg file",
    )


def replay_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import find_experiment
    from hjdist._campaign.load import read_settings
    from hjdist._results.recomputing import task_of
    from hjdist._results.replay import agreement, chosen_trial, current_inputs, split_settings, stored_inputs
    from hjdist._store.ownership import check_not_a_runs_input
    from hjdist._util.array_files import check_output, write_arrays

    if args.out:
        check_output(args.out)
        check_not_a_runs_input(args.out, args.folder)
    if args.figure and args.figure.suffix.lower() not in _FIGURE_SUFFIXES:
        raise HjdistError(f"cannot draw to {args.figure}. End the name in {' or '.join(_FIGURE_SUFFIXES)}.")
    swept, changes = split_settings(args.folder, find_experiment, args.set)
    if args.stored:
        inputs = stored_inputs(args.folder, find_experiment, changes)
    else:
        inputs, only_stored = current_inputs(args.folder, find_experiment, changes)
        if only_stored:
            print(f"This machine has no file for {', '.join(only_stored)}, so the run's copy is used.")
    given = read_settings(swept, inputs.campaign.experiment, tuple(inputs.campaign.sweep))
    point, label = chosen_trial(inputs.campaign, given, args.scheme, args.draw, args.error_sample)
    task = task_of(inputs, point, label, args.draw, args.error_sample)
    campaign = inputs.campaign
    saved: dict[str, Any] = {}
    illustrator = campaign.experiment.illustrator
    if args.figure and not illustrator:
        name = campaign.experiment.name
        raise HjdistError(f"{name} is your own model, so hjdist cannot draw its beams. Leave out --figure.")
    make_patterns = illustrator.pattern_maker(campaign, point) if args.figure and illustrator else None

    def save(arrays: Mapping[str, Any]) -> None:
        saved.update(arrays)
        if args.out:
            write_arrays(args.out, arrays, mat_version=args.mat_version)
            print(f"Wrote {len(arrays)} arrays to {args.out}.", flush=True)

    text, failed = task.replay(args.error_sample, save)
    print(text)
    print(agreement(args.folder, inputs, point, label, (args.draw, args.error_sample), saved))
    if make_patterns and failed:
        print(f"The trial has no design, so {args.figure} is not drawn.")
    elif make_patterns:
        _draw(args, point, make_patterns(saved))
    return int(failed)


def _draw(args: argparse.Namespace, point: Mapping[str, Any], patterns: Patterns) -> None:
    from hjdist._report.patterns import render_patterns
    from hjdist._report.text import point_text
    from hjdist._util.outputs import write_outputs

    sample = f"error sample {args.error_sample}" if args.error_sample else ""
    title = ", ".join(filter(None, [args.scheme, f"draw {args.draw}", sample, point_text(point)]))
    picture = render_patterns(patterns, title, args.figure.suffix.lower().removeprefix("."))
    write_outputs({args.figure: picture})
    print(f"Drew the patterns to {args.figure}.")
