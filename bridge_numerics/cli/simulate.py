"""`hbridge simulate`."""

import argparse
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.cli.reading import add_reading, control_shape, reading_of
from bridge_numerics.compilation_cache import use_compilation_cache


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "simulate",
        "run a problem forward, with no control or under a saved one",
        "hbridge simulate film.toml --out free.npz\n"
        "hbridge simulate film.toml --control run.npz --json\n"
        "hbridge simulate cahn-hilliard --paths 256",
    )
    common.add_problem(parser)
    parser.add_argument(
        "--control",
        metavar="FILE",
        help="replay the control of a bridge, or of any file that verify reads",
    )
    parser.add_argument(
        "--feedback",
        action="store_true",
        help="hold the replay near the bridge by Riccati feedback",
    )
    parser.add_argument(
        "--rtol", type=float, default=1e-6, metavar="R", help="error of a step (default 1e-6)"
    )
    parser.add_argument(
        "--stiff",
        action=argparse.BooleanOptionalAction,
        help="force or forbid the stiff solver, which otherwise takes over where it is needed",
    )
    parser.add_argument(
        "--no-space-error",
        action="store_true",
        help="skip the run on a second grid, which estimates the error in space",
    )
    parser.add_argument("--paths", type=int, metavar="N", help="average this many noisy paths")
    parser.add_argument(
        "--seed",
        type=int,
        metavar="S",
        help="draws noise, states and coefficients (default: that of --control, or 0)",
    )
    parser.add_argument("--out", metavar="RUN.npz", help="save the run")
    add_reading(parser)


def run(args: argparse.Namespace) -> int:
    """Simulate, save and summarise."""
    from bridge_numerics.io.controls import read_control
    from bridge_numerics.io.sources import is_run_file, stored_seed
    from bridge_numerics.problem.loading import build_problem
    from bridge_numerics.run import load_run
    from bridge_theory.reading.document import read_document

    seed = stored_seed(args.control) if args.seed is None else args.seed
    document = read_document(args.problem).overridden(common.overrides(args))
    stated = document.root.table
    if "target" not in stated("states") and "terminal_cost" not in stated("control"):
        document = document.overridden({"control.terminal_cost": 0})  # A simulation needs no goal.
    problem = build_problem(document, seed)
    control: Any = None
    times = None
    if args.control and is_run_file(args.control):
        control = load_run(args.control)
    elif args.control:
        times, control = read_control(
            problem, args.control, reading_of(args), control_shape(problem)
        )
    if args.out is not None:
        inputs = [args.problem, args.control, *document.files()]
        common.check_run_output(args.out, filter(None, inputs))
    use_compilation_cache()

    from bridge_numerics.simulation import simulate

    result = simulate(
        problem,
        control,
        rtol=args.rtol,
        stiff=args.stiff,
        paths=args.paths,
        times=times,
        feedback=args.feedback,
        space_error=not args.no_space_error,
        progress=True,
    )
    return common.report_run(result, args)
