"""What a worker does for harvest-and-jam: whole trials, or single cells of a grid search."""

import dataclasses
import socket
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from hjdist._campaign.experiment import OK, Point, Save, Tables, Task
from hjdist._campaign.outline import Numbering, case_array
from hjdist._campaign.rows import join_tables, make_rows
from hjdist._relay.experiment.functions import OwnChannels
from hjdist._relay.experiment.metrics import TrialBatch, failed_columns, metrics_in, trial_columns
from hjdist._relay.files.channels import marked
from hjdist._relay.schemes.catalogue import SCHEMES, Scheme, method_of
from hjdist._relay.schemes.designed import Designed
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.own import OwnCall, design_with, score_matrices
from hjdist._relay.schemes.search import Cell, Outcome, failed_cell
from hjdist._relay.schemes.solve import channels_seen, chunk_size, sdp_batch, solve_batch
from hjdist._relay.solution import Solution, carried_scenario, outcome_text, solution_arrays
from hjdist._relay.system.channels import LINKS, Channels, without_errors
from hjdist._relay.system.draws import draw_channels, perturb, with_model_errors
from hjdist._relay.system.scenario import SIZES, Scenario, is_network
from hjdist._sdp.mosek_licence import mosek_licensed
from hjdist._sdp.solver_choice import choose_solver
from hjdist._usercode.function import UserFunction
from hjdist._usercode.parameters import SCHEME_STREAM
from hjdist._usercode.seeding import shared_generators
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_VECTORISED_BATCH = 512


@dataclass(frozen=True)
class Brief:
    """What the designs of a task have in common. The schemes in `labels` share one problem's solves."""

    point: Point
    scenario: Scenario
    options: Options
    seed: int
    labels: tuple[str, ...]
    problem: str
    under_errors: tuple[str, ...]  # those of the labels that are judged under the errors
    numbering: Numbering
    own: UserFunction | None = None
    call: OwnCall = field(default_factory=OwnCall)
    own_channels: OwnChannels | None = None
    metrics: tuple[str, ...] = ()  # the optional ones

    @property
    def scheme(self) -> Scheme | None:
        """The first of the schemes, if they are built in."""
        return SCHEMES.get(self.labels[0])


