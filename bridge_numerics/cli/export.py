"""`hbridge export`."""

import argparse
import sys
from typing import Any

from bridge_numerics.cli import common


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "export",
        "write a saved run for other programs, with its coordinates and names",
        "hbridge export run.npz --out run.nc\nhbridge export run.npz --out run.csv\n"
        "hbridge export run.npz --gains --out law.mat",
    )
    parser.add_argument("run", metavar="RUN.npz", help="a file from hbridge solve --out")
    parser.add_argument("--out", metavar="FILE", required=True, help="a .nc, .mat or .csv file")
    parser.add_argument(
        "--gains",
        action="store_true",
        help="write the run's controller instead: its path, its control and the Riccati gains",
    )


def run(args: argparse.Namespace) -> int:
    """Write the file."""
    from bridge_numerics.io.writing import write_dataset
    from bridge_numerics.run import load_run

    saved = load_run(args.run)
    common.check_output(args.out, [args.run, *saved.problem.document.files()])
    if args.gains:
        from bridge_numerics.compilation_cache import use_compilation_cache

        use_compilation_cache()
        from bridge_numerics.feedback.export import write_controller

        write_controller(saved.controller(), saved.problem.seed, args.out)
    elif left_out := write_dataset(saved.to_xarray(), args.out):
        print(
            f"warning: one table cannot hold both particles and a grid, so {', '.join(left_out)} "
            "is left out. Use .nc or .mat for both.",
            file=sys.stderr,
        )
    if not saved.converged:
        print(f"warning: this run did not converge: {saved.message}", file=sys.stderr)
    print(f"Wrote {args.out}")
    return common.SUCCESS
