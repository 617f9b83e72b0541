"""`hbridge plot`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.cli.reading import add_reading, control_shape, reading_of


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "plot",
        "draw a saved run: its state and control, any expression of them, or a movie",
        "hbridge plot run.npz\n"
        "hbridge plot run.npz --out run.pdf\n"
        "hbridge plot run.npz --show phi --show 'grad(phi)**2' --times 0,0.5,1\n"
        "hbridge plot run.npz --out run.gif\n"
        "hbridge plot mine.csv --problem well.toml",
    )
    parser.add_argument(
        "run",
        metavar="RUN.npz",
        help="a file from hbridge solve --out, or with --problem any that verify reads",
    )
    parser.add_argument("--problem", metavar="PROBLEM", help="the problem of another solver's file")
    parser.add_argument(
        "--out", metavar="FILE", help="a .png, .pdf, .svg or .gif (default: the run's name, .png)"
    )
    parser.add_argument(
        "--show",
        action="append",
        metavar="EXPR",
        help="a field or variable, or any expression of the run's quantities; may be repeated",
    )
    parser.add_argument(
        "--times",
        type=_times,
        metavar="T1,T2,…",
        help="the times of the snapshots, of the profiles on a line, or of a movie's frames",
    )
    parser.add_argument("--no-control", action="store_true", help="leave out the control's panels")
    add_reading(parser)


def _times(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of numbers, as 0,0.5,1 is") from None


def run(args: argparse.Namespace) -> int:
    """Draw the run."""
    from bridge_numerics.figures.runs import draw_run, write_movie
    from bridge_numerics.figures.style import PICTURES, check_format

    saved = _loaded(args)
    out = args.out or str(Path(args.run).with_suffix(".png"))
    # A run may have moved, so its patterns are looked for beside it and beside its problem file.
    document = saved.problem.document
    patterns = [
        *document.files(),
        *replace(document, folder=Path(document.root.source).parent).files(),
    ]
    check_format(out, (*PICTURES, ".gif"))
    common.check_output(out, inputs=[args.run, *patterns])
    chosen = {"show": args.show, "times": args.times, "control": not args.no_control}
    if out.lower().endswith(".gif"):
        write_movie(saved, out, **chosen)
    else:
        draw_run(saved, [out], **chosen)

    print(f"Wrote {out}")
    return common.SUCCESS


def _loaded(args: argparse.Namespace) -> Any:
    from bridge_numerics.io import read_trajectory, stored_seed
    from bridge_numerics.io.sources import is_run_file
    from bridge_numerics.problem import load_problem
    from bridge_numerics.run import load_run
    from bridge_numerics.runs.foreign import run_of_trajectory
    from bridge_theory.errors import InputError

    if args.problem:
        problem = load_problem(args.problem, seed=stored_seed(args.run))
        trajectory = read_trajectory(problem, args.run, reading_of(args))
        for note in trajectory.notes:
            print(note, file=sys.stderr)
        return run_of_trajectory(trajectory, control_shape(problem))
    if Path(args.run).exists() and not is_run_file(args.run):
        raise InputError(
            f"{args.run}: is not a whole run file. Write one with hbridge solve --out, or for "
            "another solver's file name its problem with --problem."
        )
    return load_run(args.run)
