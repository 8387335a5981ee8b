"""What a sweep needs to know of the thing that it computes.

An `Experiment` declares settings and outlines results. Its `Sampler` has read one campaign's files, and makes the
`Task`s that workers run.

Each class begins with what every experiment must write. Its optional members have defaults that suit a plain model.
The larger extras are `Rounds` below, and the `Illustrator` and the ceilings in outline.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol

from hjdist._campaign.outline import Illustrator, Metric, Outline, SchemeOutline
from hjdist._campaign.settings import Setting
from hjdist._util.arrays import Array, Pieces

if TYPE_CHECKING:
    import pyarrow as pa

    from hjdist._campaign.campaign import Campaign
    from hjdist._usercode.function import UserFunction

OK = "ok"  # the `status` of a trial or cell that did not fail
MALFORMED = "malformed"  # that of a result in the wrong form. Before any success, it stops the sweep.
Point = Mapping[str, Any]  # the values of the swept settings
Tables = dict[str, "pa.Table"]  # rows by scheme
Save = Callable[[Mapping[str, Array | Pieces]], None]


class Task(ABC):
    """A batch of cases. It is pickled, and must carry all that a node may lack."""

    cases: Sequence[int]

    @property
    @abstractmethod
    def cost_key(self) -> Hashable:
        """A key that is shared by the tasks whose cases cost about the same."""

    @abstractmethod
    def __getitem__(self, part: slice) -> "Task": ...

    @abstractmethod
    def prepare(self) -> None:
        """Load what is needed, so that no solve's clock pays for that. An HjdistError says that this node cannot."""

    @abstractmethod
    def run(self) -> Tables: ...

    @abstractmethod
    def failed(self, status: str, detail: str) -> Tables:
        """The rows that record all of this task as failed."""

    @abstractmethod
    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        """Compute one trial of a task of one case, saving its arrays. Returns a description, and whether it failed."""

    def __len__(self) -> int:
        return len(self.cases)

    # The rest is optional.
    @property
    def first_batch(self) -> int:
        """The number of cases in such a task before any has been timed."""
        return 1

    @property
    def makes_cells(self) -> bool:
        """Whether its rows are the cells of some `Rounds`, and not yet trials."""
        return False

    def examine(self) -> str:
        """Test this node further than `prepare` does, and say what was found, or raise an HjdistError."""
        return "your code imports"


class Sampler(ABC):
    """An Experiment with one campaign's files read and checked."""

    versions: Mapping[str, str]  # by the label of each scheme; trials of different versions are never mixed

    @abstractmethod
    def task(self, point: Point, labels: tuple[str, ...], cases: Sequence[int]) -> Task:
        """The task that computes these cases of these schemes, which are all in one of the `groups`."""

    @abstractmethod
    def gather(self, folder: Path) -> Mapping[str, Any]:
        """Copy the campaign's files into `folder`/inputs, and return the settings that name those copies."""

    @abstractmethod
    def functions(self, label: str) -> Sequence["UserFunction"]:
        """The user's functions on which this scheme's trials depend."""

    @abstractmethod
    def change(self, label: str, stored_version: str) -> str:
        """Why a scheme's trials of another version do not count, as a sentence without its full stop."""

    # The rest is optional.
    warnings: Sequence[str] = ()  # a sentence for each setting that has no effect, and for whatever else could mislead
    timeout_s = 120.0  # what one solve may take, unless the campaign says otherwise
    required: Sequence[str] = ()  # metrics that were asked for; stored trials that lack one are computed again
    is_batched = False  # a user's function gets many draws in one call, so a draw could depend on the others

    @property
    def groups(self) -> Sequence[tuple[str, ...]]:
        """The labels, in groups whose trials come out of the same solves."""
        return [(label,) for label in self.versions]

    def rounds(self, point: Point, labels: tuple[str, ...]) -> "Rounds | None":
        """New rounds for these schemes, or None where one task finishes a case."""
        return None

    # These are for draws that come from the user's file.
    data_draws = 0  # how many it holds
    data_note = ""  # how it was read, in a line
    fitted: Mapping[str, Any] = MappingProxyType({})  # the settings whose values it decides

    def data_digest(self, draws: int) -> str | None:
        """A digest of its first `draws` draws."""
        return None


class Experiment(ABC):
    """A system model."""

    name: str  # runs with different names are never mixed
    settings: Mapping[str, Setting]

    @abstractmethod
    def declaration(self) -> Any:
        """JSON data from which a stored run can be opened without running a user's code."""

    @abstractmethod
    def outline(self, campaign: "Campaign", filled: Mapping[str, Sequence[str]]) -> Outline | None:
        """Describe the results.

        `filled` has the columns in which each label's trials hold numbers. None says that no metric is known yet.
        """

    @abstractmethod
    def sampler(self, campaign: "Campaign", *, solves_here: bool) -> Sampler:
        """Read the campaign's files.

        `solves_here` is off where this machine will solve nothing, and so needs no licence.
        """

    # The rest is optional.
    default_schemes: tuple[str, ...] = ("default",)
    threshold_metric: Metric | None = None  # the one in whose unit and range thresholds are typed, if that is known
    illustrator: Illustrator | None = None

    def check(self, campaign: "Campaign") -> None:  # noqa: B027
        """Refuse settings that do not go together. No file is read."""

    def hint(self, key: str) -> str:
        """A sentence on this unknown setting, if there is more to say than the nearest name."""
        return ""

    def schemes(self, campaign: "Campaign") -> tuple[SchemeOutline, ...]:
        return tuple(SchemeOutline(label=name) for name in campaign.schemes)

    # These are for settings that name a user's functions or files.
    code_settings: Sequence[str] = ()  # those that may name a function, whose parameters are settings too

    def with_code(self, values: Mapping[str, Any]) -> "Experiment":
        """The Experiment that has those parameters as well, given the values of its `code_settings`."""
        return self

    def scheme_entry(self, text: str, folder: Path) -> str:
        """An entry of `schemes` in canonical form. A relative path starts at `folder`."""
        return text

    def has_data(self, values: Mapping[str, Any]) -> bool:
        """Whether these settings take the draws from a file, whose length is then the default of `draws`."""
        return False


class Rounds(Protocol):
    """Cases that each need rounds of cells before their trials. The sweep stores the cells, to resume from them."""

    @property
    def name(self) -> str:
        """What its cells are stored under."""

    @property
    def version(self) -> str:
        """The version of its cells. Stored cells of another one are not used."""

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


# It takes the setting `model`, and may take a stored `declaration`, with which no file is needed.
FindExperiment = Callable[..., Experiment]
