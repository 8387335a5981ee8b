"""Shards, merges and copied folders: which trials count, and for which campaign."""

import os
import re
import shutil

import pyarrow.parquet as pq
import pytest
from support import ROOT, hjdist_command, local_run

import hjdist
from hjdist._api.campaigns import merge, plain_console, run_shard
from hjdist._api.opening import find_experiment, load_campaign, load_paper
from hjdist._engine.resources import Resources
from hjdist._results.status import take_stock
from hjdist._store.inputs import read_inputs
from hjdist._store.merging import other_sources
from hjdist._store.store import Store
from hjdist._util.locks import locked


@pytest.fixture
def scheme(tmp_path):
    """Write a user's scheme whose relay uses this share of its amplitude, and return its entry."""

    def write(share):
        example = (ROOT / "examples/matched.py").read_text()
        (tmp_path / "mine.py").write_text(example.replace("return W, Q", f"return {share} * W, Q"))
        return f"{tmp_path}/mine.py:matched"

    return write


def shard(folder, index, count, **settings):
    run_shard(load_paper({"draws": 12, **settings}), folder, (index, count), Resources(), plain_console())


def merged(folder, *others):
    other_sources(folder, others)
    with locked(folder):
        merge(folder, others, print)
    return hjdist.load(folder)


def tally(folder):
    return [
        (counts["done"], counts["failed"], counts["left"])
        for counts in take_stock(folder, find_experiment).schemes.values()
    ]


def test_shards_of_other_counts_and_a_whole_run_repeat_no_trial(tmp_path, capsys):
    shard(tmp_path, 0, 2)
    shard(tmp_path, 1, 3)
    assert tally(tmp_path) == tally(tmp_path / "shards/0-of-2") == [(8, 0, 4)]
    finished = hjdist.run({"draws": 12}, out=tmp_path, tracking_uri="none")
    assert re.findall(r"(\d+) trials to compute", capsys.readouterr().out) == ["6", "2", "4"]
    assert finished.trials.equals(local_run(tmp_path / "whole", draws=12).trials)
    assert take_stock(tmp_path, find_experiment).advice == "Finished."


def test_a_finished_run_is_extended_by_shards(tmp_path, scheme):
    failing = {"schemes": [scheme(2)]}
    local_run(tmp_path / "run", draws=4, **failing)
    shard(tmp_path / "run", 0, 2, **failing)
    with pytest.raises(hjdist.HjdistError, match="6 trials are still missing, from the shards 1/2"):
        merged(tmp_path / "run")
    assert tally(tmp_path / "run") == [(0, 6, 6)]
    shard(tmp_path / "run", 1, 2, **failing)
    assert len(merged(tmp_path / "run").trials) == 12


def test_the_shards_started_last_win_whatever_the_file_times(tmp_path, scheme):
    shard(tmp_path / "run", 0, 1, schemes=[scheme(0.1)])
    for index in (0, 1):
        shard(tmp_path / "run", index, 2, schemes=[scheme(1)])
    for file in (tmp_path / "run/shards/0-of-1").iterdir():
        os.utime(file)
    assert merged(tmp_path / "run").trials.equals(local_run(tmp_path / "new", draws=12, schemes=[scheme(1)]).trials)
    assert [len(pq.read_table(tmp_path / "run" / name)) for name in ("trials", "superseded/trials")] == [12, 12]


def test_another_folder_never_overrides_the_campaign_or_the_code(tmp_path, scheme, capsys):
    ours = local_run(tmp_path / "ours", draws=20, schemes=["optimal", scheme(1)]).trials
    local_run(tmp_path / "other", draws=5, schemes=["optimal", scheme(0.1)])
    assert merged(tmp_path / "ours", tmp_path / "other").trials.equals(ours)
    assert len(pq.read_table(tmp_path / "ours/trials")) == 40
    assert "with other code or settings, so those trials go to superseded/" in capsys.readouterr().out


def test_a_merge_keeps_the_draws_that_a_target_interval_took(tmp_path):
    curves = hjdist.run({"draws": 20, "target_interval": 0.4}, out=tmp_path, tracking_uri="none", quiet=True).curves
    assert curves["trials"][0].as_py() > 20
    assert merged(tmp_path).curves.equals(curves)


def test_another_experiment_is_left_out_of_a_merge_and_refused_by_a_queued_job(tmp_path):
    shard(tmp_path / "a", 0, 2)
    shard(tmp_path / "a", 1, 2, seed=1)
    with pytest.raises(hjdist.HjdistError, match="6 trials are still missing, from the shards 0/2"):
        merged(tmp_path / "a")
    local_run(tmp_path / "b", draws=3, eta=0.9)
    with pytest.raises(hjdist.HjdistError, match="eta was"):
        merged(tmp_path / "both", tmp_path / "a", tmp_path / "b")
    words = ("slurm", "quickstart", "--out", tmp_path / "queued")
    hjdist_command(*words)
    assert "seed was 0" in hjdist_command(*words, "--set", "seed=3", expect=2).stderr


