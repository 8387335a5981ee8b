"""What must hold between a campaign's settings."""

import math

from hjdist._base.errors import HjdistError
from hjdist._radio.schemes.catalogue import SCHEMES, check_scheme
from hjdist._sweep.campaign.campaign import Campaign, shapes_draws
from hjdist._sweep.campaign.parsing.limits import MAX_POINTS


def check_campaign(campaign: Campaign) -> None:
    _check_sweep(campaign)
    _check_schemes(campaign)
    if campaign.target_interval is not None and campaign.max_draws < campaign.draws:
        raise HjdistError(
            f"'target_interval' needs 'max_draws' ({campaign.max_draws}) to be at least 'draws' ({campaign.draws})."
        )


def _check_sweep(campaign: Campaign) -> None:
    points = math.prod(map(len, campaign.sweep.values()))
    if points > MAX_POINTS:
        names = " × ".join(f"'{name}'" for name in campaign.sweep)
        raise HjdistError(f"the sweep {names} has {points:,} points, over the limit of {MAX_POINTS:,}. Use fewer.")
    if campaign.channels is None:
        return
    for name in campaign.sweep:
        if shapes_draws(name):
            raise HjdistError(
                f"sweeping '{name}' does nothing when 'channels' come from a file. "
                f"Take it out of the sweep, or fix it with --set {name}=VALUE."
            )


def _check_schemes(campaign: Campaign) -> None:
    counts = campaign.sweep.get("antennas", [campaign.scenario.antennas])
    for scheme in (SCHEMES[name] for name in campaign.schemes if name in SCHEMES):
        # A channel file brings its own antenna count, which is checked once it is read.
        for antennas in counts if campaign.channels is None else [scheme.min_antennas]:
            check_scheme(scheme, antennas, campaign.options)
