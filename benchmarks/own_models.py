"""Own models that take a batch: a rare event from very many draws, and hjdist's solver inside a model."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import hjdist
from benchmarks.measure import Row, best_seconds, duration, watched_command
from benchmarks.release import SECOND_RELEASE, python_in, unpacked

_MODELS = """
import numpy as np
import hjdist

def rayleigh(scheme, rngs, *, snr_db=50.0):
    gain = np.array([rng.exponential() for rng in rngs])
    rate = np.log2(1 + 10 ** (snr_db / 10) * gain)
    return {"lost": rate < 1, "rate": rate}

def batched(scheme, rngs):
    return {"rate": hjdist.solve(hjdist.draw(rngs), scheme).rate}

def one_by_one(scheme, rng):
    return {"rate": hjdist.solve(hjdist.draw(1, seed=int(rng.integers(2**53))), scheme).rate[0]}
"""
_OUR_TASKS = """
from hjdist._api.opening import load_campaign
from hjdist._store.inputs import read_inputs
task = lambda draws: sampler.task({}, ("optimal",), range(draws))
"""
_SECOND_RELEASES_TASKS = """
from hjdist._experiments.choice import load_campaign
from hjdist._sweep.store.inputs import read_inputs
task = lambda draws: sampler.work({}, ("optimal",)).task(range(draws))
"""
_TIMED_TASK = """
import sys, time
sampler = read_inputs(load_campaign({"model": sys.argv[1], "schemes": "optimal"})).sampler
draws = int(sys.argv[2])
task(2).run()
start = time.process_time()
rows = task(draws).run()["optimal"]
print((time.process_time() - start) / draws)
assert rows["rate"].null_count == 0
"""
_DRAWS = 10**7
_TURNS = 3


def rare_event_rows(folder: Path) -> Iterator[Row]:
    (folder / "models.py").write_text(_MODELS)
    campaign = folder / "rayleigh.yaml"
    campaign.write_text(f"model: models.py:rayleigh\ndraws: {_DRAWS}\nplot: {{yscale: log}}\n")
    usage = watched_command("run", campaign, "--out", folder / "run", "--workers", 2)
    lost = hjdist.load(folder / "run").curves.to_pylist()[0]
    truth = -math.expm1(-1e-5)
    is_right = lost["low"] < truth < lost["high"] and (folder / "run/figures/main.pdf").exists()
    what = "10⁷ draws of a batched Rayleigh outage model on 2 workers, with the summary, the figures and MLflow"
    measured = (
        f"{usage.seconds:.0f} s, and {usage.peak_bytes / 1e9:.2f} GB in the driver; "
        f"{lost['low']:.2e} to {lost['high']:.2e} for a probability of {truth:.2e}"
    )
    yield Row(what, "120 s and 1 GB", measured, is_right and usage.seconds < 120 and usage.peak_bytes < 1e9)


def batch_rows(folder: Path) -> Iterator[Row]:
    """The CPU time of a worker's whole task, from making the generators to the rows of results."""
    (folder / "models.py").write_text(_MODELS)
    release = unpacked(folder, SECOND_RELEASE)
    ours = Path(hjdist.__file__).parent.parent
    sides = ((release, "one_by_one", 200), (ours, "one_by_one", 200), (ours, "batched", 20_000))

    def seconds(tree: Path, name: str, draws: int) -> float:
        script = (_OUR_TASKS if tree == ours else _SECOND_RELEASES_TASKS) + _TIMED_TASK
        return float(python_in(tree, "-c", script, f"{folder}/models.py:{name}", draws))

    turns = [[seconds(*side) for side in sides] for _ in range(_TURNS)]
    released, single, batched = map(min, zip(*turns, strict=True))
    what = "a draw of a batched model around `hjdist.draw` and `hjdist.solve`"
    measured = (
        f"{released / batched:.0f}× ({duration(batched)} against {duration(released)}; "
        f"one draw at a time now takes {duration(single)})"
    )
    yield Row(what, "100× the second release, one draw at a time", measured, released / batched >= 100)


def single_solve_rows(folder: Path) -> Iterator[Row]:
    """The whole call, with a setting to read. Some draws need more steps than others, so it times many."""
    channels = hjdist.draw(200)
    calls = [partial(hjdist.solve, channels[draw], ps_dbm=30.0) for draw in range(len(channels))]
    seconds = best_seconds(*calls, repeats=10, clock=time.process_time)
    mean = statistics.fmean(seconds)
    measured = f"{duration(mean)} on average, and {duration(max(seconds))} for the slowest of {len(seconds)} draws"
    yield Row("`hjdist.solve` of a single draw", "1 ms", measured, mean < 1e-3)
