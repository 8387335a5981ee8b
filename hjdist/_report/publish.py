"""Keeping a paper's figures and its report up to date with its tables. A plain run is a paper with one figure."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hjdist._campaign.paper import SOLE_FIGURE
from hjdist._report.choices import unused_entries
from hjdist._report.view import View, company_of, plotted_view
from hjdist._results.run import Results
from hjdist._store.folder import figure_folders, has_figures_to_come, paper_folder, read_manifest
from hjdist._store.formulas import FORMULAS_FILE
from hjdist._store.manifest import is_run
from hjdist._store.ownership import FIGURES, PUBLISHED, REPORT, is_report
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import atomic_file, delete, move, write_text
from hjdist._util.locks import turn_at
from hjdist._util.outputs import check_replaceable, is_in_ledger

if TYPE_CHECKING:
    from hjdist._report.page import Picture

_MANY_PAGES = 40
_SUFFIXES = ("png", "pdf")
_EXPORT = "export"
# The file that each format always has, and those that come and go with the metrics and the figure.
_EXPORTED = {
    "csv": ("curves.csv", ["series.csv", "figure.csv", "formulas.csv"]),
    "mat": ("results.mat", []),
    "tex": ("table.tex", ["table-*.tex"]),
}


class _Published(NamedTuple):
    """The list of what was last published in a folder."""

    sizes: dict[str, int]  # by each file's path in the folder
    figures: dict[str, Any]  # by name: the `source` that each was drawn from, and its `files`
    shown_as: str = ""  # the folder's path in the report's commands. It is empty while the report is not up to date.


def publish(*runs: Results, force: bool = False, from_here: bool = False) -> list[Path]:
    """Write figures/ and report.html for the paper of these runs, and draw only what is not up to date.

    Returns these runs' figures, the main one first, and then the report. The report's commands are for the working
    folder with `from_here`, and otherwise for the one that they were for before.
    """
    folder = paper_folder(runs[0].folder)
    folders = figure_folders(folder)
    given = {_place(run)[1]: run for run in runs}
    earlier = _read_published(folder)
    company = [scheme.label for scheme in company_of(runs[0])]
    sources = {name: _source(each, company) for name, each in folders.items()}
    sources |= {name: None for name, run in given.items() if run.partial}
    current = _current_figures(folder, earlier, sources | dict.fromkeys(given if force else ()))
    shown_as = _shown_as(folder, "" if from_here else earlier.shown_as)
    figures = earlier.figures
    is_same_paper = list(current) == list(folders) == list(figures)
    if not (is_same_paper and shown_as == earlier.shown_as and _is_whole(folder, earlier, [REPORT])):
        contents, files = _drawn(folder, given, current, shown_as)
        figures = {name: {"source": sources[name], "files": files[name]} for name in files}
        with turn_at(folder / PUBLISHED):
            # The run may have ended while this was drawn, and its own report must not give way to a partial one.
            if ended := next((run for run in runs if run.partial and _summary_of(run.folder)), None):
                raise HjdistError(f"{ended.folder} has just finished. Run the same command again.")
            _write(folder, contents, figures, shown_as)
    for name, run in given.items():
        if name not in current and not run.partial:
            for out in {folder / _EXPORT / name, run.folder / _EXPORT}:
                _renew_exports(run, out)
    return [folder / file for name in given for file in figures[name]["files"]] + [folder / REPORT]


def export(run: Results, suffix: str, out: Path) -> list[Path]:
    """Write a run's tables in one of the formats csv, mat and tex. Returns the files."""
    from hjdist._report.export import export_csv, export_mat
    from hjdist._report.latex import export_tex

    if suffix == "tex":
        return export_tex(plotted_view(run), out)
    return export_mat(View(run), out) if suffix == "mat" else export_csv(View(run), out, plotted_view(run))


def _renew_exports(run: Results, out: Path) -> None:
    """Export again in each format that the folder has, and delete our files that the results no longer have."""
    for suffix, (first, optional) in _EXPORTED.items():
        if not (out / first).is_file():
            continue
        try:
            written = export(run, suffix, out)
        except HjdistError as error:
            warn(f"the export in {out} is out of date: {error}")
            continue
        for file in [file for pattern in optional for file in out.glob(pattern)]:
            if is_in_ledger(file) and not any(map(file.samefile, written)):
                delete(file)


