"""examples/check_certificate.py on every kind of draw, each solved and written as `hjdist solve` does.

    python -m benchmarks.certificates [DRAWS]

DRAWS is the number of each kind. Exits non-zero if a ceiling is not proved.
"""

import dataclasses
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hjdist
from hjdist._relay.files.channels import write_channels
from hjdist._relay.solution import solution_arrays
from hjdist._util.array_files import write_arrays

CHECKER = Path(__file__).parents[1] / "examples" / "check_certificate.py"
_PER_ANTENNA: dict[str, Any] = {"rectifier": "per-antenna", "helpers": 2}


def _kind(scheme: str, change: Callable[[hjdist.Channels], dict[str, Any]] | None = None, **settings: Any) -> Any:
    def draw(count: int) -> hjdist.Channels:
        channels = hjdist.draw(count, errors=True, **settings)
        return dataclasses.replace(channels, **change(channels)) if change else channels

    return scheme, draw


def _unknown_eves(channels: hjdist.Channels) -> dict[str, Any]:
    return {"relay_eve": 0 * channels.relay_eve, "helper_eve": 0 * channels.helper_eve}


def _parallel(channels: hjdist.Channels) -> dict[str, Any]:
    return {"relay_eve": 0.3j * channels.relay_bob, "helper_eve": -3 * channels.helper_bob}


_exact, _robust = partial(_kind, "optimal"), partial(_kind, "robust-exact")
KINDS: dict[str, tuple[str, Callable[[int], hjdist.Channels]]] = {
    "exact": _exact(),
    "exact, one antenna": _exact(antennas=1, ps_dbm=45),
    "exact, parallel": _exact(_parallel),
    "exact, quiet": _exact(noise_dbm=-130),
    "exact, several Eves": _exact(eves=3, harvester="logistic"),
    "exact, arrays": _exact(eves=2, eve_antennas=2, helper_antennas=2, noise_eve_dbm=-55),
    "exact, collusion": _exact(eves=3, eves_collude=True, helpers=0, antennas=4),
    "exact, quiet arrays": _exact(eve_antennas=3, noise_dbm=-130, pr_dbm=30),
    "errors": _robust(),
    "errors, one antenna": _robust(antennas=1, ps_dbm=45),
    "errors, no helpers": _robust(helpers=0, antennas=2, pr_dbm=30),
    "errors, parallel": _robust(_parallel),
    "errors, wide": _robust(error_eve=1, error_legitimate=0.8),
    "errors, quiet": _robust(noise_dbm=-114),
    "errors, unknown Eve": _robust(_unknown_eves),
    "errors, a table": _robust(harvester="-15:-22 -10:-15 -8:-15.1 0:-3", saturation_dbm=-3),
    "errors, rectifiers": _robust(sensitivity_dbm=-12, **_PER_ANTENNA),
    "errors, logistic rectifiers": _robust(harvester="logistic", **_PER_ANTENNA),
    "errors, several Eves": _robust(eves=3, helpers=2),
    "errors, exact Eves": _robust(eves=3, antennas=4, helpers=1, error_eve=0, error_legitimate=0.1, pr_dbm=30),
    "errors, unknown Eves": _robust(_unknown_eves, eves=2, helpers=1),
    "errors, quiet Eves": _robust(eves=2, helpers=1, noise_dbm=-130),
}


def solved_files(folder: Path, channels: hjdist.Channels, scheme: str, **settings: Any) -> tuple[Path, Path]:
    first, second = folder / "channels.npz", folder / "designs.npz"
    write_channels(first, channels)
    write_arrays(second, solution_arrays(hjdist.solve(channels, scheme, **settings), {"scheme": scheme}, matrices=True))
    return first, second


def main(count: int = 50) -> int:
    warnings.simplefilter("ignore")
    faults = 0
    with tempfile.TemporaryDirectory() as folder:
        for kind, (scheme, draw) in KINDS.items():
            print(f"{kind}:", end=" ", flush=True)
            files = solved_files(Path(folder), draw(count), scheme)
            faults += subprocess.run([sys.executable, CHECKER, *files], check=False).returncode
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
