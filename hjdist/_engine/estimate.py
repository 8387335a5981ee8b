"""A dry run: what a campaign still has to solve, with its time and disk measured on a few trials."""

import io
import math
import time
from collections import defaultdict
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._engine.environment import prepare
from hjdist._engine.machine import needs_of, usable_cpus, usable_memory
from hjdist._engine.plan import Job, each_job
from hjdist._store import spans
from hjdist._store.changes import changes_since
from hjdist._store.folder import Shard, read_manifest, usable_trials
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


def estimate(inputs: Inputs, folder: Path, workers: int | None, shard: Shard | None) -> str:
    campaign = inputs.campaign
    stored = usable_trials(folder, inputs)
    changes = changes_since(folder, read_manifest(folder), inputs, stored) if is_run(folder) else []
    middle = math.prod(map(len, campaign.sweep.values())) // 2
    alike: defaultdict[tuple[str, ...], _Alike] = defaultdict(_Alike)
    for job in each_job(inputs, stored.covered, shard):
        alike[job.labels].add(job, middle)

    outline = campaign.experiment.outline(campaign, {})
    has_solvers = outline is not None and outline.has_solvers
    seconds = cells = disk = 0.0
    cases = trials = 0
    for group in alike.values():
        costs = [_measure(job, has_solvers) for job in dict.fromkeys(group.samples.values())]
        cases = cases + group.cases
        trials = trials + group.cases * group.samples["first"].trials_per_case
        weight = group.cases / len(costs)
        seconds += weight * sum(cost.seconds for cost in costs)
        cells += weight * sum(cost.cells for cost in costs)
        disk += weight * sum(cost.disk for cost in costs)
    workers = max(needs_of(campaign).slots(workers or usable_cpus(), usable_memory()), 1)
    designs = f"designs, with about {cells:,.0f} SDPs" if has_solvers else "calls"
    lines = [
        *changes,
        f"{campaign.name}: {trials:,} trials to compute in {folder}",
        f"Solves: {cases:,} {designs}",
        f"Time:   about {timedelta(seconds=round(seconds))} on one core, {timedelta(seconds=round(seconds / workers))} "
        f"on {workers}, plus some seconds for figures and MLflow",
        f"Disk:   about {disk / 1e6:,.1f} MB",
    ]
    if campaign.target:
        most = campaign.max_draws / campaign.draws
        lines.append(f"{campaign.target} may multiply these by up to {most:,.0f}.")
    return "\n".join(lines)


def _measure(job: Job, has_solvers: bool) -> _Cost:
    first, stop = job.cases[0]
    prepare(job.first_case)
    count = 1
    while True:
        start = time.perf_counter()
        tables = job.task(range(first, first + count)).run()
        seconds = time.perf_counter() - start
        if (seconds > _SECONDS_TO_MEASURE and count > 1) or seconds > 5 or first + count == stop:
            break
        count = min(4 * count, stop - first)
    cells = float(next(iter(tables.values()))["solves"].to_numpy().mean()) if has_solvers else 0.0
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