def main_figures(runs: Iterable[Results]) -> list[Path]:
    """Where `publish` puts each run's main figure, as a PNG."""
    places = [_place(run) for run in runs]
    return [folder / FIGURES / f"{name or 'main'}.png" for folder, name in places]


def _place(run: Results) -> tuple[Path, str]:
    """The folder of a run's paper, and its name there."""
    folder = paper_folder(run.folder)
    return folder, SOLE_FIGURE if folder == run.folder else run.folder.resolve().name


def retract(folder: Path) -> None:
    """Take away the figures whose results no longer stand, and have the report say so in place of showing them."""
    folder = paper_folder(folder)
    summaries = {name: _summary_of(each) for name, each in figure_folders(folder).items()}
    if all(summaries.values()) or not is_report(folder / REPORT):
        return
    from hjdist._report.page import notice_page

    with turn_at(folder / PUBLISHED):
        earlier = _read_published(folder)
        standing = {
            name: figure
            for name, figure in earlier.figures.items()
            if figure["source"] and figure["source"][0] == summaries.get(name)
        }
        page = notice_page(_shown_as(folder, earlier.shown_as))
        _write(folder, {REPORT: page.encode(errors="replace")}, standing, "")


def notebook_html(run: Results) -> str:
    """HTML with the main figure and the means. It writes nothing, and reuses a stored figure that is up to date."""
    from hjdist._report.charts import main_chart, paged
    from hjdist._report.page import notebook_page

    view = plotted_view(run)
    chart = paged(main_chart(view))[0]
    folder, name = _place(run)
    source = None if run.partial else _source(run.folder, [scheme.label for scheme in view.company])
    if files := _current_figures(folder, _read_published(folder), {name: source}).get(name):
        return notebook_page(view, chart, (folder / files[0]).read_bytes())

    from hjdist._report.figures import render

    return notebook_page(view, chart, render(view, chart, ["png"])["png"])


def _drawn(
    folder: Path, given: Mapping[str, Results], current: Mapping[str, list[str]], shown_as: str
) -> tuple[dict[str, bytes], dict[str, list[str]]]:
    """The contents of the report and of the figures that are not `current`, and the files of each figure."""
    from hjdist._report.page import Part, report_page

    find = next(iter(given.values())).campaign.find
    folders = figure_folders(folder)
    parts = []
    lacking = {}
    for name, each in folders.items():
        try:
            view = plotted_view(given.get(name) or Results(each, find))
        except HjdistError as error:
            lacking[name] = str(error)
        else:
            parts.append(Part(name, view, _pictures(folder, name, view, is_current=name in current)))
    if not lacking and not has_figures_to_come(folder):  # those may use any entry
        for mistake in unused_entries([part.view.choices for part in parts]).values():
            warn(f"{mistake} The figures are drawn without that entry.")
    files = {
        part.name: {f"{each.stem}.{suffix}": each.files[suffix] for each in part.pictures for suffix in _SUFFIXES}
        for part in parts
    }
    contents = {file: data for name in files if name not in current for file, data in files[name].items()}
    contents[REPORT] = report_page(parts, shown_as, lacking).encode(errors="replace")
    return contents, {name: list(each) for name, each in files.items()}


def _pictures(folder: Path, name: str, view: View, *, is_current: bool) -> "list[Picture]":
    """The pages of one figure, drawn or read. A plain run also gets a figure for each further metric."""
    from hjdist._report.charts import charts, free_stem, main_chart, paged
    from hjdist._report.page import Picture

    pages = charts(view) if name == SOLE_FIGURE else paged(main_chart(view))
    stems = [chart.name for chart in pages]
    if name != SOLE_FIGURE:
        stems = [name, *(free_stem(f"{name}-{chart.page}", figure_folders(folder)) for chart in pages[1:])]
    stems = [f"{FIGURES}/{stem}" for stem in stems]
    if is_current:
        stored = [{suffix: (folder / f"{stem}.{suffix}").read_bytes() for suffix in _SUFFIXES} for stem in stems]
        return list(map(Picture, pages, stems, stored))

    from hjdist._report.figures import render
    from hjdist._report.labels import users_texts
    from hjdist._report.styles import warn_of_missing_glyphs

    warn_of_missing_glyphs(users_texts(view))
    if len(pages) > _MANY_PAGES:
        warn(
            f"the figures take {len(pages):,} pages, at a second or two each. "
            "For fewer, set 'figure' to map, or choose panels with 'plot.at'."
        )
    return list(map(Picture, pages, stems, [render(view, chart, _SUFFIXES) for chart in pages]))


