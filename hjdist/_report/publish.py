"""Keeping a run's figures and report up to date with its tables."""

import itertools
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._report.view import plotted_view
from hjdist._results.run import Results
from hjdist._store.folder import read_manifest
from hjdist._store.manifest import is_run
from hjdist._store.ownership import FIGURES, PUBLISHED, REPORT, is_report
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import atomic_file, write_text
from hjdist._util.locks import turn_at
from hjdist._util.outputs import check_replaceable

_MANY_PAGES = 40


def publish(run: Results, *, force: bool = False) -> list[Path]:
    """Write figures/ and report.html, unless they are up to date. Returns the files, the main figure first."""
    fingerprint = _fingerprint(run)
    if not force and not run.partial and (files := _current_files(run.folder, fingerprint)):
        return files

    from hjdist._report.charts import charts
    from hjdist._report.figures import render
    from hjdist._report.labels import users_texts
    from hjdist._report.page import report_page
    from hjdist._report.styles import warn_of_missing_glyphs

    view = plotted_view(run)
    warn_of_missing_glyphs(users_texts(view))
    pages = charts(view)
    if len(pages) > _MANY_PAGES:
        warn(
            f"the figures take {len(pages):,} pages, at a second or two each. "
            "For fewer, set 'figure' to map, or choose panels with 'plot.at'."
        )
    drawn = [(chart, render(view, chart)) for chart in pages]
    contents = {f"{FIGURES}/{chart.name}.{suffix}": data for chart, files in drawn for suffix, data in files.items()}
    contents[REPORT] = report_page(view, [(chart, files["png"]) for chart, files in drawn]).encode(errors="replace")
    with turn_at(run.folder / PUBLISHED):
        # The run may have ended while this was drawn, and its own report must not give way to a partial one.
        if run.partial and is_run(run.folder) and read_manifest(run.folder).summary is not None:
            raise HjdistError(f"{run.folder} has just finished. Run the same command again.")
        return _write(run, contents, fingerprint)


def notebook_html(run: Results) -> str:
    """HTML with the main figure and the means. It writes nothing, and reuses a stored figure that is up to date."""
    from hjdist._report.charts import main_chart, paged
    from hjdist._report.page import notebook_page

    view = plotted_view(run)
    chart = paged(main_chart(view))[0]
    if not run.partial and (files := _current_files(run.folder, _fingerprint(run))):
        return notebook_page(view, chart, files[0].read_bytes())

    from hjdist._report.figures import render

    return notebook_page(view, chart, render(view, chart, ["png"])["png"])


def _fingerprint(run: Results) -> list[str | None]:
    """The fingerprint of the figures and the report: the summary's digest, and the folder that the report names."""
    return [None if run.partial else run.manifest.summary, run.folder.resolve().name]


def _write(run: Results, contents: dict[str, bytes], fingerprint: list[str | None]) -> list[Path]:
    earlier = _read_published(run.folder).get("sizes") or _unlisted(run.folder, contents)
    for name in contents:
        _make_room(run.folder / name, earlier.get(name))
    # Should we be killed, no fingerprint vouches for a mix of old and new files, and ours are still listed.
    write_text(run.folder / PUBLISHED, json.dumps({"sizes": earlier | dict.fromkeys(contents, 0)}))
    for name, data in contents.items():
        with atomic_file(run.folder / name) as file:
            file.write(data)
    for figure in (run.folder / FIGURES).iterdir():
        name = f"{FIGURES}/{figure.name}"
        if name in earlier and name not in contents and _is_as_published(figure, earlier[name]):
            figure.unlink()
    sizes = {name: len(data) for name, data in contents.items()}
    write_text(run.folder / PUBLISHED, json.dumps({"source": fingerprint, "sizes": sizes}))
    return [run.folder / name for name in contents]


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
        kept = file.rename(next(name for name in names if not os.path.lexists(name)))
        warn(f"{file} has been changed since hjdist wrote it, so it is kept as {kept.name}.")


def _read_published(folder: Path) -> dict[str, Any]:
    """The fingerprint and the sizes of the files that were last published."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        published = json.loads((folder / PUBLISHED).read_bytes())
        return (
            {"source": published.get("source"), "sizes": dict(published["sizes"])}
            if isinstance(published, dict)
            else {}
        )
    return {}


def _current_files(folder: Path, fingerprint: list[str | None]) -> list[Path]:
    """The published files, if they are whole and have this fingerprint, or else none."""
    published = _read_published(folder)
    sizes = {folder / name: size for name, size in published.get("sizes", {}).items()}
    whole = all(file.is_file() and file.stat().st_size == size for file, size in sizes.items())
    return list(sizes) if published.get("source") == fingerprint and whole else []
