"""`hbridge solve`."""

import argparse
import time
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.compilation_cache import use_compilation_cache


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "solve",
        "find the optimal control of a problem",
        "hbridge solve well.toml --out run.npz\n"
        "hbridge solve cahn-hilliard --method apic --seed 3 --json\n"
        "hbridge solve allen-cahn --set control.horizon=0.3 --set control.steps=60",
    )
    common.add_problem(parser)
    parser.add_argument(
        "--method",
        choices=("bridge", "apic"),
        default="bridge",
        help="the noise-free optimum (default), or closed-loop path integral control",
    )
    parser.add_argument("--paths", type=int, metavar="N", help="paths that APIC samples each step")
    parser.add_argument(
        "--unguided", action="store_true", help="sample uncontrolled paths, as the paper does"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="draws noise, states and coefficients"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop by then with the best path so far, and exit with 1",
    )
    parser.add_argument(
        "--out",
        metavar="RUN.npz",
        help="save the run; if the solve is interrupted, the same command resumes it",
    )


def run(args: argparse.Namespace) -> int:
    """Solve, save and summarise."""
    from bridge_numerics.monitor import checked_time_limit
    from bridge_numerics.problem import load_problem
    from bridge_numerics.solving import solved
    from bridge_theory.errors import InputError

    if args.method != "apic" and args.unguided:
        raise InputError("--unguided: is a form of APIC. Add --method apic.")
    limit = checked_time_limit(args.time_limit, "--time-limit")
    options = {"apic.paths": args.paths, "apic.guide": "none" if args.unguided else None}
    overrides = common.overrides(args) | {k: v for k, v in options.items() if v is not None}
    problem = load_problem(args.problem, seed=args.seed, overrides=overrides)
    if args.out is not None:
        common.check_run_output(args.out, [args.problem, *problem.document.files()])
    use_compilation_cache()

    checkpoint = f"{args.out}.checkpoint" if args.out else None
    left = limit - (time.monotonic() - args.began)
    with solved(problem, args.method, True, checkpoint, left) as result:
        return common.report_run(result, args)
