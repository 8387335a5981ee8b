"""The order of the work, first failures, and giving up."""

from collections import Counter

import pyarrow.parquet as pq
import pytest
from support import swept

from hjdist._engine.plan import Job


@pytest.mark.slow
@pytest.mark.workers
def test_a_scheme_that_always_hangs_is_named_at_once_and_given_up_on(tmp_path):
    (tmp_path / "stuck.py").write_text("import time\ndef stuck(channels, scenario):\n    time.sleep(600)\n")
    settings = {"schemes": ["optimal", f"{tmp_path}/stuck.py:stuck"], "ps_dbm": [10, 30], "solve_timeout_s": 0.3}
    run, printed = swept(tmp_path / "run", **settings)
    assert printed.index("failed on draw 0: timeout: no answer") < printed.index("stuck.py:stuck is given up after 4")
    statuses = Counter(run.trials["status"].to_pylist())
    assert statuses["ok"] == 1000 == statuses["timeout"] + statuses["skipped"] and 4 <= statuses["timeout"] < 10
    assert {row["failed"] for row in run.curves.to_pylist() if row["scheme"] != "optimal"} == {500}


@pytest.mark.slow
@pytest.mark.workers
def test_a_scheme_that_crashes_at_one_point_is_given_up_on_only_there(tmp_path, monkeypatch):
    monkeypatch.setattr("hjdist._engine.triage._MOST_AT_A_POINT", 2)
    (tmp_path / "m.py").write_text(
        "import os\ndef trial(scheme, rng, *, n=1):\n    return {'x': 1 if n < 3 else os._exit(1)}\n"
    )
    run, printed = swept(tmp_path / "run", model=f"{tmp_path}/m.py:trial", n=[1, 2, 3], draws=40)
    assert "default at n=3 is given up" in printed
    assert run.curves["failed"].to_pylist() == [0, 0, 40] and "skipped" in run.failures["status"].to_pylist()


def test_quick_failures_are_all_computed_so_a_late_success_is_found(tmp_path):
    (tmp_path / "m.py").write_text("def trial(scheme, rng):\n    return {'x': 1 / (rng.random() < 0.02)}\n")
    run, printed = swept(tmp_path / "run", model=f"{tmp_path}/m.py:trial", draws=300)
    assert printed.count("ZeroDivisionError") == 1
    assert set(run.trials["status"].to_pylist()) == {"ok", "error"}


@pytest.mark.parametrize("search", ["auto", "grid"])
def test_every_point_gets_its_first_draws_before_any_gets_its_last(tmp_path, monkeypatch, search):
    taken, take = [], Job._take

    def recorded(job, count):
        cases = take(job, count)
        taken.append((job.point["ps_dbm"], cases[0]))
        return cases

    monkeypatch.setattr(Job, "_take", recorded)
    draws = 20_000 if search == "auto" else 150
    swept(tmp_path, ps_dbm=[0, 10, 20, 30, 40], draws=draws, search=search)
    assert taken[:5] == [(0, 0), (40, 0), (20, 0), (10, 0), (30, 0)] and len(taken) > 5
    assert len(pq.read_table(tmp_path / "trials")) == 5 * draws
