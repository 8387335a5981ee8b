"""`hjdist init`: write a commented campaign to start from."""

import argparse
import os
import shlex
from pathlib import Path

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.campaign.template import campaign_template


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
