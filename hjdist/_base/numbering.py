"""How a scheme's trials are numbered. The unit of work is one design."""

from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._sweep.campaign.campaign import Campaign


class Layout(NamedTuple):
    """A draw has `designs` designs, each judged on `samples` actual channels. At most one of the two exceeds 1."""

    designs: int = 1
    samples: int = 1
    protocol: str = ""  # empty where no error is sampled

    @property
    def trials_per_draw(self) -> int:
        return self.designs * self.samples

    def unit_of(self, draws: Array, error_samples: Array) -> Array:
        return draws * self.designs + (error_samples if self.designs > 1 else 0)

    def trials_of(self, units: Array) -> tuple[Array, Array]:
        """The draw and the error sample of each trial of these designs."""
        if self.samples == 1:
            return np.divmod(units, self.designs)
        return np.repeat(units, self.samples), np.tile(np.arange(self.samples), len(units))


def layout_of(campaign: Campaign, under_errors: bool) -> Layout:
    if not under_errors or campaign.error_samples == 0:
        return Layout()
    if campaign.error_protocol == "fixed-actual":
        return Layout(designs=campaign.error_samples, protocol="fixed-actual")
    return Layout(samples=campaign.error_samples, protocol="fixed-estimate")
