"""The commands that show a run's results: report, compare and export."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._campaign.campaign import RUN_SETTINGS
from hjdist._campaign.parsing.plot import KEYS
from hjdist._campaign.settings import Role
from hjdist._cli.arguments import add_folder, add_out, add_set, add_tracking_uri, user_path
from hjdist._util.errors import HjdistError, command_line, warn

if TYPE_CHECKING:
    from hjdist._results.run import Results

_PRESENTATION = [name for name, setting in RUN_SETTINGS.items() if setting.role == Role.PRESENTATION]
_FORMATS = ("csv", "mat", "tex")


def report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", type=user_path, metavar="DIR", help="a run's folder, or its campaign file to take the styles from"
    )
    add_out(parser)
    add_set(parser)
    add_tracking_uri(parser)
    parser.epilog = (
        f"--set can change {', '.join(_PRESENTATION)}. The run keeps the change. The keys of plot are "
        f"{', '.join(KEYS)}, as in --set plot.y=achieved --set plot.labels.optimal=Proposed."
    )


def report_command(args: argparse.Namespace) -> int:
    from rich.console import Console

    from hjdist._api.campaigns import file_name
    from hjdist._api.opening import find_experiment, open_figures
    from hjdist._api.publishing import show
    from hjdist._campaign.load import paper_name, read_presentation, read_settings
    from hjdist._campaign.sources import read_source
    from hjdist._mlflow.track import check_tracking_uri, log_again
    from hjdist._report.choices import BY_NAME, number_choices, refuse_unused, resolve_choices

    check_tracking_uri(args.tracking_uri)
    origin = read_source(args.source) if args.source.is_file() else None
    folder = args.out or (Path("runs", file_name(paper_name(origin))) if origin else args.source)
    figures = open_figures(folder)
    changes = {}
    for name, run in figures.items():
        changes[name] = read_presentation(origin, name, run.campaign) if origin else {}
        plot = changes[name].get("plot", run.campaign.plot)
        changes[name] |= read_settings(args.set, run.campaign.experiment, _PRESENTATION, plot) if args.set else {}
    if any(changes.values()):  # a wrong name is refused before it is stored
        wanted = [resolve_choices(run.campaign.changed(changes[name]), run.outline) for name, run in figures.items()]
        refuse_unused(wanted, [number_choices(run.campaign, run.outline, BY_NAME) for run in figures.values()])
    for name, run in figures.items():
        _warn_of_kept_labels(run.campaign.plot or {}, changes[name].get("plot") or {})
    runs = [_changed(run, changes[name]) for name, run in figures.items()]
    show(runs, Console(), force=not any(changes.values()))
    for line in log_again(folder, runs, args.tracking_uri, find_experiment):
        print(line)
    if origin:
        print(
            f"Only the styles were taken from {args.source}. For any other change: {command_line('run', args.source)}"
        )
    return 0


def _changed(run: "Results", changes: dict[str, Any]) -> "Results":
    from hjdist._store.folder import shards_in
    from hjdist._util.locks import is_locked

    stored, wanted = run.progress
    may_grow = stored < wanted or run.campaign.target or is_locked(run.folder) or shards_in(run.folder)
    if not run.partial or not (may_grow or run.manifest.failed_checks):
        return _rebuilt(run, changes)
    run.campaign = run.campaign.changed(changes)
    if changes:
        print("The run is not finished, so it does not keep the change.")
    return run


def _warn_of_kept_labels(before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    for axis in ("x", "y"):
        label = f"{axis}label"
        if before.get(axis) != after.get(axis) and label in after and before.get(label) == after[label]:
            warn(
                f"'plot.{axis}' has changed, but its label is still {after[label]!r}. Clear it with --set plot.{label}="
            )


def _rebuilt(run: "Results", changes: dict[str, Any]) -> "Results":
    from hjdist._api.opening import find_experiment, open_results
    from hjdist._results.summary import summarise
    from hjdist._store.manifest import stored_campaign, write_manifest
    from hjdist._store.store import Store
    from hjdist._util.locks import locked

    with locked(run.folder):
        store = Store(run.folder, print)
        campaign = stored_campaign(run.folder, store.manifest, find_experiment).changed(changes)
        summarise(store, store.manifest.with_its_draws(campaign) if campaign.target else campaign)
        if changes:
            write_manifest(run.folder, store.manifest, campaign)
        return open_results(run.folder)


def compare_arguments(parser: argparse.ArgumentParser) -> None:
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


def compare_command(args: argparse.Namespace) -> int:
    if args.out and args.out.suffix.lower() != ".csv":
        raise HjdistError(f"the differences are written as CSV, not as {args.out}. End the name in .csv.")
    from rich.console import Console

    from hjdist._api.opening import open_results
    from hjdist._report.export import csv_bytes
    from hjdist._report.terminal import print_comparison
    from hjdist._results.compare import compare_runs
    from hjdist._util.outputs import write_outputs

    first = open_results(args.folder)
    second = args.second and open_results(args.second)
    table = compare_runs(first, second, args.baseline, args.scheme, args.quantity)
    if args.out:
        write_outputs({args.out: csv_bytes(table.column_names, (list(row.values()) for row in table.to_pylist()))})
    print_comparison(table, first, second, Console(), names_baseline=bool(args.baseline))
    if args.out:
        print(f"Wrote {args.out}")
    return 0


def export_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--format", choices=_FORMATS, help="default: the suffix of --out, else csv")
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="a folder, or a .csv, .mat or .tex file (default: DIR/export)"
    )


def export_command(args: argparse.Namespace) -> int:
    out: Path = args.out or args.folder / "export"
    suffix = out.suffix.lower().removeprefix(".")
    wanted = args.format or (suffix if suffix in _FORMATS else "csv")
    if suffix != wanted and (suffix in _FORMATS or (suffix.isalpha() and not out.is_dir())):
        raise HjdistError(f"cannot write {wanted} to {out}. Name a folder, or a file that ends in .{wanted}.")
    from hjdist._api.opening import open_figures
    from hjdist._report.publish import export
    from hjdist._report.view import View

    for name, run in open_figures(args.folder).items():
        if run.partial:
            print(run.partial_note)
        is_file = suffix == wanted
        for file in export(run, wanted, out.with_stem(f"{out.stem}-{name}") if name and is_file else out / name):
            print(f"Wrote {file}")
        for note in View(run).notes():
            print(note)
    return 0
