#!/usr/bin/env python3
"""The main job. It takes the arguments of `hjdist run`, and runs `quickstart` without any.

python jobs/sweep.py [CAMPAIGN] [--out DIR] [--set NAME=VALUE]...
ray submit cluster.yaml jobs/sweep.py -- [CAMPAIGN] [--out DIR] [--set NAME=VALUE]...
"""

import sys

from hjdist._cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
