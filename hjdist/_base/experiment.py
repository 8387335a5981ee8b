"""The seam between a sweep and what it computes.

An `Experiment` declares settings and outlines results. Its `Sampler` has read a campaign's files, and hands out the
`Work` at each point, which is cut into `Task`s for the workers. A `Search` is work that takes rounds of tasks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from hjdist._base.arrays import Array, Pieces
from hjdist._base.outline import Metric, Outline, SchemeOutline
from hjdist._base.settings import Setting
from hjdist._base.sketches import Geometry, Patterns

if TYPE_CHECKING:
    import pyarrow as pa

    from hjdist._base.user_code import UserFunction

OK = "ok"  # the `status` of a trial or cell that did not fail
MALFORMED = "malformed"  # that of a result in the wrong form. Before any success, it stops the sweep.
Point = Mapping[str, Any]  # the values of the swept settings
Tables = dict[str, "pa.Table"]  # rows by scheme
Save = Callable[[Mapping[str, Array | Pieces]], None]
MakePatterns = Callable[[Mapping[str, Array | Pieces]], Patterns]  # from the arrays that a replay saves


class Setup(Protocol):
    """A campaign, as its Experiment sees it."""

    @property
    def schemes(self) -> tuple[str, ...]: ...

    @property
    def draws(self) -> int: ...

    @property
    def seed(self) -> int: ...

    @property
    def data_files(self) -> tuple[str, ...]: ...

    @property
    def target(self) -> str | None:
        """The name of the setting that may add draws, if there is one."""

    @property
    def values(self) -> Mapping[str, Any]:
        """The Experiment's own settings that are not swept."""

    @property
    def sweep(self) -> Mapping[str, tuple[Any, ...]]: ...

    @property
    def explicit(self) -> frozenset[str]:
        """The settings that the user gave, fixed or swept. Of a resolved campaign, those not at a default."""

    @property
    def defaulted(self) -> frozenset[str]:
        """The settings that nothing gave, which the user's data may decide. A resolved campaign has none."""

    def points(self) -> list[Point]: ...


def idle_run_settings(setup: Setup, *, has_data: bool) -> list[str]:
    """The warnings that hold for every Experiment."""
    # A resolved campaign has the data's length there.
    chosen = "max_draws" in setup.explicit and (setup.defaulted or not has_data)
    if chosen and setup.target is None:
        return ["'max_draws' does nothing here: it limits 'target_interval' and 'target_events'. Set one, or 'draws'."]
    return []


class Task(Protocol):
    """A batch of cases, or of a search's cells. It is pickled, and must carry all that a node may lack."""

    @property
    def cases(self) -> Sequence[int]: ...

    @property
    def makes_cells(self) -> bool: ...

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice) -> "Task": ...

    def prepare(self) -> None:
        """Load what is needed, so that no solve's clock pays for that. An HjdistError says that this node cannot."""

    def run(self) -> Tables: ...

    def failed(self, status: str, detail: str) -> Tables:
        """The rows that record all of this task as failed."""

    def examine(self) -> str:
        """Test this node further than `prepare` does, and say what was found, or raise an HjdistError."""

    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        """Compute one trial of a task of one case, saving its arrays. Returns a description, and whether it failed."""


class Search(Protocol):
    """Cases that each need rounds of cells before their trials. The sweep stores the cells, to resume from them."""

    @property
    def name(self) -> str:
        """What its cells are stored under."""

    @property
    def version(self) -> str:
        """Stored cells of another version are not used."""

    @property
    def busy(self) -> bool:
        """Whether a case that was admitted has yet to get its last task."""

    def wants_cases(self, most_cells: int, most_cases: int) -> bool:
        """Whether it lacks the material for a full task of either kind."""

    def remember(self, cases: Array, cells: "pa.Table") -> None:
        """Take in stored cells, one for each entry of `cases`."""

    def admit(self, cases: Sequence[int]) -> None: ...

    def next_task(self, most_cells: int, most_cases: int) -> Task | None: ...

    def absorb(self, task: Task, cells: "pa.Table") -> None: ...

    def typical_cells(self, cases: Sequence[int]) -> Task:
        """One cell for each case, to measure their size on disk."""


