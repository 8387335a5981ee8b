"""What `solve` and `score` share: reading the channel file, and telling the outcome."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from hjdist._api.designing import channels_in
from hjdist._base.array_files import check_output
from hjdist._base.errors import HjdistError
from hjdist._radio.model.channels import Channels
from hjdist._radio.solution import Solution, conditions_text, outcome_text


def read_input_channels(args: argparse.Namespace, values: Mapping[str, Any]) -> Channels:
    if args.out:
        check_output(args.out)
        if args.out.resolve() in {path.resolve() for path in (args.channels, getattr(args, "designs", args.channels))}:
            raise HjdistError(f"--out would overwrite the input {args.out}. Choose another name.")
    return channels_in(args.channels, values)


def tell_outcome(channels: Channels, solution: Solution) -> int:
    """Print the mean rate, the causes of failure and the conditions, and return the exit code."""
    print(outcome_text(channels, solution))
    print(conditions_text(solution))
    return int(np.isnan(solution.rate).any())
