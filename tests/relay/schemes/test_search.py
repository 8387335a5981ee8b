"""The search over the cap, on functions whose peak is known."""

import math

import pytest

from hjdist._relay.schemes.search import Cell, Search, failed_cell


def run(function, search, fails=lambda cap: False, ceiling=1e4):
    while caps := search.next_caps():
        for cap in caps:
            slope = (function(cap * (1 + 1e-7)) - function(cap)) / 1e-7
            cell = Cell(cap, function(cap), slope, ceiling, "test")
            search.cells.append(failed_cell(cap, "test", "unsolved", "no luck") if fails(cap) else cell)
    return search.outcome()


def smooth(cap):
    return min(100 * (1 + 0.2 * math.sqrt(cap)), 200)


@pytest.mark.parametrize(
    ("function", "peak"),
    [
        (smooth, (math.sqrt(101**2 + 400) - 101) ** 2 / 400),
        (lambda cap: min(1e6 * cap, 50), 5e-5),
        (lambda cap: min(3 * cap, 600), 200),
        (lambda cap: min(0.5 * cap + 0.004 * cap**2, 335), (math.sqrt(0.25 + 5.36) - 0.5) / 0.008),
    ],
    ids=["smooth", "corner near zero", "corner after a plateau", "second peak after a dip"],
)
def test_the_peak_is_found_within_the_tolerance(function, peak):
    outcome = run(function, Search([2.0], 1e-6))
    assert outcome.best.objective >= math.log((1 + function(peak)) / (1 + peak)) - 1.4e-6
    assert outcome.solves <= 20


@pytest.mark.parametrize("scale", [1e-3, 1e-6, 1e-12])
def test_a_small_peak_is_found_to_a_share_of_itself(scale):
    outcome = run(lambda cap: min(3 * cap, scale), Search([2.0], 1e-5), ceiling=2 * scale)
    assert outcome.best.objective == pytest.approx(math.log1p(scale) - math.log1p(scale / 3), rel=1e-3, abs=0)
    assert outcome.solves <= 20


def test_a_rate_of_zero_is_not_taken_from_a_tangent():
    # Above the peak H is a line through 0, which promises nothing.
    outcome = run(lambda cap: max(0.5 * cap, min(3 * cap, 3e-4)), Search([2.0], 1e-6))
    assert outcome.best.objective == pytest.approx(2e-4, rel=2e-3)


def test_no_positive_rate_gives_the_cap_zero():
    assert run(lambda cap: min(0.5 * cap, 9), Search([2.0], 1e-6)).best[:2] == (0, 0)


def test_no_cap_exceeds_the_limit():
    assert run(lambda cap: 3 * cap, Search([2.0], 1e-6, limit=50)).best.gamma_e == 50


def test_one_failed_cell_is_counted_and_stepped_around():
    outcome = run(smooth, Search([2.0], 1e-6), fails=lambda cap: cap == 2.0)
    assert outcome.failed_solves == 1
    assert outcome.best.objective == pytest.approx(run(smooth, Search([2.0], 1e-6)).best.objective, abs=2e-6)


@pytest.mark.parametrize("search", [Search([2.0], 1e-6), Search([0.01, 1.0], None)], ids=["refined", "fixed grid"])
def test_failures_where_the_peak_may_lie_fail_the_search(search):
    best = run(smooth, search, fails=lambda cap: cap < 0.1).best
    assert (best.status, best.detail) == ("unsolved", "no luck")
