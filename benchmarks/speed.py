"""Every speed target, measured side by side in one run: `make bench`, or `make bench ARGS="release peers"`.

It needs an idle machine, and about twenty minutes. The exit code is 1 if a target is missed.
"""

import os
import sys

from hjdist._engine.environment import ONE_THREAD

os.environ.update(ONE_THREAD)  # before NumPy loads

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import baseline, designs, networks, own_models, peers, release, sdp, sweeps
from benchmarks.measure import Row, machine

PARTS: dict[str, Callable[[Path], Iterator[Row]]] = {
    "release": release.release_rows,
    "slowdown": release.slowdown_rows,
    "reproduce": release.reproduce_rows,
    "peers": peers.peer_rows,
    "baseline": baseline.baseline_rows,
    "designs": designs.design_rows,
    "sizes": designs.size_rows,
    "compile": designs.compile_rows,
    "commands": designs.command_rows,
    "networks": networks.network_rows,
    "sdp": sdp.sdp_rows,
    "sdp-steps": sdp.step_rows,
    "sdp-sparse": sdp.sparse_rows,
    "sdp-styles": sdp.style_rows,
    "qics": sdp.qics_rows,
    "rare-events": own_models.rare_event_rows,
    "batches": own_models.batch_rows,
    "single-solve": own_models.single_solve_rows,
    "grid": sweeps.grid_rows,
    "small-model": sweeps.small_model_rows,
    "efficiency": sweeps.efficiency_rows,
    "dry-run": sweeps.dry_run_rows,
    "scale": sweeps.scale_rows,
    "points": sweeps.point_rows,
    "watching": sweeps.watching_rows,
    "driver": sweeps.driver_rows,
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. The parts are {', '.join(PARTS)}.")
    print(machine(), "", "| what | target | measured | met |", "|---|---|---|---|", sep="\n", flush=True)
    rows: list[Row] = []
    for part in (PARTS[name] for name in names or PARTS):
        with tempfile.TemporaryDirectory() as folder:
            for row in part(Path(folder)):
                verdict = {True: "yes", False: "NO", None: ""}[row.met]
                print(f"| {row.what} | {row.target} | {row.measured} | {verdict} |", flush=True)
                rows.append(row)
    return int(any(row.met is False for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
