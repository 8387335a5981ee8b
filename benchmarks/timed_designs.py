"""Time whole designs in whichever hjdist is on the path, through what every release has of the public API.

python timed_designs.py SETTINGS_JSON SCHEME=CHANNELS.npz ...

It prints JSON: where hjdist is, and for each scheme the CPU seconds for a design and every draw's bound.
"""

import json
import sys
import time

import numpy as np

import hjdist


def timed(scheme: str, file: str, scenario: hjdist.Scenario) -> dict[str, object]:
    channels = hjdist.Channels(**np.load(file))
    seconds: list[float] = []
    hjdist.solve(channels[:10], scheme, scenario=scenario)
    # A call that is over quickly is repeated, since its first run may load more code.
    while len(seconds) < 3 and sum(seconds) < 1.5:
        start = time.process_time()
        solution = hjdist.solve(channels, scheme, scenario=scenario)
        seconds.append(time.process_time() - start)
    return {"seconds": min(seconds) / len(channels), "bound": solution.bound.tolist()}


if __name__ == "__main__":
    scenario = hjdist.Scenario(**json.loads(sys.argv[1]))
    files = dict(word.split("=", 1) for word in sys.argv[2:])
    print(json.dumps({"hjdist": hjdist.__file__} | {name: timed(name, file, scenario) for name, file in files.items()}))
