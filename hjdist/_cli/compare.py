"""`hjdist compare`: paired differences between the schemes of a run, or between two runs."""

import argparse
from pathlib import Path

from hjdist._base.errors import HjdistError
from hjdist._base.outline import marked
from hjdist._cli.arguments import add_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("second", nargs="?", type=Path, metavar="DIR2", help="a run to subtract from the first")
    parser.add_argument(
        "--baseline",
        metavar="SCHEME",
        help="the scheme to subtract (default: optimal, else the first; for a worst case, the first that is "
        "judged under errors; with two runs, the same scheme)",
    )
    parser.add_argument("--scheme", metavar="SCHEME", help="compare only this scheme")
    parser.add_argument("--quantity", metavar="NAME", help="the metric (default: rate, or your own model's first)")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="also write every row to this file")


def execute(args: argparse.Namespace) -> int:
    if args.out and args.out.suffix.lower() != ".csv":
        raise HjdistError(f"the differences are written as CSV, not as {args.out}. End the name in .csv.")
    from rich.console import Console

    from hjdist._experiments.choice import open_results
    from hjdist._sweep.report.export import write_csv
    from hjdist._sweep.report.terminal import print_differences, say
    from hjdist._sweep.report.text import counted_range, value_text
    from hjdist._sweep.report.view import View
    from hjdist._sweep.results.compare import compare_runs, shared_draws

    first, second = open_results(args.folder), args.second and open_results(args.second)
    table = compare_runs(first, second, args.baseline, args.scheme, args.quantity)
    metric = first.outline.metrics[args.quantity or first.outline.headline]
    if args.out:
        write_csv(args.out, table.column_names, (list(row.values()) for row in table.to_pylist()))

    console = Console()
    views = View(first), View(second or first)
    baselines = table["baseline"].to_pylist()
    sides = f"each scheme minus {views[1].marked(baselines[0])}"
    if second:
        sides = f"{first.folder} minus {f'{views[1].marked(baselines[0])} in ' if args.baseline else ''}{second.folder}"
    rows = table.to_pylist()
    shared = [shared_draws(first, second or first, row) for row in rows]
    if any(view.run.partial for view in views) and shared[0] > 1:
        shared = table["units"].to_pylist()
    draws = counted_range(shared, "shared draw")
    name = marked(metric.name, metric.mark or views[1].metrics[metric.name].mark)
    say(console, f"Mean {name}{metric.in_unit}, {sides}, on {draws}", "bold")
    for run in (first, second):
        if run and run.partial:
            say(console, f"{run.partial_note} Only the draws that both sides have are paired.", "bold red")
            if second:
                say(console, f"  That is {run.folder}.", "bold red")
    if second:
        ours, theirs = first.campaign.settings(), second.campaign.settings()
        for name in ours:
            if name not in ("name", "schemes", "draws", "plot") and ours[name] != theirs.get(name, ours[name]):
                say(console, f"  {name}: {value_text(ours[name])} against {value_text(theirs[name])}")
    print_differences(table, metric.rounding, console)
    notes = views[0].marks([metric.name], table["scheme"].to_pylist()) + views[1].marks([metric.name], baselines)
    for note in dict.fromkeys(notes):
        say(console, note, "dim")
    if args.out:
        print(f"Wrote {args.out}")
    return 0
