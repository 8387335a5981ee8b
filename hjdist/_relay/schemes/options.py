"""The settings that choose a method, a solver and a search."""

from dataclasses import dataclass
from typing import Any

from hjdist._campaign.settings import Kind, Role, check_settings, setting
from hjdist._util.errors import HjdistError


def _option(default: Any, doc: str, kind: Kind = "number", **details: Any) -> Any:
    return setting(default, doc, Role.SOLVING, kind, **details)


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = _option(
        "auto",
        "the form of the problem: closed form, the exact 2×2 SDP, or the SDP at its printed size",
        "choice",
        choices=("auto", "closed-form", "reduced", "full"),
    )
    solver: str = _option("auto", "the SDP solver", "choice", choices=("auto", "mosek", "clarabel", "scs", "builtin"))
    search: str = _option(
        "auto",
        "grid spreads each draw's SDPs over the workers; adaptive solves them in turn on one",
        "choice",
        choices=("auto", "grid", "adaptive"),
    )
    grid: str = _option(
        "log",
        "a logarithmic grid that is refined, or the paper's fixed linear one",
        "choice",
        choices=("log", "linear"),
    )
    grid_min: float = _option(1e-4, "the first γ̄e of the logarithmic grid", low=1e-12, high=1e12)
    grid_max: float = _option(100.0, "the last γ̄e of either grid", low=1e-12, high=1e12)
    grid_points: int = _option(7, "how many caps the logarithmic grid starts with", "integer", low=1, high=10_000)
    grid_step: float = _option(1.0, "the step of the linear grid, which starts at 0", low=1e-12, high=1e12)
    grid_tolerance: float = _option(
        1e-4, "refine the logarithmic grid until it can miss no more rate than this", unit="bit/s/Hz", low=1e-7, high=1
    )
    gamma_e_max: float | None = _option(
        None,
        "if set, the highest γ̄e that the paper's robust schemes try; the other schemes have no such limit",
        low=1e-6,
        high=1e15,
        former_defaults=(403.0,),
    )
    outage_target: float = setting(
        0.05,
        "the outage probability that robust-outage designs for",
        Role.PARAMETER,
        unit="ratio",
        low=1e-3,
        high=0.5,
        label="Outage target",
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if self.grid == "log" and self.grid_min > self.grid_max:
            raise HjdistError(f"'grid_min' ({self.grid_min:g}) must not exceed 'grid_max' ({self.grid_max:g}).")
        if self.grid == "linear" and self.grid_max / self.grid_step > 100_000:
            raise HjdistError("'grid_step' gives over 100,000 SDPs for each draw. Raise it, or lower 'grid_max'.")
        if self.grid == "linear" and self.search == "adaptive":
            raise HjdistError("'grid: linear' needs 'search: grid'. Remove one of the two settings.")
        if self.method == "closed-form" and self.on_grid:
            raise HjdistError(
                "'method: closed-form' solves no SDPs, so it cannot use 'search: grid'. Use 'method: reduced'."
            )

    @property
    def on_grid(self) -> bool:
        return self.search == "grid" or self.grid == "linear"
