"""A campaign with its files read and checked: all that can be wrong is found here, before Ray starts."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hjdist._base.experiment import Sampler
from hjdist._sweep.campaign.campaign import Campaign


@dataclass(frozen=True, eq=False)
class Inputs:
    campaign: Campaign
    sampler: Sampler
    versions: Mapping[str, str]  # by label, as its trials are stored

    def with_draws(self, draws: int) -> "Inputs":
        return dataclasses.replace(self, campaign=self.campaign.changed({"draws": draws}))

    def gathered(self, folder: Path) -> Campaign:
        """Copy the campaign's files into `folder`/inputs, and return it with paths that are relative to `folder`."""
        return self.campaign.changed(self.sampler.gather(folder))


def read_inputs(campaign: Campaign, *, solves_here: bool = True) -> Inputs:
    sampler = campaign.experiment.sampler(campaign, solves_here=solves_here)
    changes = dict(sampler.fitted)
    if sampler.data_draws:
        changes |= {name: min(getattr(campaign, name), sampler.data_draws) for name in ("draws", "max_draws")}
    return Inputs(campaign.changed(changes), sampler, sampler.versions)
