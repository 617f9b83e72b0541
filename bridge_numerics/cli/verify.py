"""`hbridge verify`."""

import argparse
import sys
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.cli.reading import add_reading, reading_of

_STATUS = {"pass": common.SUCCESS, "fail": common.FAILED, "inconclusive": common.INCONCLUSIVE}


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "verify",
        "judge trajectories made by any solver",
        "hbridge verify well.toml mine.csv\n"
        "hbridge verify well.toml mine.mat --rtol 1e-3 --plot departure.png\n"
        "hbridge verify well.toml run-20.npz run-40.npz run-80.npz --json",
    )
    common.add_problem(parser)
    parser.add_argument(
        "trajectories",
        nargs="+",
        metavar="TRAJECTORY",
        help="t and state, as .npz, .npy, .mat, HDF5, NetCDF, CSV, JSON or .xlsx, or a folder with "
        "one file for each time; several give the observed order",
    )
    parser.add_argument(
        "--rtol",
        type=float,
        default=1e-2,
        metavar="R",
        help="how far a path may be from an optimum, as a share of its span (default 0.01)",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="draw where the path departs (PNG, PDF or SVG)"
    )
    parser.add_argument(
        "--seed",
        type=int,
        metavar="S",
        help="draws the problem's random states and coefficients (default: a run file's own, or 0)",
    )
    add_reading(parser)


def run(args: argparse.Namespace) -> int:
    """Judge, print and draw."""
    from bridge_numerics.io import stored_seed
    from bridge_numerics.problem import load_problem

    seed = stored_seed(args.trajectories[0]) if args.seed is None else args.seed
    problem = load_problem(args.problem, seed=seed, overrides=common.overrides(args))
    if args.plot:
        from bridge_numerics.figures.style import check_format

        check_format(args.plot)
        common.check_output(
            args.plot, [args.problem, *args.trajectories, *problem.document.files()]
        )
    common.use_compilation_cache()

    from bridge_numerics.verification.verifier import verify

    result = verify(
        problem, *args.trajectories, rtol=args.rtol, **vars(reading_of(args)), progress=True
    )
    if args.plot:
        result.plot(args.plot)
        print(f"wrote {args.plot}", file=sys.stderr)
    if args.json:
        common.print_json(result.as_dict())
    else:
        print(result)
    return _STATUS[result.verdict]
