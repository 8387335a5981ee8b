"""`hjdist init`: write a commented campaign to start from."""

import argparse
import os
import shlex
from pathlib import Path

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE

_START = """\
## Built-in schemes: {schemes}
schemes: [optimal, zero-forcing, no-jamming]
draws: 500
sweep:
  ps_dbm: 0:5:30  # FROM:STEP:TO, or a list such as [0, 10, 20]

## The other settings follow with their defaults. To change one, remove the "# " before it.
"""
_IN_START = ("name", "schemes", "draws", "ps_dbm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, default=Path(CAMPAIGN_FILE), metavar="FILE", help="default: %(default)s"
    )


def execute(args: argparse.Namespace) -> int:
    path: Path = args.file
    if os.path.lexists(path):
        raise HjdistError(f"{path} already exists. Name a new file, as in: hjdist init my-campaign.yaml")
    write_text(path, campaign_template(path.stem))
    print(f"Wrote {path}. Edit it, then run: hjdist run {shlex.quote(str(path))}")
    return 0


def campaign_template(name: str) -> str:
    from hjdist._experiments.choice import find_experiment
    from hjdist._radio.schemes.catalogue import SCHEMES
    from hjdist._sweep.campaign.campaign import setting_table
    from hjdist._sweep.campaign.dump import commented_defaults, setting_line

    table = setting_table(find_experiment(None))
    others = commented_defaults({key: setting for key, setting in table.items() if key not in _IN_START})
    return f"{setting_line(table['name'], name)}\n{_START.format(schemes=', '.join(SCHEMES))}{others}"
