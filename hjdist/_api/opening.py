"""Opening campaigns and runs, each with the Experiment that it names."""

from pathlib import Path

from hjdist._sweep.results.run import Results


def open_results(folder: str | Path) -> Results:
    return Results(folder)
