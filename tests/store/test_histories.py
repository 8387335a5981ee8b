"""Whatever is done to runs and their code, the results are a fresh run's, and no trial is lost or computed twice."""

import io
import itertools
import json
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from support import compute_here, killed_after

import hjdist
from hjdist._api.campaigns import merge
from hjdist._api.opening import load_campaign
from hjdist._engine.plan import plan
from hjdist._results.summary import summarise
from hjdist._store.folder import inputs_for, run_and_shards, shard_folder, usable_trials
from hjdist._store.manifest import is_run
from hjdist._store.merging import merging
from hjdist._store.store import Store
from hjdist._usercode.parameters import draw_generator
from hjdist._util.locks import locked

MODEL = '''"""{docstring}"""
import sys
from pathlib import Path
HERE = Path(__file__).parent

def trial(scheme, rng, *, share=0.5):
    sys.path.append(str(HERE / "lib"))
    import helper
    table = int((HERE / "table.txt").read_text())
    row = dict(value=rng.random(), given=share, edition=100 * {code} + 10 * helper.EDITION + table)
    if row["value"] < 0.6 and Path("{home}/broken").exists():
        raise RuntimeError("a passing fault")
    with open("{home}/calls.log", "a") as log:
        log.write(repr([scheme, *row.values()]) + "\\n")
    return row
'''
RUNS = st.sampled_from("ab")
DEATHS = st.none() | st.none() | st.integers(0, 12)
CAMPAIGNS = st.fixed_dictionaries(
    {"draws": st.integers(2, 6), "seed": st.sampled_from([0, 0, 0, 1])},
    optional={"share": st.sampled_from([0.25, 0.5, [0.25, 0.5], [0.75, 0.25], [0.5]])},
)


def successes_in(files):
    """Each as the text that the model logs for it. Its value tells the seed and the draw."""
    rows = [row for file in files for row in pq.read_table(file).to_pylist() if row["status"] == "ok"]
    return {repr([row["scheme"], row["value"], row["given"], int(row["edition"])]) for row in rows}


