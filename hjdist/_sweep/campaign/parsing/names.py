"""The spellings of a setting's name."""

import re
import unicodedata
from collections.abc import Collection

from hjdist._base.errors import HjdistError, suggestion
from hjdist._sweep.campaign.campaign import SETTINGS
from hjdist._sweep.campaign.parsing.entry import shortened

SYMBOLS = {
    "antennas": ("N", "Nt"),
    "helpers": ("K",),
    "eta": ("η",),
    "noise_dbm": ("σ²", "sigma2", "N0"),
    "noise_relay_dbm": ("σr²", "sigma_r2"),
    "noise_bob_dbm": ("σb²", "sigma_b2"),
    "noise_eve_dbm": ("σe²", "sigma_e2"),
    "reference_gain_db": ("A0",),
    "reference_distance_m": ("d0",),
    "rician_factor": ("K_R",),
    "helper_radius_m": ("ρk", "rho_k"),
    "schemes": ("scheme",),
}
# These could stand for more than one setting.
UNCLEAR_SYMBOLS = ("α", "α²", "alpha", "alpha2", "error")


def folded(name: str) -> str:
    """The name without its letter case, separators and TeX marks, so that `N_t` is `nt`."""
    return re.sub(r"[\s_\-‐-―−^{}$\\]", "", unicodedata.normalize("NFKC", name).casefold())


def _spellings() -> dict[str, str]:
    without_unit = {name.removesuffix(f"_{setting.unit.lower()}"): name for name, setting in SETTINGS.items()}
    symbols = {symbol: name for name, group in SYMBOLS.items() for symbol in group}
    spellings = without_unit | symbols | {name: name for name in SETTINGS}
    return {folded(spelling): name for spelling, name in spellings.items()}


SPELLINGS = _spellings()


def setting_name(key: str, likely: Collection[str] = SETTINGS) -> str:
    """The canonical name. For an unknown key, the error suggests one of `likely`."""
    spelling = folded(key)
    if spelling in SPELLINGS:
        return SPELLINGS[spelling]
    if spelling in map(folded, UNCLEAR_SYMBOLS):
        hint = "Did you mean 'error_eve', 'error_legitimate' or 'path_loss_exponent'?"
    elif spelling.isdigit():
        hint = "Write a decimal with a point, and a list in brackets."
    else:
        hint = suggestion(shortened(key), likely, "`hjdist init` writes a file that lists every setting.")
    raise HjdistError(f"unknown setting {shortened(key)!r}. {hint}")
