"""Whatever is done to runs, and in whatever order, no successful trial is lost or doubled."""

import io
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet as pq
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from support import compute_here

import hjdist
from hjdist._base import atomic
from hjdist._base.locks import locked
from hjdist._base.parameters import draw_generator
from hjdist._experiments.choice import find_experiment, load_campaign, open_results
from hjdist._sweep.engine.driver import merge
from hjdist._sweep.engine.plan import plan
from hjdist._sweep.results.summary import summarise
from hjdist._sweep.store.continuing import continued
from hjdist._sweep.store.merging import absorb, other_sources
from hjdist._sweep.store.record import is_run
from hjdist._sweep.store.shards import family, family_trials, shard_folder, shards_in
from hjdist._sweep.store.store import Store

MODEL = """
from pathlib import Path

def trial(scheme, rng):
    value = rng.random()
    if value < 0.6 and Path({broken!r}).exists():
        raise RuntimeError("a passing fault")
    return {{"value": value, "edition": {edition}}}
"""
RUNS, DRAWS, DEATHS = st.sampled_from("ab"), st.integers(2, 8), st.none() | st.integers(0, 9)


class Killed(BaseException):
    pass


@contextmanager
def killed_after(writes):
    """End the block just after that many files have been put in place, as a kill could."""
    replace, count = Path.replace, iter(range(10**6))

    def dying(file, target):
        moved = replace(file, target)
        if file.name.endswith(atomic.UNFINISHED) and next(count) == writes:
            raise Killed
        return moved

    with patch.object(Path, "replace", dying), suppress(Killed):
        yield


def rows_in(files):
    rows = [row for file in files for row in pq.read_table(file).to_pylist() if row["status"] == "ok"]
    return Counter((row["scheme"], row["draw"], row["edition"]) for row in rows)


class Histories(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.owed = {"a": set(), "b": set()}  # the successes that each run has ever held
        self.notify = io.StringIO().write
        self.edit(0)

    def teardown(self):
        shutil.rmtree(self.home)

    def inputs(self, name, draws):
        campaign = load_campaign({"model": f"{self.home}/model.py:trial", "schemes": ["x", "y"], "draws": draws})
        return continued(campaign, family(self.home / name))

    def held(self, name):
        return set(rows_in((self.home / name).rglob("trials/part-*.parquet")))

    @rule(edition=st.integers(0, 2))
    def edit(self, edition):
        self.edition = edition
        (self.home / "model.py").write_text(MODEL.format(broken=str(self.home / "broken"), edition=edition))

    @rule()
    def break_or_mend_the_machine(self):
        broken = self.home / "broken"
        broken.unlink() if broken.exists() else broken.touch()

    @rule(name=RUNS, draws=DRAWS, death=DEATHS, retry=st.booleans())
    def run(self, name, draws, death, retry):
        folder, inputs = self.home / name, self.inputs(name, draws)
        with killed_after(death), locked(folder), self.unless_all_failed():
            store = Store(folder, self.notify)
            absorb(store, inputs, shards_in(folder))
            if retry:
                store.forget_failures()
            for job in plan(inputs, store.trials.covered):
                compute_here([job], store)
            summarise(store, inputs.campaign)
            self.check_finished(name, draws, self.edition)

    @rule(name=RUNS, draws=DRAWS, shard=st.sampled_from([(0, 2), (1, 2), (1, 3)]), death=DEATHS)
    def shard(self, name, draws, shard, death):
        inputs, folder = self.inputs(name, draws), shard_folder(self.home / name, shard)
        with killed_after(death), locked(folder):
            store = Store(folder, self.notify)
            store.admit(inputs, shard)
            compute_here(plan(inputs, family_trials(self.home / name, inputs.versions, ()).covered, shard), store)

    @precondition(lambda self: is_run(self.home / "a"))
    @rule()
    def copy(self):
        shutil.copytree(self.home / "a", self.home / "b", dirs_exist_ok=True)

    @precondition(lambda self: family(self.home / "a") and family(self.home / "b"))
    @rule(names=st.permutations("ab"), death=DEATHS)
    def merge(self, names, death):
        ours, theirs = (self.home / name for name in names)
        offered = set(rows_in(file for member in family(theirs) for file in member.glob("trials/part-*.parquet")))
        with killed_after(death), locked(ours), self.unless_all_failed():
            try:
                merge(Store(ours, self.notify), other_sources(ours, [theirs]), self.notify, find_experiment)
            except hjdist.HjdistError as error:
                assert "still missing" in str(error) or "every trial" in str(error)
            else:
                self.check_finished(names[0], open_results(ours).campaign.draws, None)
            self.owed[names[0]] |= offered

    @contextmanager
    def unless_all_failed(self):
        try:
            yield
        except hjdist.HjdistError as error:
            assert "every trial" in str(error)

    def check_finished(self, name, draws, edition):
        """Each trial is there once, of one edition, with its own draw's value."""
        trials = hjdist.load(self.home / name).trials.to_pylist()
        assert [(row["scheme"], row["draw"]) for row in trials] == [(s, draw) for s in "xy" for draw in range(draws)]
        solved = [row for row in trials if row["status"] == "ok"]
        assert all(row["value"] == draw_generator(0, 0, row["draw"]).random() for row in solved)
        editions = {row["edition"] for row in solved}
        assert len(editions) <= 1 and (edition is None or editions <= {edition})
        stored = pq.read_table(self.home / name / "trials", columns=["scheme", "draw"]).to_pylist()
        assert len(stored) == len({tuple(row.values()) for row in stored})

    @invariant()
    def no_success_is_lost(self):
        for name, owed in self.owed.items():
            held = self.held(name)
            assert owed <= held
            owed |= held


TestHistories = Histories.TestCase
TestHistories.settings = settings(
    max_examples=30, stateful_step_count=12, phases=[Phase.generate]
)  # shrinking takes minutes