class Histories(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        (self.home / "lib").mkdir()
        self.owed = {"a": set(), "b": set()}  # the successes that each run has ever held
        self.notify = io.StringIO().write
        self.editions = {"code": 0, "helper": 0, "table": 0, "docstring": 0}
        self.edit("code", 0)

    def teardown(self):
        shutil.rmtree(self.home)

    @property
    def edition(self):
        return 100 * self.editions["code"] + 10 * self.editions["helper"] + self.editions["table"]

    def inputs(self, name, campaign):
        loaded = load_campaign({"model": f"{self.home}/model.py:trial", "schemes": ["x", "y"], **campaign})
        return inputs_for(loaded, run_and_shards(self.home / name))

    def held(self, name):
        return successes_in((self.home / name).rglob("trials/part-*.parquet"))

    @rule(what=st.sampled_from(["code", "helper", "table", "docstring"]), edition=st.integers(0, 1))
    def edit(self, what, edition):
        """With two editions of each, half of the edits undo another."""
        self.editions[what] = edition
        (self.home / "model.py").write_text(MODEL.format(home=self.home, **self.editions))
        (self.home / "lib/helper.py").write_text(f"EDITION = {self.editions['helper']}")
        (self.home / "table.txt").write_text(str(self.editions["table"]))

    @rule()
    def break_or_mend_the_machine(self):
        broken = self.home / "broken"
        broken.unlink() if broken.exists() else broken.touch()

    @rule(name=RUNS, campaign=CAMPAIGNS, death=DEATHS, retry=st.booleans())
    def run(self, name, campaign, death, retry):
        folder = self.home / name
        inputs = self.inputs(name, campaign)
        with self.nothing_computed_twice(name), killed_after(death), locked(folder), self.unless_all_failed():
            store = Store(folder, self.notify)
            with merging(store, inputs):
                store.admit(inputs)
            if retry:
                store.forget_failures()
            for job in plan(inputs, store.trials.covered):
                compute_here([job], store)
            summarise(store, inputs.campaign)
            self.check_finished(name, self.edition, campaign)
            if retry and not (self.home / "broken").exists():
                assert not len(hjdist.load(folder).failures)

    @rule(name=RUNS, campaign=CAMPAIGNS, shard=st.sampled_from([(0, 2), (1, 2), (1, 3)]), death=DEATHS)
    def shard(self, name, campaign, shard, death):
        inputs = self.inputs(name, campaign)
        folder = shard_folder(self.home / name, shard)
        with self.nothing_computed_twice(name), killed_after(death), locked(folder):
            stored = usable_trials(self.home / name, inputs)
            store = Store(folder, self.notify)
            store.admit(inputs, shard)
            compute_here(plan(inputs, stored.covered, shard), store)

    @precondition(lambda self: is_run(self.home / "a") and is_run(self.home / "b"))
    @rule(names=st.permutations("ab"))
    def copy(self, names):
        source, target = (self.home / name for name in names)
        shutil.copytree(source, target, dirs_exist_ok=True)
        if json.loads((source / "run.json").read_text())["summary"]:
            assert hjdist.load(target).trials.equals(hjdist.load(source).trials)

    @precondition(lambda self: run_and_shards(self.home / "a") and run_and_shards(self.home / "b"))
    @rule(names=st.permutations("ab"), death=DEATHS)
    def merge(self, names, death):
        ours, theirs = (self.home / name for name in names)
        offered = successes_in(
            file for member in run_and_shards(theirs) for file in member.rglob("trials/part-*.parquet")
        )
        with killed_after(death), locked(ours), self.unless_all_failed():
            try:
                merge(ours, [theirs], self.notify)
            except hjdist.HjdistError as error:
                if "cannot be mixed" in str(error):
                    return
                assert "still missing" in str(error) or "every trial" in str(error)
            else:
                self.check_finished(names[0], None, {})
            self.owed[names[0]] |= offered

    @contextmanager
    def unless_all_failed(self):
        try:
            yield
        except hjdist.HjdistError as error:
            assert "every trial" in str(error)

    @contextmanager
    def nothing_computed_twice(self, name):
        held = self.held(name)
        (self.home / "calls.log").write_text("")
        yield
        calls = (self.home / "calls.log").read_text().splitlines()
        assert len(calls) == len(set(calls)) and held.isdisjoint(calls)

    def check_finished(self, name, edition, asked):
        """The trials are those that a fresh run would have, and `trials/` holds no others."""
        run = hjdist.load(self.home / name)
        stored = run.settings | run.settings["sweep"]
        assert all(json.dumps(stored[key]) == json.dumps(value) for key, value in asked.items())
        shares = sorted(run.settings["sweep"].get("share") or [run.settings["share"]])
        trials = run.trials.to_pylist()
        expected = list(itertools.product(shares, "xy", range(stored["draws"])))
        assert [(row.get("share", shares[0]), row["scheme"], row["draw"]) for row in trials] == expected
        solved = [row for row in trials if row["status"] == "ok"]
        assert all(row["value"] == draw_generator(stored["seed"], 0, row["draw"]).random() for row in solved)
        assert all(row["given"] == row.get("share", shares[0]) for row in solved)
        editions = {row["edition"] for row in solved}
        assert len(editions) <= 1 and (edition is None or editions <= {edition})
        on_disk = pq.read_table(run.folder / "trials")
        assert sorted(on_disk.column_names) == sorted(run.trials.column_names)
        order = [(column, "ascending") for column in (*run.settings["sweep"], "scheme", "draw")]
        assert on_disk.select(run.trials.column_names).sort_by(order).equals(run.trials)

    @invariant()
    def no_success_is_lost(self):
        for name, owed in self.owed.items():
            held = self.held(name)
            assert owed <= held
            owed |= held


TestHistories = pytest.mark.slow(Histories.TestCase)
TestHistories.settings = settings(
    max_examples=int(os.environ.get("HISTORIES", 30)), stateful_step_count=16, phases=[Phase.generate]
)  # shrinking takes minutes