def _summary_of(run: Path) -> str | None:
    return read_manifest(run).summary if is_run(run) else None


def _source(run: Path, company: list[str]) -> list[Any] | None:
    """What a finished run's figures are drawn from: its summary, its formulas and the schemes that share the styles."""
    formulas = (run / FORMULAS_FILE).read_bytes() if (run / FORMULAS_FILE).is_file() else b""
    summary = _summary_of(run)
    return [summary, hashlib.sha256(formulas).hexdigest()[:16], company] if summary else None


def _shown_as(folder: Path, before: str) -> str:
    """The folder's path for commands: as before while that fits, and otherwise from the working folder."""
    whole = folder.resolve()
    if before and whole.parts[-len(Path(before).parts) :] == Path(before).parts:
        return before
    path = str(whole.relative_to(Path.cwd()) if Path.cwd() in whole.parents else whole)
    return f"./{path}" if path.startswith("-") else path


def _write(folder: Path, contents: dict[str, bytes], figures: dict[str, Any], shown_as: str) -> None:
    """Write these files, and delete those of ours that none of the `figures` has."""
    earlier = _read_published(folder).sizes or _unlisted(folder, contents)
    for name in contents:
        _make_room(folder / name, earlier.get(name))
    # Should we be killed, nothing vouches for a mix of old and new files, and ours are still listed.
    _write_published(folder, _Published(earlier | dict.fromkeys(contents, 0), {}))
    for name, data in contents.items():
        with atomic_file(folder / name) as file:
            file.write(data)
    sizes = {file: earlier.get(file, 0) for figure in figures.values() for file in figure["files"]}
    sizes |= {name: len(data) for name, data in contents.items()}
    for figure in (folder / FIGURES).glob("*"):
        name = f"{FIGURES}/{figure.name}"
        if name in earlier and name not in sizes and _is_as_published(figure, earlier[name]):
            delete(figure)
    _write_published(folder, _Published(sizes, figures, shown_as))


def _unlisted(folder: Path, names: Iterable[str]) -> dict[str, int]:
    """Where the list of published files is lost, a report of ours vouches for the figures beside it."""
    return dict.fromkeys(names, 0) if is_report(folder / REPORT) else {}


def _is_as_published(file: Path, size: int) -> bool:
    """A size of 0 was listed while the file was being written."""
    return not file.is_symlink() and (size == 0 or file.stat().st_size in (0, size))


def _make_room(file: Path, size: int | None) -> None:
    """Refuse a user's file of this name. One of ours that has changed may be damaged or edited, and is kept aside."""
    if size is None:
        check_replaceable(file, lambda _: False)
    elif os.path.lexists(file) and not _is_as_published(file, size):
        names = (file.with_stem(f"{file.stem}-changed-{number}") for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        move(file, kept)
        warn(f"{file} has been changed since hjdist wrote it, so it is kept as {kept.name}.")


def _read_published(folder: Path) -> _Published:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = dict(json.loads((folder / PUBLISHED).read_bytes()))
        return _Published(dict(stored["sizes"]), dict(stored.get("figures", {})), str(stored.get("shown_as", "")))
    return _Published({}, {})


def _write_published(folder: Path, published: _Published) -> None:
    write_text(folder / PUBLISHED, json.dumps(published._asdict()))


def _is_whole(folder: Path, published: _Published, files: Iterable[str]) -> bool:
    return all(
        (folder / file).is_file() and (folder / file).stat().st_size == published.sizes.get(file) for file in files
    )


def _current_figures(folder: Path, published: _Published, sources: Mapping[str, Any]) -> dict[str, list[str]]:
    """The files of each figure that is whole and was drawn from its source."""
    drawn = {name: published.figures[name] for name, source in sources.items() if source and name in published.figures}
    return {
        name: figure["files"]
        for name, figure in drawn.items()
        if figure["source"] == sources[name] and _is_whole(folder, published, figure["files"])
    }
