"""The schemes: their names, what each needs, and which SDP each solves."""

from dataclasses import dataclass

from hjdist._base.errors import HjdistError
from hjdist._base.style import DASH_DOT, DASH_DOT_DOT, DASHED, DOTTED, LONG_DASH, SOLID, Style
from hjdist._radio.schemes.options import Options


@dataclass(frozen=True)
class Scheme:
    name: str
    paper_name: str  # empty where the paper does not have it
    problem: str  # schemes with the same problem share its solves
    style: Style  # colours are from the palettes of Okabe and Ito and of Paul Tol
    aliases: tuple[str, ...] = ()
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
        Scheme("optimal", "Optimal", "optimal", Style("#000000", "o", 5.0, SOLID), ("Algorithm I", "Algorithm 1")),
        Scheme(
            "structured",
            "Suboptimal 1",
            "structured",
            Style("#E69F00", "+", 5.0, DASHED),
            ("Suboptimal I",),
            min_antennas=2,
        ),
        Scheme(
            "zero-forcing",
            "Suboptimal 2",
            "zero-forcing",
            Style("#0072B2", "x", 4.2, DOTTED),
            ("Suboptimal II", "ZF"),
            min_antennas=2,
        ),
        Scheme(
            "isotropic",
            "Suboptimal 3",
            "isotropic",
            Style("#009E73", "^", 4.2, DASH_DOT),
            ("Suboptimal III",),
            min_antennas=2,
        ),
        Scheme("no-jamming", "", "no-jamming", Style("#D55E00", "s", 4.0, LONG_DASH)),
        Scheme(
            "robust",
            "Robust with HJ",
            "robust-sdr",
            Style("#CC6677", "v", 4.2, DASHED),
            ("Algorithm II", "Algorithm 2"),
            robust=True,
            tight=False,
        ),
        Scheme(
            "robust-sdr",
            "Robust SDR with HJ",
            "robust-sdr",
            Style("#56B4E9", "h", 5.6, DASH_DOT),
            ("Robust upper SDR with HJ",),
            robust=True,
        ),
        Scheme("robust-eqv", "Robust-eqv with HJ", "robust-eqv", Style("#117733", "1", 5.0, DOTTED), robust=True),
        Scheme(
            "robust-no-jamming",
            "Robust w/o HJ",
            "robust-no-jamming",
            Style("#882255", "p", 4.4, LONG_DASH),
            ("Robust without HJ",),
            robust=True,
        ),
        Scheme(
            "non-robust",
            "Non-robust with HJ",
            "optimal",
            Style("#999933", "<", 4.2, DASH_DOT_DOT),
            robust=True,
            tight=False,
        ),
        Scheme("robust-exact", "", "robust-exact", Style("#332288", "D", 4.2, SOLID), robust=True),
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
