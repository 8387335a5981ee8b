"""A dry run: what a campaign still has to solve, with its time and disk measured on a few trials."""

import io
import math
import time
from collections import defaultdict
from collections.abc import Hashable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.campaign import Campaign
from hjdist._engine.costs import MAX_TASK_BYTES
from hjdist._engine.environment import prepare
from hjdist._engine.machine import needs_of, usable_cpus, usable_memory
from hjdist._engine.plan import Job, each_job, plan_together
from hjdist._store import spans
from hjdist._store.changes import changes_since
from hjdist._store.folder import Shard, other_figures, read_manifest, usable_trials
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import is_run

_SECONDS_TO_MEASURE = 0.15


class _Cost(NamedTuple):
    """What one case costs, on average."""

    seconds: float
    cells: float
    disk: float  # bytes


class _Alike:
    """The jobs of the same schemes. The first, middle and last point stand for the rest, which are only counted."""

    def __init__(self) -> None:
        self.samples: dict[str, Job] = {}
        self._jobs = self.cases = 0

    def add(self, job: Job, middle: int) -> None:
        if self._jobs in (0, middle):
            self.samples["middle" if self._jobs else "first"] = job
        self.samples["last"] = job
        self._jobs += 1
        self.cases += spans.size(job.cases)


def estimate(name: str, figures: Mapping[str, Inputs], folder: Path, workers: int | None, shard: Shard | None) -> str:
    lines = []
    coverage = []
    for figure, inputs in figures.items():
        run = folder / figure
        stored = usable_trials(run, inputs)
        changes = changes_since(run, read_manifest(run), inputs, stored) if is_run(run) else []
        lines += [f"[{figure}] {line}" if figure else line for line in changes]
        coverage.append(
            (inputs, usable_trials(run, inputs, other_figures(folder, figure)).covered if figure else stored.covered)
        )
    # One campaign may have very many points, which are then only counted.
    plans = plan_together(coverage, shard) if len(coverage) > 1 else [each_job(*coverage[0], shard)]
    alike: defaultdict[Hashable, _Alike] = defaultdict(_Alike)
    for inputs, jobs in zip(figures.values(), plans, strict=True):
        middle = math.prod(map(len, inputs.campaign.sweep.values())) // 2
        for job in jobs:
            alike[inputs, job.labels].add(job, middle)

    campaigns = [inputs.campaign for inputs in figures.values()]
    seconds = cells = disk = 0.0
    cases = trials = 0
    for group in alike.values():
        costs = [_measure(job) for job in dict.fromkeys(group.samples.values())]
        cases = cases + group.cases
        trials = trials + group.cases * group.samples["first"].trials_per_case
        weight = group.cases / len(costs)
        seconds += weight * sum(cost.seconds for cost in costs)
        cells += weight * sum(cost.cells for cost in costs)
        disk += weight * sum(cost.disk for cost in costs)
    workers = max(needs_of(*campaigns).slots(workers or usable_cpus(), usable_memory()), 1)
    designs = f"designs, with about {cells:,.0f} SDPs" if any(map(_has_solvers, campaigns)) else "calls"
    lines += [
        f"{name}: {trials:,} trials to compute in {folder}",
        f"Solves: {cases:,} {designs}",
        f"Time:   about {timedelta(seconds=round(seconds))} on one core, {timedelta(seconds=round(seconds / workers))} "
        f"on {workers}, plus some seconds for figures and MLflow",
        f"Disk:   about {disk / 1e6:,.1f} MB",
    ]
    if targeted := [campaign for campaign in campaigns if campaign.target]:
        most = max(campaign.max_draws / campaign.draws for campaign in targeted)
        lines.append(f"{targeted[0].target} may multiply these by up to {most:,.0f}.")
    return "\n".join(lines)


def _has_solvers(campaign: Campaign) -> bool:
    outline = campaign.experiment.outline(campaign, {})
    return outline is not None and outline.has_solvers


def _measure(job: Job) -> _Cost:
    first, stop = job.cases[0]
    prepare(job.first_case)
    count = 1
    while True:
        start = time.perf_counter()
        tables = job.task(range(first, first + count)).run()
        seconds = time.perf_counter() - start
        is_large = sum(table.nbytes for table in tables.values()) > MAX_TASK_BYTES / 4
        if (seconds > _SECONDS_TO_MEASURE and count > 1) or seconds > 5 or is_large or first + count == stop:
            break
        count = min(4 * count, stop - first)
    cells = float(next(iter(tables.values()))["solves"].to_numpy().mean()) if _has_solvers(job.inputs.campaign) else 0.0
    disk = sum(map(_stored_bytes, tables.values())) / count
    if search := job.rounds:
        (table,) = search.typical_cells(range(first, first + count)).run().values()
        disk += cells * _stored_bytes(table) / count
    return _Cost(seconds / count, cells, disk)


def _stored_bytes(table: pa.Table) -> int:
    """The size in Parquet, less the overhead that a table has whatever its length."""
    sizes = []
    for rows in (table, table[:1]):
        pq.write_table(rows, stream := io.BytesIO(), use_dictionary=False)
        sizes.append(stream.tell())
    return max(sizes[0] - sizes[1], 0) * len(table) // (len(table) - 1) if len(table) > 1 else table.nbytes
