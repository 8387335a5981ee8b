"""A metric of harvest-and-jam is declared in one place, and all else follows."""

import numpy as np
import pytest
from support import local_run, opened, rows_where

import hjdist
from hjdist._campaign.outline import Metric
from hjdist._mlflow.contents import logged_runs
from hjdist._relay.experiment.metrics import METRICS, Declared, _optional
from hjdist._report.export import export_csv
from hjdist._report.publish import publish
from hjdist._report.view import View


def test_one_more_entry_gets_columns_curves_differences_figures_exports_and_mlflow(tmp_path, monkeypatch):
    metric = Metric(name="eve_sinr_db", label="SINR at Eve", unit="dB")
    declared = Declared(metric, lambda trials: 10 * np.log10(trials.designed.sinr_eve[trials.rows]))
    monkeypatch.setitem(METRICS, metric.name, declared)
    run = local_run(tmp_path, schemes=["optimal", "isotropic"], draws=6, sweep={"ps_dbm": [20, 30]})

    expected = 10 * np.log10(hjdist.solve(hjdist.draw(6)).sinr_eve)
    np.testing.assert_array_equal(run.trials["eve_sinr_db"].to_numpy()[-6:], expected)
    curves = run.curves.to_pandas().query("scheme == 'optimal' and ps_dbm == 30 and quantity == 'eve_sinr_db'")
    assert curves["mean"].item() == expected.mean() and curves["high"].item() < 0
    assert len(hjdist.compare(run, quantity="eve_sinr_db")) == 2
    assert tmp_path / "figures/mean-eve_sinr_db.png" in publish(opened(run))
    assert "Mean SINR at Eve (dB)" in (tmp_path / "report.html").read_text()
    assert "eve_sinr_db_optimal" in export_csv(View(opened(run)), tmp_path / "export")[0].read_text()
    assert "eve_sinr_db_vs_ps_dbm" in {key for key, *_ in logged_runs(View(opened(run)))[1].metrics}


def test_a_new_metric_may_be_negative_and_an_infinite_value_fails_it_alone(tmp_path, monkeypatch):
    def level(trials):
        return np.r_[-np.inf, np.linspace(-21, -20, 39)]

    monkeypatch.setitem(METRICS, "eve_rate", _optional(level, name="eve_rate", label="level"))
    run = local_run(tmp_path, draws=40, metrics=["eve_rate"])
    ((rate,), (row,)) = (rows_where(run.curves, quantity=name) for name in ("rate", "eve_rate"))
    assert (rate["failed"], row["failed"], row["mean"]) == (0, 1, pytest.approx(-20.5))
    assert row["low"] < -20.5 < row["high"] < 0
