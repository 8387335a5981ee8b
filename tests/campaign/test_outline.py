"""The line that counts each solver's trials."""

import pytest

from hjdist._campaign.outline import solver_text


@pytest.mark.parametrize(
    ("counts", "asked", "text"),
    [
        ({"closed-form": 9, "": 2}, "auto", ""),
        ({"closed-form": 1999, "clarabel": 1}, "auto", "clarabel 1, closed-form 1,999"),
        ({"mosek": 40, "closed-form": 5, "": 3}, "mosek", "closed-form 5, mosek 40"),
        ({"mosek": 23, "clarabel": 16, "scs": 1}, "mosek", "clarabel 16, mosek 23, scs 1 (17 fell back from mosek)"),
    ],
)
def test_every_solver_is_counted(counts, asked, text):
    assert solver_text(counts, asked) == text
