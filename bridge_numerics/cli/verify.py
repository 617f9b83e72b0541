"""`hbridge verify`."""

import argparse
import sys
import time
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.cli.reading import add_reading, reading_of
from bridge_numerics.compilation_cache import use_compilation_cache

_STATUS = {"pass": common.SUCCESS, "fail": common.FAILED, "inconclusive": common.INCONCLUSIVE}


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "verify",
        "judge trajectories made by any solver",
        "hbridge verify well.toml mine.csv\n"
        "hbridge verify well.toml mine.mat --rtol 1e-3 --plot departure.png\n"
        "hbridge verify well.toml simulated.npz --forward\n"
        "hbridge verify well.toml run-20.npz run-40.npz run-80.npz --json",
    )
    common.add_problem(parser)
    parser.add_argument(
        "trajectories",
        nargs="+",
        metavar="TRAJECTORY",
        help="t and state, as .npz, .npy, .mat, HDF5, NetCDF, CSV, JSON, .xlsx, PVD or XDMF, or a "
        "folder with one file for each time; several give the observed order",
    )
    parser.add_argument(
        "--rtol",
        type=float,
        default=1e-2,
        metavar="R",
        help="how far each variable may be from an optimum, as a fraction of its range or of what "
        "the control changes in it, whichever is less (default 0.01)",
    )
    parser.add_argument(
        "--forward",
        action="store_true",
        help="judge only whether the path obeys the dynamics, under its control or under none",
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop by then; the verdict is inconclusive unless it has been shown",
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
    from bridge_numerics.monitor import checked_time_limit
    from bridge_numerics.problem import load_problem

    limit = checked_time_limit(args.time_limit, "--time-limit")
    seed = stored_seed(args.trajectories[0]) if args.seed is None else args.seed
    problem = load_problem(args.problem, seed=seed, overrides=common.overrides(args))
    if args.plot:
        from bridge_numerics.figures.style import check_format

        check_format(args.plot)
        common.check_output(
            args.plot, [args.problem, *args.trajectories, *problem.document.files()]
        )
    use_compilation_cache()

    from bridge_numerics.verification.verifier import verify

    left = max(limit - (time.monotonic() - args.began), sys.float_info.min)
    options = {"rtol": args.rtol, "forward": args.forward, "time_limit": left, "progress": True}
    result = verify(problem, *args.trajectories, **options, **vars(reading_of(args)))
    if args.plot:
        result.plot(args.plot)
        print(f"wrote {args.plot}", file=sys.stderr)
    if args.json:
        common.print_json(result.as_dict())
    else:
        print(result)
    return _STATUS[result.verdict]
