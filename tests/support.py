"""What several test files need: the reference cases, the independent judge, and the command line."""

import io
import itertools
import json
import os
import pickle
import shutil
import subprocess
import sys
import textwrap
import time
import zipfile
from concurrent.futures import Future
from contextlib import chdir, contextmanager, nullcontext, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

import judge
import numpy as np
import pyarrow.parquet as pq
import pytest
from rich.console import Console

import hjdist
from hjdist._api.campaigns import Resuming, plain_console, run_paper
from hjdist._api.opening import load_paper, open_results
from hjdist._api.publishing import Publisher
from hjdist._cli.main import main
from hjdist._engine.driver import Driver
from hjdist._engine.executor import Executor
from hjdist._engine.fresh_process import Outcome
from hjdist._engine.machine import Needs
from hjdist._engine.resources import Resources
from hjdist._provenance.layout import receive_copies
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.system.channels import Channels
from hjdist._relay.system.design import jamming_matrices, relay_matrix
from hjdist._relay.system.scenario import Scenario
from hjdist._usercode import loading
from hjdist._util.files import UNFINISHED

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "tests" / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())


def reference_case(name):
    channels = Channels(**np.load(REFERENCE / f"{name}.npz"))
    return channels, Scenario(antennas=channels.antennas, helpers=channels.helpers, **EXPECTED[name]["settings"])


def cut(channels, antennas, helpers):
    """The first antennas and helpers of each draw."""
    arrays = {name: array[:, :helpers] if "helper" in name else array for name, array in channels.arrays().items()}
    return Channels(**{name: array if "eps" in name else array[..., :antennas] for name, array in arrays.items()})


def full_problem(name, channels, scenario, solver):
    """One draw's SDP at its printed size."""
    from hjdist._relay.schemes.full.draw import scale_draw

    if name == "robust-exact":
        return _SmallestNetwork(channels, scenario, solver)
    return SCHEMES[name].problem.full(scale_draw(channels, scenario), solver)


class _SmallestNetwork:
    """What `method: full` solves for `robust-exact`, with the methods of the other problems."""

    def __init__(self, channels, scenario, solver):
        from hjdist._relay.schemes.sdp_batch import SdpBatch

        self._batch = SdpBatch(SCHEMES["robust-exact"].problem, "full", solver, channels, scenario)

    def cell(self, cap):
        return self._batch.cells([0], [cap])[0]

    def designs(self, cap):
        for attempt in range(9):
            design, detail = self._batch.problems.designs(np.array([0]), np.array([cap], float), attempt)
            if detail[0]:
                return
            yield design


def slow_except(cases, *quick):
    """Parameters of a survey, of which `make test` runs only the `quick` ones."""
    assert all(each in cases for each in quick)
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=() if case in quick else pytest.mark.slow)
        for case in cases
    ]


def to_matrices(design, channels, scenario):
    return relay_matrix(design, channels, scenario), jamming_matrices(design)


def judged(channels, scenario, relay, jamming):
    """Each draw's worst-case rate and overdraft, from the paper's SINR equations alone."""
    draws = [{name: array[i] for name, array in channels.arrays().items()} for i in range(len(channels))]
    settings = {name: value for name, value in vars(scenario).items() if value is not None}
    return np.array([judge.score(draw, relay[i], jamming[i], settings) for i, draw in enumerate(draws)]).T


def hjdist_command(*words, expect=0, cwd="."):
    """Run the command in this process."""
    if words[:1] == ("slurm",) and os.name == "nt":
        pytest.skip("needs Slurm")
    out, errors = io.StringIO(), io.StringIO()
    with chdir(cwd), redirect_stdout(out), redirect_stderr(errors):
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
    assert code == expect, out.getvalue() + errors.getvalue()
    return subprocess.CompletedProcess(words, code, out.getvalue(), errors.getvalue())


