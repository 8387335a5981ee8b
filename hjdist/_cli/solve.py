"""hjdist solve"""

import argparse
from collections import Counter
from pathlib import Path

from hjdist._base.outline import solver_text
from hjdist._cli.arguments import add_arrays_out, add_set, user_path


def solve_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", type=user_path, metavar="CHANNELS", help="a .npz or .mat file")
    parser.add_argument("--scheme", required=True, metavar="NAME", help="a built-in scheme, or file.py:function")
    add_arrays_out(parser)
    add_set(parser)
    parser.add_argument("--gamma-e", type=float, metavar="X", help="solve the one cell with this cap on Eve's SINR")
    parser.add_argument("--no-matrices", action="store_true", help="write the rates, but not W, Q and the certificate")


def solve_command(args: argparse.Namespace) -> int:
    from hjdist._api.designing import FILE_SETTINGS, SCORE_SETTINGS, solve_settings, solve_with
    from hjdist._base.array_files import write_arrays
    from hjdist._cli.channel_input import read_input_channels, tell_outcome
    from hjdist._radio.solution import solution_arrays

    values = solve_settings(args.scheme, args.set, FILE_SETTINGS)
    channels = read_input_channels(args, values)
    solution = solve_with(channels, args.scheme, values, args.gamma_e)
    solving = {name: value for name, value in values.items() if name not in (*SCORE_SETTINGS, *FILE_SETTINGS)}
    record = {"scheme": Path(args.scheme).name, "gamma_e": args.gamma_e, **solving}
    arrays = solution_arrays(solution, record, matrices=not args.no_matrices)
    write_arrays(args.out, arrays, mat_version=args.mat_version)
    code = tell_outcome(channels, solution)
    if text := solver_text(Counter(solution.solver.tolist()), values.get("solver", "auto")):
        print(f"Draws by solver: {text}")
    return code
