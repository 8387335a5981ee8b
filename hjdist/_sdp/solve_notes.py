"""What a trial's `detail` says of the CVXPY problems that the user's code solved for it."""

import re
from collections.abc import Iterable, Mapping

from hjdist._util.errors import counted

INACCURATE = "inaccurate solve"
FALLBACK = "cvxpy"  # the route on which CVXPY read the problem
_ROUTE = "solve_sdp by "


def solve_note(routes: Iterable[str], inaccurate: Iterable[str]) -> str:
    """`inaccurate` has words for each solve that was, such as "problem.solve() ended as optimal_inaccurate"."""
    notes = [_ROUTE + route for route in sorted(set(routes))]
    notes += [f"{INACCURATE}: {each}" for each in sorted(set(inaccurate))]
    return "; ".join(notes) + "." * bool(notes)


def noted_in(detail: str) -> set[str]:
    """The names under which a trial is counted among the `solvers` of a summary."""
    return set(re.findall(rf"{_ROUTE}\w+|{INACCURATE}(?=: )", detail))


def is_noted(name: str) -> bool:
    return name == INACCURATE or name.startswith(_ROUTE)


def solve_lines(counts: Mapping[str, int]) -> tuple[str, str]:
    """A sentence on the routes, and a warning of inaccurate solves. Each may be empty."""
    routes = [f"{name.removeprefix(_ROUTE)} {counts[name]:,}" for name in sorted(counts) if name.startswith(_ROUTE)]
    warning = (
        f"{counted(counts.get(INACCURATE, 0), 'trial')} had a solve that ended as inaccurate, which their `detail` "
        "records. They count in the results. hjdist.solve_sdp(problem), in place of problem.solve(), scales a problem "
        "and checks its answer."
    )
    return f"Trials by route of solve_sdp: {', '.join(routes)}." * bool(routes), warning * (INACCURATE in counts)
