"""The two kinds of work that a worker does: whole trials, and single cells of a grid search."""

import dataclasses
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.numbering import Layout
from hjdist._radio.model.channels import Channels, with_errors, without_errors
from hjdist._radio.model.draws import draw_channels, perturb
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import achieved_rate
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._radio.schemes.external import score_matrices
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.own import OwnScheme, design_with
from hjdist._radio.schemes.search import Cell, Outcome, failed_cell
from hjdist._radio.schemes.solution import Designed
from hjdist._radio.schemes.solve import channels_seen, chunk_size, sdp_batch, solve_batch
from hjdist._sweep.campaign.campaign import Point
from hjdist._sweep.store.rows import cell_table, failed_trial_table, trial_table

Tables = dict[str, pa.Table]  # by scheme


@dataclass(frozen=True)
class Work:
    """What the designs of a task have in common. The schemes in `labels` share one problem's solves."""

    point: Point
    scenario: Scenario
    options: Options
    seed: int
    labels: tuple[str, ...]
    problem: str
    under_errors: tuple[str, ...]  # those of the labels that are judged under the errors
    layout: Layout
    own: OwnScheme | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """A batch of designs, or of cells. Every field after `work` has one entry for each of them."""

    work: Work
    units: Sequence[int]
    given: Channels | None = None  # from the user's file
    relay: Array | None = None  # designs made elsewhere
    jamming: Array | None = None
    caps: Sequence[float] | None = None  # makes this a task of cells
    outcomes: Sequence[Outcome] | None = None  # of grid searches that are finished

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, part: slice) -> "Task":
        sliced: dict[str, Any] = {
            name: value[part] for name, value in vars(self).items() if name != "work" and value is not None
        }
        return dataclasses.replace(self, **sliced)

    def run(self) -> Tables:
        step = chunk_size(self.work.scenario, matrices=self.work.problem not in SCHEMES)
        parts = (self[start : start + step] for start in range(0, len(self), step))
        return join_tables([part._trials() if self.caps is None else part._cells() for part in parts])

    def failed(self, status: str, detail: str) -> Tables:
        """The rows that record every design or cell of this task as failed."""
        work = self.work
        if self.caps is not None:
            cells = [failed_cell(cap, "", status, detail) for cap in self.caps]
            return self._cell_tables(cells, [np.nan] * len(self))
        trials = work.layout.trials_of(self._unit_array())
        return {label: failed_trial_table(work.point, label, *trials, status, detail) for label in work.labels}

    def channels(self) -> tuple[Channels, Channels]:
        """The draws, and the estimates that the designs are made for."""
        work = self.work
        draws, samples = np.divmod(self._unit_array(), work.layout.designs)
        drawn = draw_channels(work.scenario, work.seed, draws) if self.given is None else self.given
        drawn = with_errors(drawn, work.scenario) if work.under_errors else without_errors(drawn)
        return drawn, perturb(drawn, work.seed, draws, samples) if work.layout.protocol == "fixed-actual" else drawn

    def design(self, estimates: Channels) -> dict[str, Designed]:
        work = self.work
        if work.own is not None:
            with work.own.loaded() as function:
                return {work.labels[0]: design_with(function, estimates, work.scenario)}
        if self.relay is not None:
            return {work.labels[0]: score_matrices(self.relay, self.jamming, estimates, work.scenario)}
        return solve_batch(work.labels, estimates, work.scenario, work.options, outcomes=self.outcomes)

    def actual_channels(self, drawn: Channels, rows: Array, samples: Array) -> Channels:
        """What the designs in these rows of the task meet, with these error samples."""
        if self.work.layout.protocol != "fixed-estimate":
            return drawn[rows]
        return perturb(drawn[rows], self.work.seed, self._unit_array()[rows], samples)

    def achieved(self, designed: Designed, drawn: Channels, rows: Array, samples: Array) -> Array:
        scenario = self.work.scenario
        rates, step = np.empty(len(rows)), chunk_size(scenario, matrices=True)
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            actual = self.actual_channels(drawn, rows[part], samples[part])
            rates[part] = achieved_rate(designed.design[rows[part]], actual, scenario)
        return np.where(designed.solved[rows], rates, np.nan)

    def _unit_array(self) -> Array:
        units = self.units
        return np.arange(units.start, units.stop, units.step) if isinstance(units, range) else np.array(units, np.int64)

    def _trials(self) -> Tables:
        work = self.work
        drawn, estimates = self.channels()
        draws, samples = work.layout.trials_of(self._unit_array())
        rows = np.repeat(np.arange(len(self)), work.layout.samples)
        tables = {}
        for label, designed in self.design(estimates).items():
            columns = {name: values[rows] for name, values in designed.columns().items()}
            columns["achieved"] = (
                self.achieved(designed, drawn, rows, samples) if label in work.under_errors else columns["rate"]
            )
            tables[label] = trial_table(work.point, label, draws, samples, columns)
        return tables

    def _cells(self) -> Tables:
        work, scheme = self.work, SCHEMES[self.work.labels[0]]
        batch = sdp_batch(scheme, channels_seen(scheme, self.channels()[1], work.scenario), work.scenario, work.options)
        cells, seconds = [], []
        for index, cap in enumerate(self.caps or ()):
            start = time.perf_counter()
            cells.append(batch.cell(index, batch.problem(index), cap))
            seconds.append(time.perf_counter() - start)
        return self._cell_tables(cells, seconds)

    def _cell_tables(self, cells: Sequence[Cell], seconds: Sequence[float]) -> Tables:
        work = self.work
        draws, samples = np.divmod(self._unit_array(), work.layout.designs)
        label = work.labels[0]
        return {
            label: cell_table(work.point, label, work.problem, draws, samples, cells, seconds, socket.gethostname())
        }


def join_tables(parts: Sequence[Tables]) -> Tables:
    return {label: pa.concat_tables([part[label] for part in parts]) for label in parts[0]}