class Work(Protocol):
    """Some schemes at one point, on the driver."""

    @property
    def cost_key(self) -> Hashable:
        """Work with the same key costs about the same for each case."""

    @property
    def first_batch(self) -> int:
        """Cases in a task before any has been timed."""

    def task(self, cases: Sequence[int]) -> Task: ...

    def search(self) -> Search | None:
        """A new search, or None where one task finishes a case."""


class Sampler(Protocol):
    """An Experiment with one campaign's files read and checked."""

    @property
    def fitted(self) -> Mapping[str, Any]:
        """The Experiment's settings whose values the files decide."""

    @property
    def versions(self) -> Mapping[str, str]:
        """By label. Trials of different versions are never mixed."""

    @property
    def required(self) -> Sequence[str]:
        """Metrics that were asked for. Stored trials that lack one are computed again."""

    @property
    def groups(self) -> Sequence[tuple[str, ...]]:
        """The labels, in groups whose trials come out of the same solves."""

    @property
    def timeout_s(self) -> float:
        """What one solve may take, unless the campaign says otherwise."""

    @property
    def data_draws(self) -> int:
        """The draws in the user's data, or 0 where they are random."""

    @property
    def data_note(self) -> str:
        """How that data was read, in a line."""

    @property
    def warnings(self) -> Sequence[str]:
        """A sentence for each explicit setting that cannot act, and for whatever else could mislead."""

    def data_digest(self, draws: int) -> str | None:
        """Of the data's first `draws` draws."""

    def work(self, point: Point, labels: tuple[str, ...]) -> Work: ...

    def gather(self, folder: Path) -> Mapping[str, Any]:
        """Copy the campaign's files into `folder`/inputs, and return the settings that name those copies."""

    def functions(self, label: str) -> Sequence["UserFunction"]:
        """The user's functions on which this scheme's trials depend."""

    def renewed(self, label: str, stored_version: str, folder: Path) -> str:
        """Today's text for a version of format 1 or 2, going by that folder's copies of the code."""

    def change(self, label: str, stored_version: str) -> str:
        """Why a scheme's trials of another version do not count, as a sentence without its full stop."""


class Experiment(Hashable, Protocol):
    """A system model."""

    @property
    def name(self) -> str:
        """Runs with different names are never mixed."""

    @property
    def settings(self) -> Mapping[str, Setting]: ...

    @property
    def default_schemes(self) -> tuple[str, ...]: ...

    @property
    def threshold_metric(self) -> Metric | None:
        """The metric in whose unit and range thresholds are typed, if that is known beforehand."""

    @property
    def code_settings(self) -> Sequence[str]:
        """The settings that may name a user's functions, whose parameters are settings too."""

    def with_code(self, values: Mapping[str, Any]) -> "Experiment":
        """The Experiment that has those parameters as well, given the values of its `code_settings`."""

    def declaration(self) -> Any:
        """JSON data from which a stored run can be opened without running a user's code."""

    def hint(self, key: str) -> str:
        """A sentence on this unknown setting, if there is more to say than the nearest name."""

    def scheme_entry(self, text: str, folder: Path) -> str:
        """An entry of `schemes` in canonical form. A relative path starts at `folder`."""

    def has_data(self, values: Mapping[str, Any]) -> bool:
        """Whether these settings take the draws from a file, whose length is then the default of `draws`."""

    def check(self, setup: Setup) -> None:
        """Refuse settings that do not go together. No file is read."""

    def schemes(self, setup: Setup) -> tuple[SchemeOutline, ...]: ...

    def outline(self, setup: Setup, filled: Mapping[str, Sequence[str]]) -> Outline | None:
        """`filled` has the columns in which each label's trials hold numbers. None says that no metric is known yet."""

    def geometry(self, setup: Setup) -> Geometry | None:
        """Where everything stands, if that is known."""

    def pattern_maker(self, setup: Setup, point: Point) -> MakePatterns:
        """An HjdistError says why these trials have no patterns."""

    def sampler(self, setup: Setup, *, solves_here: bool) -> Sampler:
        """`solves_here` is off where this machine will solve nothing, and so needs no licence."""


class FindExperiment(Protocol):
    def __call__(self, model: str | None, declaration: Any = None) -> Experiment:
        """The Experiment that the setting `model` names. With its stored `declaration`, no file is needed."""
