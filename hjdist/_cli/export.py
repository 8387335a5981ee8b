"""`hjdist export`: a run's curves for pgfplots or MATLAB, or its tables for LaTeX."""

import argparse
from pathlib import Path

from hjdist._base.errors import HjdistError
from hjdist._cli.arguments import add_folder

_FORMATS = ("csv", "mat", "tex")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--format", choices=_FORMATS, help="default: the suffix of --out, else csv")
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="a folder, or a .csv, .mat or .tex file (default: DIR/export)"
    )


def execute(args: argparse.Namespace) -> int:
    out: Path = args.out or args.folder / "export"
    suffix = out.suffix.lower().removeprefix(".")
    wanted = args.format or (suffix if suffix in _FORMATS else "csv")
    if suffix != wanted and (suffix in _FORMATS or (suffix.isalpha() and not out.is_dir())):
        raise HjdistError(f"cannot write {wanted} to {out}. Name a folder, or a file that ends in .{wanted}.")
    from hjdist._experiments.choice import open_results
    from hjdist._sweep.report.choices import usable_choices
    from hjdist._sweep.report.export import export_csv, export_mat
    from hjdist._sweep.report.latex import export_tex
    from hjdist._sweep.report.view import View

    run = open_results(args.folder)
    if run.partial:
        print(run.partial_note)
    view = View(run)
    if wanted == "mat":
        files = export_mat(view, out)
    else:
        figure = View(run, usable_choices(run.campaign, run.outline))
        files = export_csv(view, out, figure) if wanted == "csv" else export_tex(figure, out)
    for file in files:
        print(f"Wrote {file}")
    for note in view.notes():
        print(note)
    return 0
