"""Opening campaigns and runs, each with the Experiment that it names."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._campaign.campaign import Campaign, check_target
from hjdist._campaign.experiment import Experiment
from hjdist._campaign.load import read_campaign, read_settings
from hjdist._campaign.parsing.entry import Overrides
from hjdist._campaign.settings import SettingTable
from hjdist._relay.experiment.experiment import HarvestAndJam
from hjdist._report.choices import check_plot
from hjdist._util.errors import HjdistError
from hjdist._util.files import local_folder

if TYPE_CHECKING:
    from hjdist._results.run import Results

_BUILT_IN = HarvestAndJam()  # kept, so that each `hjdist.solve` finds its table of settings ready


def find_experiment(model: str | None, declaration: Any = None) -> Experiment:
    if model is None and not declaration:
        return HarvestAndJam()
    if model is None:
        from hjdist._store.migrations import without_ignored_parameters  # imports PyArrow

        return HarvestAndJam(without_ignored_parameters(declaration, SettingTable(_BUILT_IN.settings).spellings))
    from hjdist._usercode.own_model import OwnModel

    if declaration is not None:
        return OwnModel(model, declaration)
    return OwnModel.from_file(model, SettingTable(_BUILT_IN.settings).spellings)


def load_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Campaign:
    campaign = read_campaign(source, overrides, find_experiment)
    _check_swept_names(campaign)
    check_plot(campaign)
    check_target(campaign)
    return campaign


def _check_swept_names(campaign: Campaign) -> None:
    """Refuse to sweep a user's parameter that is named like a column of the results."""
    for name in campaign.sweep:
        if campaign.table[name].is_users:
            from hjdist._results.aggregate import TAKEN_NAMES  # imports PyArrow

            if name in TAKEN_NAMES:
                raise HjdistError(f"'{name}' names a column of the results, so it cannot be swept. Rename it.")


def load_settings(overrides: Overrides, allowed: Collection[str], declaration: Any = None) -> dict[str, Any]:
    """Read settings of harvest-and-jam, outside a campaign."""
    return read_settings(overrides, HarvestAndJam(declaration) if declaration else _BUILT_IN, allowed)


def open_results(folder: str | Path) -> "Results":
    from hjdist._results.run import Results  # imports PyArrow

    return Results(local_folder(folder), find_experiment)
