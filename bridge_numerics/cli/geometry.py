"""`hbridge geometry`."""

import argparse
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.compilation_cache import use_compilation_cache


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "geometry",
        "draw the paper's Figure 3 for a problem: its optimal paths with and without physics",
        "hbridge geometry well.toml --out geometry.pdf\n"
        "hbridge geometry cahn-hilliard --set parameters.eps=2 --set control.horizon=0.12 "
        "--set control.steps=96 --out paths.png --data paths.npz",
    )
    common.add_problem(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg")
    parser.add_argument("--data", metavar="FILE.npz", help="also save the curves that are drawn")
    parser.add_argument(
        "--paths", type=int, default=128, metavar="N", help="paths that APIC samples; 0 for none"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="draws noise, states and coefficients"
    )


def run(args: argparse.Namespace) -> int:
    """Solve twice, draw, and say what was left out."""
    from bridge_numerics.figures.style import check_format, save_data
    from bridge_numerics.problem import load_problem
    from bridge_theory.errors import InputError

    check_format(args.out)
    if args.data and Path(args.data).suffix.lower() != ".npz":
        raise InputError(f"{args.data}: the data are a NumPy archive. End its name in .npz.")
    problem = load_problem(args.problem, seed=args.seed, overrides=common.overrides(args))
    written = list(filter(None, (args.out, args.data)))
    for path in written:
        common.check_output(path, [args.problem, *problem.document.files()])
    use_compilation_cache()

    from bridge_numerics.figures.transport import draw_geometry
    from bridge_numerics.path_geometry.solving import solve_geometry

    geometry = solve_geometry(problem, args.paths)
    draw_geometry(geometry, args.out)
    if args.data:
        save_data(args.data, geometry)
    if args.json:
        common.print_json({"written": written, "notes": geometry.notes})
    else:
        print(*geometry.notes, f"Wrote {' and '.join(written)}", sep="\n")
    return common.SUCCESS
