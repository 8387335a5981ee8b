"""Keeping a run's figures and report up to date with its tables."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._report.choices import usable_choices
from hjdist._report.view import View
from hjdist._results.run import Results
from hjdist._store.folder import read_manifest
from hjdist._store.manifest import is_run
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import atomic_file, write_text
from hjdist._util.locks import turn_at

FIGURES = "figures"
REPORT = "report.html"
_STAMP = ".published.json"
_MANY_PAGES = 40


def publish(run: Results, *, force: bool = False) -> list[Path]:
    """Write figures/ and report.html, unless they are up to date. Returns the files, the main figure first."""
    source = _source(run)
    if not force and not run.partial and (files := _published(run.folder, source)):
        return files

    from hjdist._report.charts import charts
    from hjdist._report.figures import render
    from hjdist._report.fonts import warn_of_boxes
    from hjdist._report.labels import users_texts
    from hjdist._report.page import report_page

    view = View(run, usable_choices(run.campaign, run.outline))
    warn_of_boxes(users_texts(view))
    pages = charts(view)
    if len(pages) > _MANY_PAGES:
        warn(
            f"the figures take {len(pages):,} pages, at a second or two each. "
            "For fewer, set 'figure' to map, or choose panels with 'plot.at'."
        )
    drawn = [(chart, render(view, chart)) for chart in pages]
    contents = {f"{FIGURES}/{chart.name}.{suffix}": data for chart, files in drawn for suffix, data in files.items()}
    contents[REPORT] = report_page(view, [(chart, files["png"]) for chart, files in drawn]).encode(errors="replace")
    with turn_at(run.folder / _STAMP):
        # The run may have ended while this was drawn, and its own report must not give way to a partial one.
        if run.partial and is_run(run.folder) and read_manifest(run.folder).summary is not None:
            raise HjdistError(f"{run.folder} has just finished. Run the same command again.")
        return _write(run, contents, source)


def notebook_html(run: Results) -> str:
    """The main figure and the means. It writes nothing, and draws only where the stored figure is out of date."""
    from hjdist._report.charts import main_chart, paged
    from hjdist._report.page import notebook_page

    view = View(run, usable_choices(run.campaign, run.outline))
    chart = paged(main_chart(view))[0]
    if not run.partial and (files := _published(run.folder, _source(run))):
        return notebook_page(view, chart, files[0].read_bytes())

    from hjdist._report.figures import render

    return notebook_page(view, chart, render(view, chart, ["png"])["png"])


def _source(run: Results) -> list[str | None]:
    """What the files are made from. The report's commands name the folder."""
    return [None if run.partial else run.manifest.summary, run.folder.resolve().name]


def _write(run: Results, contents: dict[str, bytes], source: list[str | None]) -> list[Path]:
    earlier = _stamp(run.folder).get("sizes", {})
    # Should we be killed, no stamp vouches for a mix of old and new files, but it still says which are ours.
    write_text(run.folder / _STAMP, json.dumps({"sizes": earlier | dict.fromkeys(contents, 0)}))
    for name, data in contents.items():
        with atomic_file(run.folder / name) as file:
            file.write(data)
    for figure in (run.folder / FIGURES).iterdir():
        if (name := f"{FIGURES}/{figure.name}") in earlier and name not in contents:
            figure.unlink()
    sizes = {name: len(data) for name, data in contents.items()}
    write_text(run.folder / _STAMP, json.dumps({"source": source, "sizes": sizes}))
    return [run.folder / name for name in contents]


def _stamp(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stamp = json.loads((folder / _STAMP).read_bytes())
        return {"source": stamp.get("source"), "sizes": dict(stamp["sizes"])} if isinstance(stamp, dict) else {}
    return {}


def _published(folder: Path, source: list[str | None]) -> list[Path]:
    stamp = _stamp(folder)
    sizes = {folder / name: size for name, size in stamp.get("sizes", {}).items()}
    whole = all(file.is_file() and file.stat().st_size == size for file, size in sizes.items())
    return list(sizes) if stamp.get("source") == source and whole else []
