"""A printed interval holds the computed one, and a difference of rounding is none."""

import re

import pytest
from support import hjdist_command, model_run, opened

import hjdist
from hjdist._report.page import Part, report_page
from hjdist._report.text import DOWN, UP, interval_ends, rounded
from hjdist._report.view import View


def test_rounding_goes_outwards():
    assert [rounded(0.0401, ".2f", UP), rounded(0.1 + 0.2, ".2f", UP), rounded(-1.001e-5, "+#.3g", DOWN)] == [
        "0.05",
        "0.30",
        "-1.01e-05",
    ]
    assert interval_ends(2.87, 9.81) == ("2.8", "9.9")
    assert interval_ends(1234.5, 5678.5) == ("1234", "5679")
    assert interval_ends(0.9967, 1.0) == ("0.996", "1")


@pytest.mark.slow
@pytest.mark.parametrize(("value", "is_skewed"), [("rng.uniform(5, 9)", False), ("rng.lognormal(0, 1.5)", True)])
def test_every_table_gives_both_ends_where_the_sides_differ(value, is_skewed, tmp_path):
    run = model_run(tmp_path, f"def trial(scheme, rng):\n    return {{'x': {value}}}", draws=60)
    (row,) = run.curves.to_pylist()
    terminal = hjdist_command("report", run.folder).stdout
    hjdist_command("export", run.folder, "--out", tmp_path / "t.tex")
    for text in (terminal, (tmp_path / "t.tex").read_text()):
        first = re.search(r"(?:±|\\pm )([\d.]+)|\[([\d.]+), ([\d.]+)\]", text)
        if is_skewed:
            assert row["low"] - 0.1 < float(first[2]) <= row["low"] < row["high"] <= float(first[3]) < row["high"] + 0.1
        else:
            assert 0 <= float(first[1]) - (row["high"] - row["mean"]) < 0.01
    low, high = map(
        float, re.search(r"<small>([\d.]+) to ([\d.]+)", report_page([Part("", View(opened(run)))], "run")).groups()
    )
    assert low <= row["low"] and row["high"] <= high


@pytest.mark.parametrize(("size", "gap", "is_real"), [(1, 1e-13, False), (1e9, 1e-5, False), (1e-12, 1e-13, True)])
def test_a_difference_counts_only_over_the_rounding_of_its_values(size, gap, is_real, tmp_path):
    value = f"{size} * rng.random() + (scheme == 'b') * {gap} * rng.random()"
    model = f"def trial(scheme, rng):\n    return {{'x': {value}}}"
    (row,) = hjdist.compare(model_run(tmp_path, model, schemes=["a", "b"], draws=50)).to_pylist()
    assert (row["supported"], row["difference"] > 0, row["all_equal"]) == (is_real, is_real, not is_real)
