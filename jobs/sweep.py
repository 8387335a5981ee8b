#!/usr/bin/env python3
"""The main job: `hjdist run` on Ray. It takes that command's arguments, and runs `quickstart` without any.

python jobs/sweep.py [CAMPAIGN] [--out DIR] [--set NAME=VALUE]...
ray submit cluster.yaml jobs/sweep.py -- [CAMPAIGN] [--out DIR] [--set NAME=VALUE]...
"""

import sys

from hjdist._cli.main import main, outlive_the_terminal

if __name__ == "__main__":
    outlive_the_terminal()
    sys.exit(main(["run", "--engine", "ray", *sys.argv[1:]]))
