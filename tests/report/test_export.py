"""CSV for pgfplots, and .mat."""

import re

import numpy as np
import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, flaky_scheme, hostile_run
from scipy.io import loadmat
from support import hjdist_command, local_run, opened

from hjdist._report.export import export_csv
from hjdist._report.view import View

SWEEP = {"ps_dbm": [40, -2.5, 10], "noise_dbm": [-50, -47.5]}


def read_plainly(file):
    """As pgfplots does: split at commas, with no quoting."""
    header, *rows = (line.split(",") for line in file.read_text("ascii").splitlines())
    assert len(set(header)) == len(header) and all(re.fullmatch(r"[a-z]\w*", name) for name in header)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def value(table, name, **wanted):
    (row,) = (row for row in table.to_pylist() if wanted.items() <= row.items())
    return row[name]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return hostile_run(tmp_path_factory.mktemp("export"), sweep=SWEEP)


def test_csv_has_a_row_for_each_x_and_a_column_for_each_curve(run):
    hjdist_command("export", run.folder)
    tables = {file.stem: read_plainly(file) for file in (run.folder / "export").iterdir()}
    place = {"ps_dbm": 10, "noise_dbm": -47.5, "scheme": "no-jamming", "quantity": "rate"}
    name, curves = "rate_no_jamming_noise_dbm_m47p5", tables["curves"]
    assert curves["ps_dbm"].tolist() == [-2.5, 10, 40]
    assert curves[name][1] == value(run.curves, "mean", **place)
    assert curves[f"{name}_low"][1] == value(run.curves, "low", **place)
    assert tables["outage"][f"{name}_p30"][1] == value(run.outage, "outage_rate", probability=0.3, **place)
    assert tables["outage"][f"{name}_p3_supported"].tolist() == [0, 0, 0]
    assert tables["outage_probability"][f"{name}_r2"][1] == value(
        run.outage_probability, "probability", rate=2, **place
    )

    failing = "rate_b_red_py_flaky_noise_dbm_m50"
    assert np.isnan(curves[failing][2]) and curves[f"{failing}_failed"][2] == 20

    del place["quantity"]
    rates = [row["rate"] for row in run.trials.to_pylist() if place.items() <= row.items()]
    quantiles = np.quantile(rates, (tables["cdf"]["probability"] - 1e-9).clip(0), method="inverted_cdf")
    assert tables["cdf"]["rate_no_jamming_ps_dbm_10_noise_dbm_m47p5"].tolist() == quantiles.tolist()


def test_labels_that_differ_only_in_punctuation_keep_their_own_columns(tmp_path):
    scheme = flaky_scheme(tmp_path)
    (tmp_path / "b_red.py").write_text((tmp_path / HOSTILE_LABEL.partition(":")[0]).read_text())
    run = local_run(tmp_path / "run", schemes=[scheme, f"{tmp_path}/b_red.py:flaky", "non-robust"], draws=10)
    files = export_csv(View(opened(run)), tmp_path / "mine.csv")
    assert [file.name for file in files[:2]] == ["mine.csv", "mine-outage.csv"]
    columns = read_plainly(files[0]).keys()
    assert {"rate_b_red_py_flaky", "rate_b_red_py_flaky_2", "achieved_non_robust", "bound_non_robust"} <= columns


def test_mat_has_an_axis_for_each_swept_setting_and_for_the_schemes(run, tmp_path):
    hjdist_command("export", run.folder, "--out", tmp_path / "mine.mat")
    mat = loadmat(tmp_path / "mine.mat", squeeze_me=True)
    assert (mat["name"], mat["scheme"][2]) == (HOSTILE_NAME, HOSTILE_LABEL)
    assert mat["axes"].tolist() == ["ps_dbm", "noise_dbm", "scheme"] and mat["ps_dbm"].tolist() == SWEEP["ps_dbm"]
    place = {"ps_dbm": 10, "noise_dbm": -50, "scheme": "no-jamming", "quantity": "rate"}
    assert mat["rate"][2, 0, 1] == value(run.curves, "mean", **place)
    assert mat["rate_outage_rate"][2, 0, 1, 3] == value(run.outage, "outage_rate", probability=0.3, **place)
    assert mat["rate_cdf"][2, 0, 1, 60] == mat["rate_outage_rate"][2, 0, 1, 3]
    assert np.isnan(mat["rate"][0, :, 2]).all() and (mat["rate_failed"][0, :, 2] == 20).all()


@pytest.mark.parametrize("options", [("--format", "mat", "--out", "a.csv"), ("--out", "a.xlsx")])
def test_a_name_that_does_not_fit_the_format_is_refused(run, tmp_path, options):
    assert "Name a folder, or a file" in hjdist_command("export", run.folder, *options, expect=2, cwd=tmp_path).stderr