def test_a_run_fetched_over_an_older_copy_reads_as_the_new_one(tmp_path, scheme):
    for share in (0.1, 1):
        remote = local_run(tmp_path / "remote", draws=6, schemes=[scheme(share)])
        shutil.copytree(remote.folder, tmp_path / "copy", dirs_exist_ok=True)
    assert len(pq.read_table(tmp_path / "copy/trials")) == 12
    assert hjdist.load(tmp_path / "copy").trials.equals(remote.trials)
    assert merged(tmp_path / "copy").curves.equals(remote.curves)


def test_merging_an_edited_copy_keeps_both_editions(tmp_path, scheme):
    ours = local_run(tmp_path / "a", draws=6, schemes=["optimal", scheme(1)]).trials
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    theirs = local_run(tmp_path / "b", draws=6, schemes=["optimal", scheme(0.1)]).trials
    assert merged(tmp_path / "a", tmp_path / "b").trials.equals(ours)
    set_aside = set(pq.read_table(tmp_path / "a/superseded/trials")["rate"].to_pylist())
    assert set(theirs["rate"].to_pylist()) <= set_aside


def test_a_part_of_the_same_name_with_other_rows_is_not_overwritten(tmp_path):
    """Format 1 took rows out of a part and kept its name."""
    local_run(tmp_path / "a", draws=6, schemes=["optimal", "isotropic"])
    local_run(tmp_path / "b", draws=2)
    (ours,), (theirs,) = ((tmp_path / name / "trials").iterdir() for name in "ab")
    theirs.rename(theirs.with_name(ours.name))
    assert len(merged(tmp_path / "a", tmp_path / "b").trials) == 12


@pytest.mark.parametrize("order", [("good", "bad"), ("bad", "good")])
def test_a_success_wins_over_a_failure_whichever_is_later(tmp_path, order):
    example = (ROOT / "examples/matched.py").read_text()
    fault = f"assert not __import__('os').path.exists(r'{tmp_path}/fault')\n    return W, Q"
    (tmp_path / "mine.py").write_text(example.replace("return W, Q", fault))
    for name in order:
        (tmp_path / "fault").touch() if name == "bad" else (tmp_path / "fault").unlink(missing_ok=True)
        local_run(tmp_path / name, draws=5, schemes=[f"{tmp_path}/mine.py:matched"])
    good = hjdist.load(tmp_path / "good").trials
    assert len(hjdist.load(tmp_path / "bad").failures) == 1
    assert merged(tmp_path / order[0], tmp_path / order[1]).trials.equals(good)


def test_a_folder_without_results_takes_a_corrected_setting(tmp_path, scheme):
    with locked(tmp_path / "empty"):
        Store(tmp_path / "empty", print).admit(read_inputs(load_campaign({"seed": 1})))
    local_run(tmp_path / "failed", draws=3, seed=1, schemes=[scheme(2)])
    shard(tmp_path / "sharded", 0, 2, seed=1, schemes=[scheme(2)])
    expected = local_run(tmp_path / "new", draws=3, seed=2, schemes=[scheme(2), "optimal"]).trials
    for name in ("empty", "failed", "sharded"):
        settings = {"draws": 3, "seed": 2, "schemes": [scheme(2), "optimal"]}
        assert hjdist.run(settings, out=tmp_path / name, tracking_uri="none", quiet=True).trials.equals(expected)


def test_a_run_with_another_seed_that_is_fetched_over_a_folder_is_not_mixed_with_it(tmp_path):
    local_run(tmp_path / "copy", draws=9, seed=1)
    remote = local_run(tmp_path / "remote", draws=6, seed=2)
    shutil.copytree(remote.folder, tmp_path / "copy", dirs_exist_ok=True)
    assert hjdist.load(tmp_path / "copy").trials.equals(remote.trials)
    grown = local_run(tmp_path / "copy", draws=12, seed=2)
    assert grown.trials.equals(local_run(tmp_path / "new", draws=12, seed=2).trials)
    assert len(pq.read_table(tmp_path / "copy/trials")) == 12


def test_a_shard_that_is_still_running_is_not_merged_where_locks_fail(tmp_path, monkeypatch):
    shard(tmp_path, 0, 1)
    monkeypatch.setattr("filelock.lock_descriptor", lambda *_, **__: True)
    with locked(tmp_path / "shards/0-of-1"), pytest.raises(hjdist.HjdistError, match="is writing to"):
        merged(tmp_path)
    assert len(pq.read_table(tmp_path / "shards/0-of-1/trials")) == 12


def test_a_shard_that_gains_a_part_during_the_merge_is_not_deleted(tmp_path, monkeypatch):
    shard(tmp_path, 0, 1)
    (part,) = (tmp_path / "shards/0-of-1/trials").iterdir()
    tidy = Store.tidy
    monkeypatch.setattr(Store, "tidy", lambda store: (shutil.copy(part, part.with_stem("part-late")), tidy(store)))
    assert len(merged(tmp_path).trials) == 12 and part.with_stem("part-late").exists()
