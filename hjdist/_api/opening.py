"""Opening campaigns and runs, each with the Experiment that it names."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._campaign.campaign import Campaign, check_target
from hjdist._campaign.experiment import Experiment
from hjdist._campaign.load import read_campaign, read_paper, read_settings
from hjdist._campaign.paper import Paper
from hjdist._campaign.parsing.entry import Overrides
from hjdist._campaign.settings import SettingTable
from hjdist._relay.experiment.experiment import HarvestAndJam
from hjdist._report.choices import check_plots
from hjdist._util.errors import HjdistError, suggestion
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


def load_paper(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Paper:
    paper = read_paper(source, overrides, find_experiment)
    labels = [label for campaign in paper.figures.values() for label in campaign.outlines]
    figures = {name: _checked(campaign, labels) for name, campaign in paper.figures.items()}
    check_plots(figures.values(), must_use_all=not _is_stored(source))
    return dataclasses.replace(paper, figures=figures)


def load_campaign(source: str | Path | Mapping[str, Any], overrides: Overrides = ()) -> Campaign:
    campaign = read_campaign(source, overrides, find_experiment)
    check_plots([campaign], must_use_all=not _is_stored(source))
    return _checked(campaign, list(campaign.outlines))


def _is_stored(source: object) -> bool:
    """Whether it is a run's own campaign, whose `plot` may be that of a paper with further figures."""
    if not isinstance(source, str | Path):
        return False
    with suppress(OSError, ValueError):
        return Path(source).is_dir() or Path(source).read_text("utf-8").startswith("format_version:")
    return False


def _checked(campaign: Campaign, labels: Sequence[str]) -> Campaign:
    """The campaign with only its own schemes' formulas. `labels` has the schemes of all the paper's figures."""
    _check_swept_names(campaign)
    check_target(campaign)
    formulas = campaign.formulas or {}
    if unknown := next((label for label in formulas if label not in labels), None):
        hint = suggestion(unknown, labels, "Add it to 'schemes', or take the formula out.")
        raise HjdistError(f"'formulas' has one for '{unknown}', which is not among the schemes. {hint}")
    own = {label: entry for label, entry in formulas.items() if label in campaign.outlines}
    return dataclasses.replace(campaign, formulas=own or None)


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


def open_figures(folder: str | Path) -> "dict[str, Results]":
    """The results of each of a paper's figures, by name. A plain run is its own sole figure."""
    from hjdist._store.folder import figure_folders  # imports PyArrow

    return {name: open_results(each) for name, each in figure_folders(local_folder(folder)).items()}