def hjdist_process(*words, expect=0, **options):
    """Run the command in a process of its own. Whatever it is given, it shows no traceback."""
    command = [sys.executable, "-m", "hjdist", *map(str, words)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == expect, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    return result


class InProcessExecutor(Executor):
    """One worker, which is this process."""

    slots = 1

    def _start(self, function, payload):
        future = Future()
        future.set_result(function(payload))
        return future, None

    def _answered(self, handle, answer):
        assert answer[0] == "done", answer
        return answer

    def _lost(self, handle, error):
        raise error

    def _stop(self, handle):
        pass


class InProcess(Resources):
    def open_executor(self, needs, warn):
        return nullcontext(InProcessExecutor(needs, warn))

    def fresh_process_ahead(self, needs):
        return nullcontext()

    def run_fresh(self, batches):
        """The user's modules are imported anew for each batch, which is most of what a new process means."""
        outcomes = []
        for batch in batches:
            receive_copies(batch.large_copies)
            loading._loaded.clear()
            loading.reports()
            tables = [_tables_of(pickle.loads(pickle.dumps(task))) for task in batch.tasks]
            outcomes.append(Outcome(tables, loading.reports()))
        return outcomes


def _tables_of(task):
    try:
        return task.run()
    except Exception as error:
        return task.failed("error", loading.describe(error))


class NoWorkers(InProcess):
    def open_executor(self, needs, warn):
        raise AssertionError("there are trials to compute")


def compute_here(jobs, store):
    with Driver("test", InProcess(), Needs(), Console(quiet=True)) as driver:
        driver.compute({store: [job for job in jobs if job.cases]})


def local_run(folder, keep=False, must_not_compute=False, **settings):
    """A finished run, computed in this process, without figures or MLflow."""
    resources = NoWorkers() if must_not_compute else InProcess()
    run_paper(load_paper(settings), Path(folder), resources, Publisher(), plain_console(), Resuming(keep=keep))
    return hjdist.load(folder)


def model_run(folder, text, **settings):
    """A `local_run` of the function `trial` in this text, which has NumPy as np."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "mine.py").write_text("import numpy as np\n" + textwrap.dedent(text))
    return local_run(Path(folder, "run"), model=f"{folder}/mine.py:trial", **settings)


def rows_where(table, **wanted):
    return [row for row in table.to_pylist() if wanted.items() <= row.items()]


class Killed(BaseException):
    pass


@contextmanager
def killed_after(writes):
    """End the block just after that many files of a run have been put in place or moved, as a kill could."""
    replace = Path.replace
    count = itertools.count()

    def dying(file, target):
        moved = replace(file, target)
        if file.name.endswith((UNFINISHED, ".parquet")) and next(count) == writes:
            raise Killed
        return moved

    with patch.object(Path, "replace", dying), suppress(Killed):
        yield


def opened(run):
    """A public Run as the modules beneath the API take it."""
    return open_results(run.folder)


def set_home(monkeypatch, folder):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))


def needs(*programs, root=False):
    """Skip where the machine lacks these, except in CI, which must run every test."""
    lacking = [name for name in programs if not shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")]
    if root and os.geteuid() != 0:
        lacking.append("root")
    if lacking:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(lacking)}")


def wait_until(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while True:
        asked = time.monotonic()
        if result := condition():
            return result
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(max(0.1, time.monotonic() - asked))  # a costly question must leave the cores to what it waits for


def stored_trials(folder):
    """The number of trials on disk, which may be asked while a sweep writes."""
    return sum(pq.read_metadata(file).num_rows for file in Path(folder).rglob("trials/part-*.parquet"))


def paced_scheme(folder):
    """A user's scheme that dawdles until `folder`/hurry exists, and notes each host that runs it in `folder`/hosts."""
    (folder / "hosts").mkdir(parents=True)
    (folder / "paced.py").write_text(
        f"""
import socket, time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch
import hjdist

def paced(channels, scenario):
    folder = Path({str(folder)!r})
    (folder / "hosts" / socket.gethostname()).touch()
    for _ in range(len(channels)):
        if not (folder / "hurry").exists():
            time.sleep(0.2)
    solution = hjdist.solve(channels, "isotropic", scenario=scenario)
    return solution.W, solution.Q
"""
    )
    return f"{folder}/paced.py:paced"


def tiny_wheel(folder, version):
    """A package that no registry has. Its module `tiny` holds VALUE, which is its version."""
    wheel, info = folder / f"tiny-{version}-py3-none-any.whl", f"tiny-{version}.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("tiny.py", f"VALUE = {version}\n")
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: tiny\nVersion: {version}\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    return wheel


def swept(folder, workers=None, retry_failed=False, engine=None, **settings):
    """Sweep, without figures or MLflow. Returns the run and what was printed."""
    console = Console(file=io.StringIO(), soft_wrap=True, markup=False)
    resources = Resources(workers, engine=engine)
    run_paper(load_paper(settings), folder, resources, Publisher(), console, Resuming(retry_failed))
    return hjdist.load(folder), console.file.getvalue()


def assert_same_trials(first, second):
    """The stored ones come from another processor, which may round differently."""
    first, second = first.to_pandas(), second.to_pandas()
    keys, rates = ["scheme", "draw", "error_sample", "status"], ["rate", "achieved"]
    assert first[keys].equals(second[keys])
    np.testing.assert_allclose(first[rates], second[rates], rtol=0, atol=1e-4)
