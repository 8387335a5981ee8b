"""A harvest-and-jam campaign with its files read: the user's channels, schemes and designs."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Point, Sampler
from hjdist._campaign.outline import Numbering, case_array
from hjdist._campaign.parsing.entry import located
from hjdist._campaign.settings import Role, settings_of
from hjdist._campaign.sources import names_function
from hjdist._relay.experiment.functions import (
    Declaration,
    OwnChannels,
)
from hjdist._relay.experiment.grid import GridSearch
from hjdist._relay.experiment.metrics import own_columns
from hjdist._relay.experiment.no_effect import Circumstances, no_effect_warnings
from hjdist._relay.experiment.settings import (
    SETTINGS,
    Sampling,
    build,
    check_schemes,
    corners,
    is_design_file,
    judged_under_errors,
    numbering_of,
    scheme_label,
)
from hjdist._relay.experiment.tasks import Brief, DesignTask
from hjdist._relay.files.channels import read_channels
from hjdist._relay.files.designs import design_settings, read_designs
from hjdist._relay.schemes.catalogue import SCHEMES, Scheme, problem_of, version_of
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.own import HINT_DRAWS, OwnCall, check_convention, own_scheme, score_matrices
from hjdist._relay.schemes.solve import chunk_size, has_cells
from hjdist._relay.schemes.validation import deep_null_warning
from hjdist._relay.system.channels import UNCERTAIN_LINKS, Channels, sizes_of, with_errors, without_errors
from hjdist._relay.system.draws import draw_channels, with_model_errors
from hjdist._relay.system.scenario import SIZES, Scenario, harvester_of
from hjdist._sdp.solver_choice import choose_solver
from hjdist._usercode.function import UserFunction, data_copies, share_data, stored_function
from hjdist._usercode.parameters import chosen_parameters, takes_generators
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError
from hjdist._util.outputs import keep_copy

MODEL_VERSION = 1  # raise it when the draws or the scorer change, so that stored trials are not mixed with new ones
_CHANNEL_COPIES = Path("inputs", "channels")
_SCHEME_COPIES = Path("inputs", "schemes")
_DRAWN_BY = " drawn by "
_PROBED_DRAWS = 32
_PROBED_CORNERS = 8


@dataclass(frozen=True, eq=False)
class _Contender:
    """One of a campaign's schemes: built in, a user's function, or a file of designs."""

    entry: str
    version: str
    under_errors: bool
    numbering: Numbering
    problem: str  # contenders with the same one share their solves
    own: UserFunction | None = None
    designs: tuple[Array, Array] | None = None


class ChannelSampler(Sampler):
    is_batched = True

    def __init__(self, campaign: Campaign, declaration: Declaration, *, solves_here: bool) -> None:
        self._campaign = campaign
        self._sampling = build(Sampling, campaign.values)
        self._options = build(Options, campaign.values)
        if solves_here:
            choose_solver(self._options.solver, "reduced", perfect_csi=True)
        self.timeout_s = 7200.0 if self._options.method == "full" else 120.0
        self._declaration = declaration
        self.required = self._sampling.metrics
        entry = self._sampling.channels or ""
        self._drawing = stored_function(entry) if names_function(entry) else None
        own = [entry for entry in campaign.schemes if entry not in SCHEMES and not is_design_file(entry)]
        self._own = {entry: own_scheme(entry) for entry in own}
        share_data(campaign.data_files, [*self._own.values(), *filter(None, [self._drawing])])
        self._drawing_version = f"{_DRAWN_BY}{self._drawing.digest}" if self._drawing else ""
        self._channels = channels = None if self._drawing else self._read_channels()
        self.fitted = _fitted(campaign, channels) if channels else {}
        self.data_draws = len(channels or ())
        self.data_note = f"{Path(entry).name}: {channels}" if channels else ""
        self.warnings: list[str] = []
        for point in self._corners() if channels else ():
            check_schemes(campaign, point, self._scenario_at(point))
        for point in self._corners()[:_PROBED_CORNERS]:
            if own_channels := self._own_channels(point):
                own_channels.check_repeatable(self._scenario_at(point), campaign.seed)
        self._digests: dict[int, str] = {}
        self._corner_scenarios = [self._scenario_at(point) for point in self._corners()]

        self._contenders: dict[str, _Contender] = {}
        for entry in campaign.schemes:
            if (label := scheme_label(entry)) in self._contenders:
                raise HjdistError(f"two schemes would both be labelled '{label}'. Rename one of them.")
            self._contenders[label] = self._contender(entry)
        self.warnings += self._settings_without_effect() + self._deep_nulls()
        self.versions = {
            label: contender.version + self._drawing_version for label, contender in self._contenders.items()
        }

    @property
    def groups(self) -> list[tuple[str, ...]]:
        groups: dict[tuple[str, Numbering], list[str]] = {}
        for label, contender in self._contenders.items():
            groups.setdefault((contender.problem, contender.numbering), []).append(label)
        return [tuple(labels) for labels in groups.values()]

    def data_digest(self, draws: int) -> str | None:
        if self._channels is None:
            return self._drawing.label if self._drawing else None  # its code is part of every scheme's version
        if draws not in self._digests:
            self._digests[draws] = _digest(self._channels[:draws].arrays().values())
        return self._digests[draws]

    def task(self, point: Point, labels: tuple[str, ...], cases: Sequence[int]) -> DesignTask:
        return self._task(self._brief(point, labels), cases)

    def rounds(self, point: Point, labels: tuple[str, ...]) -> GridSearch | None:
        brief = self._brief(point, labels)
        if brief.scheme is None or not has_cells(brief.scheme, brief.options):
            return None
        # A problem has the name of the scheme that is no more than its solution.
        version = self._built_in_version(SCHEMES[brief.problem])
        return GridSearch(brief.scheme, brief, version + self._drawing_version, partial(self._task, brief))

    def gather(self, folder: Path) -> Mapping[str, Any]:
        schemes = []
        for contender in self._contenders.values():
            if contender.designs is not None:
                schemes.append(_copy(contender.entry, folder, Path("inputs", "designs")))
            elif contender.own is not None:
                schemes.append(contender.own.copy_into(folder, _SCHEME_COPIES))
            else:
                schemes.append(contender.entry)
        file = self._sampling.channels
        data = data_copies(self._own.values(), _SCHEME_COPIES)
        if self._drawing:
            file = self._drawing.copy_into(folder, _CHANNEL_COPIES)
            data += data_copies([self._drawing], _CHANNEL_COPIES)
        elif file:
            file = _copy(file, folder, Path("inputs"))
        return {"schemes": tuple(schemes), "channels": file, "data_files": data}

    def functions(self, label: str) -> list[UserFunction]:
        return [function for function in (self._contenders[label].own, self._drawing) if function]

    def change(self, label: str, stored_version: str) -> str:
        old, _, drawing = stored_version.partition(_DRAWN_BY)
        if drawing != self._drawing_version.removeprefix(_DRAWN_BY):
            return f"{label} gets its channels from a file that has changed"
        if label in SCHEMES or old.split()[:1] != self._contenders[label].version.split()[:1]:
            return f"{label} gives corrected values in this release"
        old_code, _, _ = old.rpartition(" ")
        new_code, _, csi = self._contenders[label].version.rpartition(" ")
        if old_code == new_code:
            return f"{label} is now judged with {csi} CSI (the setting own_csi decides)"
        return (
            f"{label} now has another convention" if old.split()[:2] == new_code.split()[:2] else f"{label} has changed"
        )

    def _brief(self, point: Point, labels: tuple[str, ...]) -> Brief:
        first = self._contenders[labels[0]]
        seed = self._campaign.seed
        taken_names = (*own_columns(), *self._campaign.sweep)
        parameters = self._parameters(labels[0], point)
        call = OwnCall(parameters, seed, self._sampling.own_convention, taken_names, self._campaign.accept_inaccurate)
        return Brief(
            point,
            self._scenario_at(point),
            build(Options, {**self._campaign.values, **point}),
            seed,
            labels,
            first.problem,
            tuple(label for label in labels if self._contenders[label].under_errors),
            first.numbering,
            first.own,
            call,
            self._own_channels(point),
            self._sampling.metrics,
        )

    def _task(self, brief: Brief, cases: Sequence[int]) -> DesignTask:
        """Make a task that carries its part of the user's files, so that no file system need be shared."""
        designs = self._contenders[brief.labels[0]].designs
        if self._channels is None and designs is None:
            return DesignTask(brief, cases)
        draws = case_array(cases) // brief.numbering.cases_per_draw
        channels = None if self._channels is None else self._channels[draws]
        relay, jamming = (designs[0][draws], designs[1][draws]) if designs else (None, None)
        return DesignTask(brief, cases, channels, relay, jamming)

    def _scenario_at(self, point: Point) -> Scenario:
        return build(Scenario, {**self._campaign.values, **self.fitted, **point})

    def _is_parameter(self, name: str) -> bool:
        if name in SETTINGS:
            return SETTINGS[name].role == Role.PARAMETER
        return not any(name in each for each in self._declaration["channels"].values())

    def _parameters(self, label: str, point: Point) -> dict[str, Any]:
        declared = self._declaration.get("schemes", {}).get(label, {})
        swept = {name: point[name] for name in declared if name in point}
        return chosen_parameters(declared, self._campaign.values) | swept

    def _own_channels(self, point: Point) -> OwnChannels | None:
        if self._drawing is None:
            return None
        declared = self._declaration["channels"][self._drawing.label]
        return OwnChannels(self._drawing, chosen_parameters(declared, {**self._campaign.values, **point}))

    def _draw(self, point: Point, scenario: Scenario, draws: int) -> Channels:
        own_channels = self._own_channels(point)
        return (own_channels.draw if own_channels else draw_channels)(scenario, self._campaign.seed, np.arange(draws))

    def _corners(self) -> list[Point]:
        return corners(self._campaign.sweep)

    def _deep_nulls(self) -> list[str]:
        """One warning at most, from the first draws at the sweep's corners."""
        schemes = [SCHEMES[entry] for entry in self._campaign.schemes if entry in SCHEMES]
        for point in self._corners() if schemes else ():
            scenario = self._scenario_at(point)
            draws = min(self._campaign.draws, chunk_size(scenario), _PROBED_DRAWS)
            given = self._channels
            channels = given[:draws] if given else self._draw(point, scenario, draws)
            if warning := deep_null_warning(schemes, channels, scenario):
                return [warning]
        return []

    def _settings_without_effect(self) -> list[str]:
        campaign = self._campaign
        built_in = [entry for entry in campaign.schemes if entry in SCHEMES]
        use = Circumstances(
            # A setting that acts anywhere in a sweep does so at one of its corners.
            scenarios=self._corner_scenarios,
            draw=(lambda scenario: self._draw(self._corners()[0], scenario, 1)) if self._drawing else None,
            channels=self._channels,
            built_in=built_in,
            has_generators=any(map(_takes_generators, self._own.values())),
            has_own=len(built_in) < len(campaign.schemes),
            under_errors=any(judged_under_errors(campaign, entry) for entry in campaign.schemes),
            options=self._options,
            sampling=self._sampling,
        )
        values = {name: (value,) for name, value in {"seed": campaign.seed, **campaign.values}.items()} | dict(
            campaign.sweep
        )
        warnings = no_effect_warnings({name: each for name, each in values.items() if name in campaign.explicit}, use)
        if "draws" in campaign.explicit and 0 < self.data_draws < campaign.draws:
            warnings.append(
                f"'draws' is {campaign.draws:,}, but {self._sampling.channels} holds only {self.data_draws:,}."
            )
        return warnings

    def _read_channels(self) -> Channels | None:
        sampling = self._sampling
        values = self._campaign.values
        if sampling.channels is None:
            return None
        stated = {name: values[name] for name in SIZES if values[name] != getattr(Scenario, name)}
        channels = read_channels(
            Path(sampling.channels),
            axes=sampling.channel_axes,
            names=sampling.channel_names,
            antennas=None if "antennas" in self._campaign.defaulted else values["antennas"],
            helpers=stated.get("helpers"),
            helper_antennas=stated.get("helper_antennas"),
        )
        for name, size in stated.items():
            if size != getattr(channels, name):
                raise HjdistError(
                    f"'{name}' is {size}, but {sampling.channels} has {getattr(channels, name)}. Leave it out."
                )
        for link in UNCERTAIN_LINKS:
            shared = "error_eve" if link.endswith("eve") else "error_legitimate"
            swept = [name for name in (f"error_{link}", shared) if name in self._campaign.sweep]
            if swept and getattr(channels, f"eps_{link}") is not None:
                raise HjdistError(
                    f"'{swept[0]}' is swept, but {sampling.channels} fixes that radius as eps_{link}. "
                    "Remove that array from the file, or the setting from the sweep."
                )
        return channels

    def _contender(self, entry: str) -> _Contender:
        under_errors = judged_under_errors(self._campaign, entry)
        numbering = numbering_of(self._campaign, entry)
        label = scheme_label(entry)
        csi = "imperfect" if under_errors else "perfect"
        convention = " hermitian" if self._sampling.own_convention == "hermitian" else ""
        if scheme := SCHEMES.get(entry):
            version = self._built_in_version(scheme)
            return _Contender(entry, version, under_errors, numbering, problem_of(scheme, self._options))
        if is_design_file(entry):
            designs = self._read_designs(entry, numbering)
            version = f"{self._model_version(under_errors)} {_digest(designs)}{convention} {csi}"
            return _Contender(entry, version, under_errors, numbering, label, designs=designs)
        own = self._own[entry]
        if own.label in SCHEMES:
            raise HjdistError(f"your function {own.label} has the name of a built-in scheme. Rename it.")
        version = f"{self._model_version(under_errors)} {own.digest}{convention} {csi}"
        return _Contender(entry, version, under_errors, numbering, label, own=own)

    def _built_in_version(self, scheme: Scheme) -> str:
        return f"{self._model_version(scheme.robust)}.{version_of(scheme, self._options, self._corner_scenarios)}"

    def _model_version(self, under_errors: bool) -> str:
        """MODEL_VERSION, with a mark for each correction since that acts on such trials of this campaign."""
        marks = "+dip" if any(harvester_of(each).dips for each in self._corner_scenarios) else ""
        if under_errors and self._channels is not None:
            first = self._channels[:1]
            radii = (add(first, Scenario()).arrays().values() for add in (with_errors, with_model_errors))
            marks += "" if all(map(np.array_equal, *radii)) else "+radii"
        return f"{MODEL_VERSION}{marks}"

    def _read_designs(self, entry: str, numbering: Numbering) -> tuple[Array, Array]:
        campaign = self._campaign
        label = scheme_label(entry)
        if (
            any(len(values) > 1 for name, values in campaign.sweep.items() if not self._is_parameter(name))
            or campaign.target
        ):
            raise HjdistError(
                f"{label} holds designs for fixed draws at one point, so it cannot join a sweep or "
                "a target for the draws. Fix the swept settings with --set, or write the scheme as a Python function."
            )
        if numbering.protocol == "fixed-actual":
            raise HjdistError(
                f"{label} holds one design for each draw, not for each error sample. "
                "Set 'error_protocol' to fixed-estimate."
            )
        scenario = self._scenario_at(campaign.points()[0])
        channels = self._channels or self._draw(campaign.points()[0], scenario, campaign.draws)
        designs = read_designs(Path(entry), channels)
        first = without_errors(channels[:HINT_DRAWS])
        convention = self._sampling.own_convention
        designed = score_matrices(designs[0][:HINT_DRAWS], designs[1][:HINT_DRAWS], first, scenario, convention)
        is_chosen = "own_convention" not in campaign.defaulted
        with located(label):
            if hint := check_convention(designed, first, scenario, convention, is_chosen=is_chosen):
                self.warnings.append(f"{label}: {hint}")
        made_with = design_settings(Path(entry))
        for name, each in settings_of(Scenario).items():
            if each.role == Role.CONDITIONS and made_with.get(name, used := getattr(scenario, name)) != used:
                fact = f"{label} was made with '{name}' at {made_with[name]}, but is scored at {used}."
                if name in campaign.defaulted:
                    raise HjdistError(f"{fact} Set '{name}' in the campaign to the value that you mean.")
                self.warnings.append(f"{fact} Give the campaign that value, unless you mean them to differ.")
        return designs


def _takes_generators(code: UserFunction) -> bool:
    with code.loaded() as function:
        return takes_generators(function)


def _fitted(campaign: Campaign, channels: Channels) -> dict[str, Any]:
    """The channels' sizes, and the scenario that their file carries wherever the campaign is silent."""
    unset = campaign.defaulted.intersection(settings_of(Scenario))
    carried = {name: value for name, value in channels.settings.items() if name in unset}
    return carried | sizes_of(channels)


def _copy(file: str, folder: Path, inside: Path) -> str:
    return keep_copy(Path(file), folder / inside).relative_to(folder).as_posix()


def _digest(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]