@dataclass(frozen=True, eq=False)
class DesignTask(Task):
    """A batch of designs, or of cells. Every field after `brief` has one entry for each of them."""

    brief: Brief
    cases: Sequence[int]
    given: Channels | None = None  # from the user's file
    relay: Array | None = None  # designs made elsewhere
    jamming: Array | None = None
    caps: Sequence[float] | None = None  # makes this a task of cells
    outcomes: Sequence[Outcome] | None = None  # of grid searches that are finished
    cell_seconds: Sequence[float] | None = None  # what those searches took

    @property
    def cost_key(self) -> Hashable:
        return self.brief.labels, *(getattr(self.brief.scenario, name) for name in (*SIZES, "eves_collude"))

    @property
    def first_batch(self) -> int:
        scheme = self.brief.scheme
        is_formula = scheme and method_of(scheme, self.brief.options) == "closed-form"
        if not is_formula or is_network(self.brief.scenario):
            return 1
        return min(_VECTORISED_BATCH, chunk_size(self.brief.scenario))  # large arrays soon show their pace

    @property
    def makes_cells(self) -> bool:
        return self.caps is not None

    def __getitem__(self, part: slice) -> "DesignTask":
        sliced: dict[str, Any] = {
            name: value[part] for name, value in vars(self).items() if name != "brief" and value is not None
        }
        return dataclasses.replace(self, **sliced)

    def prepare(self) -> None:
        brief = self.brief
        choose_solver(brief.options.solver, "reduced", perfect_csi=True)
        if brief.own_channels:
            brief.own_channels.code.check_here()
        if brief.own:
            brief.own.check_here()
        elif brief.scheme:
            _load_method(method_of(brief.scheme, brief.options), brief.scheme.name, is_network(brief.scenario))

    def examine(self) -> str:
        channels = draw_channels(Scenario(), 0, np.arange(1))
        closed, reduced = (
            solve_batch(["optimal"], channels, Scenario(), Options(method=method))["optimal"].rate[0]
            for method in ("closed-form", "reduced")
        )
        if not abs(closed - reduced) < 1e-6:
            raise HjdistError(
                f"a test solve gave {reduced} by the SDP but {closed} in closed form. Reinstall its libraries."
            )
        return f"{'a' if mosek_licensed() else 'no'} MOSEK licence, test solve right"

    def run(self) -> Tables:
        step = chunk_size(self.brief.scenario, matrices=self.brief.scheme is None)
        parts = (self[start : start + step] for start in range(0, len(self), step))
        return join_tables([part._cells() if self.makes_cells else part._trials() for part in parts])

    def failed(self, status: str, detail: str) -> Tables:
        brief = self.brief
        if self.caps is not None:
            cells = [failed_cell(cap, "", status, detail) for cap in self.caps]
            return self._cell_rows(cells, [np.nan] * len(self))
        draws, samples = brief.numbering.trials_of(case_array(self.cases))
        columns = failed_columns(len(draws), status, detail)
        return {label: make_rows(brief.point, label, draws, samples, columns) for label in brief.labels}

    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        drawn, estimate = self._channels()
        row = np.array([0])
        sample = np.array([error_sample])
        actual = self._actual(drawn, row, sample)
        settings = carried_scenario(estimate, self.brief.scenario) | {"scheme": self.brief.labels[0]}
        draw = int(self.cases[0]) // self.brief.numbering.cases_per_draw
        settings |= {"seed": self.brief.seed, "draw": draw, **vars(self.brief.options), **self.brief.call.parameters}
        arrays = marked(estimate.arrays() | {f"actual_{link}": getattr(actual, link) for link in LINKS}, settings)
        save(arrays)  # the channels go first, in case this is the solve that hangs or crashes
        (trials,) = self._designed_trials(drawn, estimate, row, sample).values()
        designed = trials.designed
        solution = Solution([designed], estimate, self.brief.scenario)
        metrics = {name: declared.compute(trials) for name, declared in metrics_in(self.brief.metrics).items()}
        save(arrays | metrics | solution_arrays(solution, settings, matrices=True))
        return outcome_text(estimate, solution), bool((designed.status != OK).any())

    def _channels(self) -> tuple[Channels, Channels]:
        """The draws, and the estimates that the designs are made for."""
        brief = self.brief
        draws, samples = np.divmod(case_array(self.cases), brief.numbering.cases_per_draw)
        draw = brief.own_channels.draw if brief.own_channels else draw_channels
        drawn = draw(brief.scenario, brief.seed, draws) if self.given is None else self.given
        drawn = with_model_errors(drawn, brief.scenario) if brief.under_errors else without_errors(drawn)
        if brief.numbering.protocol != "fixed-actual":
            return drawn, drawn
        return drawn, perturb(drawn, brief.seed, draws, samples, brief.scenario.error_law)

    def _design(self, estimates: Channels) -> dict[str, Designed]:
        brief = self.brief
        if brief.own is not None:
            draws = case_array(self.cases) // brief.numbering.cases_per_draw
            with brief.own.loaded() as function, shared_generators(function, brief.seed, SCHEME_STREAM) as shared:
                return {brief.labels[0]: design_with(function, estimates, draws, brief.scenario, brief.call, shared)}
        if self.relay is not None:
            return {
                brief.labels[0]: score_matrices(
                    self.relay, self.jamming, estimates, brief.scenario, brief.call.convention
                )
            }
        return solve_batch(brief.labels, estimates, brief.scenario, brief.options, outcomes=self.outcomes)

    def _actual(self, drawn: Channels, rows: Array, samples: Array) -> Channels:
        """What the designs in these rows of the task meet, with these error samples."""
        if self.brief.numbering.protocol != "fixed-estimate":
            return drawn[rows]
        draws = case_array(self.cases)[rows]
        return perturb(drawn[rows], self.brief.seed, draws, samples, self.brief.scenario.error_law)

    def _designed_trials(
        self, drawn: Channels, estimates: Channels, rows: Array, samples: Array
    ) -> dict[str, TrialBatch]:
        brief = self.brief
        start = time.perf_counter()
        designs = self._design(estimates)
        seconds = (time.perf_counter() - start) / len(self) + np.array(self.cell_seconds or [0.0] * len(self))

        def actual(part: slice) -> Channels:
            return self._actual(drawn, rows[part], samples[part])

        return {
            label: TrialBatch(designed, rows, brief.scenario, label in brief.under_errors, estimates, seconds, actual)
            for label, designed in designs.items()
        }

    def _trials(self) -> Tables:
        brief = self.brief
        draws, samples = brief.numbering.trials_of(case_array(self.cases))
        rows = np.repeat(np.arange(len(self)), brief.numbering.trials_per_case)
        return {
            label: make_rows(brief.point, label, draws, samples, trial_columns(trials, brief.metrics))
            for label, trials in self._designed_trials(*self._channels(), rows, samples).items()
        }

    def _cells(self) -> Tables:
        brief = self.brief
        scheme = SCHEMES[self.brief.labels[0]]
        seen = channels_seen(scheme, self._channels()[1], brief.scenario)
        batch = sdp_batch(scheme, seen, brief.scenario, brief.options)
        cells: list[Cell] = []
        seconds: list[float] = []
        caps = self.caps or ()
        step = len(self) if batch.problems.together else 1
        for first in range(0, len(caps), step):
            start = time.perf_counter()
            cells += batch.cells(range(first, first + step), caps[first : first + step])
            seconds += [(time.perf_counter() - start) / step] * step
        return self._cell_rows(cells, seconds)

    def _cell_rows(self, cells: Sequence[Cell], seconds: Sequence[float]) -> Tables:
        brief = self.brief
        columns = {"problem": np.full(len(cells), brief.problem)}
        for name, values in zip(Cell._fields, zip(*cells, strict=True), strict=True):
            columns[name] = np.array(values, object if isinstance(values[0], str) else float)
        columns |= {"seconds": np.array(seconds), "node": np.full(len(cells), socket.gethostname())}
        draws, samples = np.divmod(case_array(self.cases), brief.numbering.cases_per_draw)
        return {brief.labels[0]: make_rows(brief.point, brief.labels[0], draws, samples, columns)}


@cache
def _load_method(method: str, name: str, in_network: bool) -> None:
    """Import and compile what this scheme may need, before any solve is timed."""
    scheme = SCHEMES[name]
    if method == "full":
        from hjdist._sdp.solve import compile_sdp_solver

        compile_sdp_solver()
    if in_network:
        solve_batch(["optimal"], draw_channels(Scenario(eves=2), 0, np.arange(1)), Scenario(eves=2), Options())
    elif not scheme.perfect_csi and (method != "full" or scheme.has_ceiling):
        # `robust` runs the cells and their search, on which the others fall back.
        solve_batch(["robust", name], draw_channels(Scenario(), 0, np.arange(1)), Scenario(), Options())
