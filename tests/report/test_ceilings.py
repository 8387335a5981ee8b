"""What a report says of the proven ceilings."""

import html
import io
import re
import shutil

import numpy as np
import pytest
from rich.console import Console
from scipy import stats
from support import ROOT, local_run, opened

import hjdist
from hjdist._relay.experiment import tasks
from hjdist._report.diagnostics import against_ceilings, certificate_lines
from hjdist._report.page import Part, report_page
from hjdist._report.terminal import print_results
from hjdist._report.view import View

MATCHED = f"{ROOT}/examples/matched.py:matched"


def page_of(run):
    return html.unescape(report_page([Part("", View(opened(run)))], "run"))


def test_an_own_scheme_is_set_against_the_ceiling_of_the_optimum_that_is_judged_like_it(tmp_path):
    page = page_of(local_run(tmp_path, schemes=["optimal", "robust-exact", MATCHED], draws=60, pr_dbm=[0, 20]))
    assert "robust-exact is proven optimal in 120 of 120 solved trials." in page
    pattern = r"matched is within (\S+) bit/s/Hz of the best possible at every point, and within (\S+) at pr_dbm=0\."
    for pr_dbm, stated in zip((20, 0), map(float, re.search(pattern, page).groups()), strict=True):
        channels = hjdist.draw(60, errors=True, pr_dbm=pr_dbm)
        distance = hjdist.solve(channels, "robust-exact").rate_ceiling - hjdist.solve(channels, MATCHED).rate
        far_end = stats.ttest_1samp(distance, 0).confidence_interval().high
        assert stated >= far_end and stated == pytest.approx(far_end, rel=0.1)


def test_a_scheme_without_its_own_kind_of_optimum_gets_no_line(tmp_path):
    assert "is within" not in page_of(local_run(tmp_path, schemes=["optimal", "non-robust"], draws=20))


def test_an_open_gap_is_shown_in_the_report_and_the_terminal(tmp_path, monkeypatch):
    def spoiled(trials, asked, columns_of=tasks.trial_columns):
        return columns_of(trials, asked) | {"open_gap": np.where(np.arange(len(trials.rows)) < 2, 0.00312, 0)}

    monkeypatch.setattr(tasks, "trial_columns", spoiled)
    run, console = local_run(tmp_path, draws=9), Console(file=io.StringIO())
    print_results(opened(run), console)
    line = "in 7 of 9 solved trials. In 2 it lies under the proven limit, by up to 0.0032 bit/s/Hz."
    assert line in page_of(run) and line in " ".join(console.file.getvalue().split())


def test_trials_of_the_first_release_are_not_called_proven(tmp_path):
    view = View(opened(hjdist.load(shutil.copytree(ROOT / "tests/stored/version-1", tmp_path / "run"))))
    lines = [line for line, _ in certificate_lines(view)]
    assert len(lines) == 2 and all(" in 0 of " in line and "had no ceilings" in line for line in lines)
    assert against_ceilings(view, view.campaign.points()) is None
