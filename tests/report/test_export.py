"""CSV for pgfplots, and .mat."""

import re
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, flaky_scheme, hostile_run
from scipy.io import loadmat
from support import ROOT, hjdist_command, local_run, model_run, opened, rows_where

import hjdist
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
    assert {"rate_b_red_py_flaky", "achieved_non_robust", "bound_non_robust"} <= columns
    assert len([name for name in columns if re.fullmatch(r"rate_\w*py_flaky", name)]) == 2


def test_schemes_with_one_plain_name_are_numbered(tmp_path):
    run = model_run(
        tmp_path, "def trial(scheme, rng): return {'x': scheme.count('-')}", schemes=["a-b", "a.b"], draws=2
    )
    columns = read_plainly(export_csv(View(opened(run)), tmp_path)[0])
    assert (columns["x_a_b"].tolist(), columns["x_a_b_2"].tolist()) == ([1], [0])


@pytest.mark.parametrize("name", ["index", "mean", "infeasible", "scheme_mark"])
def test_a_parameter_that_names_a_column_cannot_be_swept(tmp_path, name):
    with pytest.raises(hjdist.HjdistError, match=f"'{name}' names a column of the results.*Rename it"):
        model_run(tmp_path, f"def trial(scheme, rng, {name}=1): return dict(x={name})", sweep={name: [5, 7]})


def test_a_parameter_called_row_can_be_swept(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng, row=1): return dict(x=row)", draws=2, row=[5, 7])
    tables = {file.stem: read_plainly(file) for file in export_csv(View(opened(run)), tmp_path)}
    assert tables["cdf"]["x_default_row_7"][0] == 7


@pytest.mark.parametrize(("name", "history"), [("version-3-index", []), ("version-3-index-list", [0, 3.5, 7])])
def test_a_stored_run_that_sweeps_index_opens_whole(tmp_path, name, history):
    folder = shutil.copytree(ROOT / "tests/stored" / name, tmp_path / "run")
    stored = {table: pq.read_table(folder / f"{table}.parquet") for table in ("curves", "series")}
    for words in (["export"], ["report", "--set", "name=again"], ["export", "--format", "mat"], ["verify"]):
        run = hjdist.load(folder)
        assert run.curves.equals(stored["curves"]) and run.series.equals(stored["series"])
        hjdist_command(*words, folder)
    assert [row["mean"] for row in rows_where(run.series, index=7)] == history
    assert read_plainly(folder / "export/curves.csv")["index"].tolist() == [5, 7]
    if history:
        assert read_plainly(folder / "export/series.csv")["history_default_index_7"].tolist() == history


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
