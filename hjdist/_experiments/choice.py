"""Opening campaigns and runs, each with the Experiment that it names."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._base.experiment import Experiment
from hjdist._base.files import local_folder
from hjdist._experiments.harvest_and_jam.experiment import HarvestAndJam
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.events import check_target
from hjdist._sweep.campaign.load import read_campaign, read_settings
from hjdist._sweep.campaign.parsing.entry import Overrides
from hjdist._sweep.report.choices import check_plot

if TYPE_CHECKING:
    from hjdist._sweep.results.run import Results

_BUILT_IN = HarvestAndJam()  # kept, so that each `hjdist.solve` finds its table of settings ready


def find_experiment(model: str | None, declaration: Any = None) -> Experiment:
    if model is None:
        return HarvestAndJam(declaration)
    from hjdist._experiments.own_model.experiment import OwnModel

    return OwnModel.from_file(model) if declaration is None else OwnModel(model, declaration)


def load_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Campaign:
    campaign = read_campaign(source, overrides, find_experiment)
    check_plot(campaign)
    check_target(campaign)
    return campaign


def load_settings(overrides: Overrides, allowed: Collection[str], declaration: Any = None) -> dict[str, Any]:
    """Settings of harvest-and-jam, outside a campaign."""
    return read_settings(overrides, HarvestAndJam(declaration) if declaration else _BUILT_IN, allowed)


def open_results(folder: str | Path) -> "Results":
    from hjdist._sweep.results.run import Results  # imports PyArrow

    return Results(local_folder(folder), find_experiment)
