"""A user's own system model as an Experiment: its settings, and the code that its trials depend on."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.experiment import Experiment, Point, Sampler
from hjdist._base.outline import Outline
from hjdist._base.parameters import declared_parameters, parameter_settings
from hjdist._base.settings import Role, folded
from hjdist._base.user_code import UserFunction, data_copies, share_data, stored_function
from hjdist._experiments.harvest_and_jam.settings import SETTINGS as RADIO_SETTINGS
from hjdist._experiments.own_model.trials import Trials, model_outline, takes_batches
from hjdist._sweep.campaign.campaign import RESERVED_SETTINGS, RUN_SETTINGS, Campaign
from hjdist._sweep.campaign.parsing.names import SettingTable
from hjdist._sweep.results.aggregate import TAKEN_NAMES

_COPIES = Path("inputs", "model")


class OwnModel(Experiment):
    def __init__(self, name: str, parameters: Mapping[str, Any], code: UserFunction | None = None) -> None:
        """Without its `code`, it can only open stored results."""
        self.name = name
        self._parameters = parameters
        self._code = code
        self.settings = parameter_settings(parameters, name, Role.CONDITIONS)

    @classmethod
    def from_file(cls, entry: str) -> "OwnModel":
        code = stored_function(entry)
        with code.loaded() as trial:
            parameters = declared_parameters(trial, code.label, ("scheme", "rng"))
        for name in parameters:
            if SettingTable(RESERVED_SETTINGS).knows(name) or folded(name) in ("sweep", "formatversion"):
                raise HjdistError(f"the parameter '{name}' of {code.label} is a setting of every campaign. Rename it.")
        return cls(code.label, parameters, code)

    def declaration(self) -> Mapping[str, Any]:
        return self._parameters

    def hint(self, key: str) -> str:
        own = f"{self.name} takes {', '.join(self.settings) or 'no settings of its own'}."
        if SettingTable(RADIO_SETTINGS).knows(key):
            return f"It belongs to harvest-and-jam, which 'model' replaces. {own}"
        return suggestion(key, [*self.settings, *RUN_SETTINGS, "sweep"], own)

    def check(self, campaign: Campaign) -> None:
        if name := next((name for name in campaign.sweep if name in TAKEN_NAMES), None):
            raise HjdistError(
                f"'{name}' names a column of the results, so it cannot be swept. Rename it in {self.name}."
            )

    def outline(self, campaign: Campaign, filled: Mapping[str, Sequence[str]]) -> Outline | None:
        return model_outline(campaign, filled)

    def sampler(self, campaign: Campaign, *, solves_here: bool) -> Sampler:
        assert self._code is not None
        # The function keeps its own defaults, such as a list where we would pass a tuple.
        fixed = {name: value for name, value in campaign.values.items() if value != self.settings[name].default}
        share_data(campaign.data_files, [self._code])
        trials = Trials(self._code, "", campaign.seed, fixed, {}, takes_batches(self._code))
        if trials.is_batched and solves_here:
            trials.check_batches(campaign)
        return _Sampler(trials, campaign)


class _Sampler(Sampler):
    def __init__(self, trials: Trials, campaign: Campaign) -> None:
        """`trials` lacks only its scheme and point."""
        self._trials = trials
        self.code = trials.code
        self.versions = dict.fromkeys(campaign.schemes, self.code.digest)

    def work(self, point: Point, labels: tuple[str, ...]) -> Trials:
        return dataclasses.replace(self._trials, scheme=labels[0], point=point)

    def gather(self, folder: Path) -> dict[str, Any]:
        return {"model": self.code.copy_into(folder, _COPIES), "data_files": data_copies([self.code], _COPIES)}

    def functions(self, label: str) -> list[UserFunction]:
        return [self.code]

    def renewed(self, label: str, stored_version: str, folder: Path) -> str:
        return self.code.digest if self.code.stands_for(stored_version, folder / _COPIES) else stored_version

    def change(self, label: str, stored_version: str) -> str:
        return f"{self.code.label} has changed"
