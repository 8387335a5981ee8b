"""Checking, before a sweep, that a batched model gives a draw the same result in any batch.

Otherwise the results would depend on how the draws were shared out among the workers.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import MALFORMED
from hjdist._campaign.rows import ROW_COLUMNS, failed_rows, last_values
from hjdist._engine.crash_isolation import child_process
from hjdist._results.recomputing import distance
from hjdist._store.inputs import Inputs
from hjdist._util.errors import HjdistError

_CHECK_SECONDS = 20.0  # a slower batch is not checked
_FEW = 4  # draws, which even a slow model is given
_MANY = 128  # where those were quick, since a yes/no metric may agree on a few by chance
_QUICK_SECONDS = 0.05
_TOLERANCE = 1e-4  # of a metric's largest size, as for `hjdist verify`


def check_batches(inputs: Inputs) -> None:
    """Refuse a batched model whose draws depend on their batch. It runs in a child process, in case it crashes."""
    campaign = inputs.campaign
    middle = {name: values[len(values) // 2] for name, values in campaign.sweep.items()}
    with child_process(inputs.sampler.task(middle, campaign.schemes[:1], [0]), _CHECK_SECONDS) as run:

        def compute(scheme: str, draws: Sequence[int]) -> pa.Table | None:
            result = run(inputs.sampler.task(middle, (scheme,), draws))
            return result[scheme] if isinstance(result, dict) else None

        for scheme in campaign.schemes:
            _check_scheme(partial(compute, scheme), f"{campaign.experiment.name}, with the scheme '{scheme}'")


def _check_scheme(compute: Callable[[Sequence[int]], pa.Table | None], model: str) -> None:
    """`compute` gives the rows of these draws, or None where it crashes or hangs, which the sweep will then count."""
    for size in (_FEW, _MANY):
        whole = compute(range(size))
        if whole is None or failed_rows(whole).all():
            _refuse_malformed(whole, model)
            return
        start = time.perf_counter()
        # Fewer, and in other places.
        part = compute(range(size - 1, 0, -2))
        seconds = time.perf_counter() - start
        if part is None:
            return
        if differing := _differences(whole, part):
            again = compute(range(size))
            # A timing differs even within the same batch.
            unsteady = differing if again is None else _differences(whole, again)
            for name in (name for name in differing if name not in unsteady):
                raise HjdistError(
                    f"{model}: a draw's result depends on its batch. {differing[name]} Take the randomness of draw i "
                    "from rngs[i] alone, and take no sum, mean or maximum across the draws."
                )
        if seconds > _QUICK_SECONDS:
            return


def _refuse_malformed(rows: pa.Table | None, model: str) -> None:
    if rows is not None and rows["status"][0].as_py() == MALFORMED:
        raise HjdistError(f"{model}: {rows['detail'][0].as_py()}")


def _differences(whole: pa.Table, part: pa.Table) -> dict[str, str]:
    """A sentence for each metric that differs. `whole` has the draws from 0 in order. Failed trials are skipped."""
    names = [name for name in whole.column_names[whole.column_names.index("draw") :] if name not in ROW_COLUMNS]
    sizes = {name: np.fmax.reduce(abs(last_values(whole[name])), initial=0) for name in names}
    failed = failed_rows(whole)
    rows = whole.to_pylist()
    found: dict[str, str] = {}
    for row in part.filter(~failed_rows(part)).to_pylist():
        draw = row["draw"]
        for name in () if failed[draw] else names:
            if (gap := distance(rows[draw][name], row.get(name))) > _TOLERANCE * sizes[name]:
                how = f"differs by {gap:.2g}" if np.isfinite(gap) else "has a value in only one"
                found.setdefault(name, f"In batches of {len(whole)} and {len(part)}, '{name}' of draw {draw} {how}.")
    return found
