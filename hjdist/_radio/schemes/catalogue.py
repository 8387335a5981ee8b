"""The schemes: their names, what each needs, and which SDP each solves."""

from dataclasses import dataclass

from hjdist._base.errors import HjdistError
from hjdist._radio.schemes.options import Options


@dataclass(frozen=True)
class Scheme:
    name: str
    paper_name: str  # empty where the paper does not have it
    problem: str  # schemes with the same problem share its solves
    robust: bool = False  # judged under the channel errors
    min_antennas: int = 1
    tight: bool = True  # its design must reach its bound
    version: int = 1  # raise it when the scheme's results change, so that stored runs are not mixed with new ones

    @property
    def perfect_csi(self) -> bool:
        """Whether the design takes the estimate for the truth."""
        return not self.problem.startswith("robust")


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("optimal", "Optimal", "optimal"),
        Scheme("structured", "Suboptimal 1", "structured", min_antennas=2),
        Scheme("zero-forcing", "Suboptimal 2", "zero-forcing", min_antennas=2),
        Scheme("isotropic", "Suboptimal 3", "isotropic", min_antennas=2),
        Scheme("no-jamming", "", "no-jamming"),
        Scheme("robust", "Robust with HJ", "robust-sdr", robust=True, tight=False),
        Scheme("robust-sdr", "Robust SDR with HJ", "robust-sdr", robust=True),
        Scheme("robust-eqv", "Robust-eqv with HJ", "robust-eqv", robust=True),
        Scheme("robust-no-jamming", "Robust w/o HJ", "robust-no-jamming", robust=True),
        Scheme("non-robust", "Non-robust with HJ", "optimal", robust=True, tight=False),
        Scheme("robust-exact", "", "robust-exact", robust=True),
    )
}


def method_of(scheme: Scheme, options: Options) -> str:
    """The method that `auto` stands for."""
    if options.method != "auto":
        return options.method
    names_an_sdp = options.on_grid or options.solver != "auto"
    return "closed-form" if scheme.perfect_csi and not names_an_sdp else "reduced"


def problem_of(scheme: Scheme, options: Options) -> str:
    """Suboptimal 1 differs from the optimum only in its printed form: both reduce to the same 2×2 problem."""
    return "optimal" if scheme.problem == "structured" and options.method != "full" else scheme.problem


def check_scheme(scheme: Scheme, antennas: int, options: Options) -> None:
    # A matrix unknown of order over 64 would only exhaust the machine's memory. For most schemes that order is N².
    most = 64 if scheme.problem in ("structured", "robust-exact") else 8
    if options.method == "full" and antennas > most:
        raise HjdistError(
            f"'method: full' takes at most {most} antennas for '{scheme.name}', but 'antennas' is {antennas}. "
            "'method: reduced' gives the same values at any size."
        )
    if antennas < scheme.min_antennas:
        raise HjdistError(
            f"the scheme '{scheme.name}' needs at least {scheme.min_antennas} antennas, but 'antennas' is {antennas}. "
            "Add antennas, or leave the scheme out."
        )
    if options.method == "closed-form" and not scheme.perfect_csi:
        raise HjdistError(f"the scheme '{scheme.name}' has no closed form. Set 'method' to auto, reduced or full.")
    if options.solver == "builtin" and scheme.perfect_csi:
        raise HjdistError(f"'solver: builtin' solves only the robust SDPs, not '{scheme.name}'. Use 'solver: auto'.")
