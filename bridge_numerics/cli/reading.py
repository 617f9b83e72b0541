"""The arguments that say how to read another program's file."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bridge_numerics.io import Reading
    from bridge_numerics.problem import Problem


def add_reading(parser: argparse.ArgumentParser) -> None:
    """--rename, --ignore and --grid."""
    parser.add_argument(
        "--rename",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="read the file's array or column OLD as NEW, as in force=control",
    )
    parser.add_argument(
        "--ignore", action="append", default=[], metavar="NAME", help="leave out an array or column"
    )
    parser.add_argument(
        "--grid",
        metavar="KIND",
        help="where a field without coordinates lies: centres, fft, nodes, right, interior, "
        "chebyshev or chebyshev-roots; commas give one for each axis",
    )


def reading_of(args: argparse.Namespace) -> "Reading":
    """Those arguments as one value."""
    from bridge_numerics.io import Reading
    from bridge_theory.errors import InputError

    rename = {}
    for setting in args.rename:
        old, _, new = (part.strip() for part in setting.rpartition("="))
        if not old or not new:
            raise InputError(f"--rename {setting}: write OLD=NEW, as in --rename force=control.")
        rename[old] = new
    return Reading(rename, args.ignore, args.grid)


def control_shape(problem: "Problem") -> tuple[int, ...]:
    """The shape of one row of a run's `control`."""
    import numpy as np

    from bridge_numerics.discretise.build import task_of
    from bridge_numerics.runtime import with_runtime

    task = with_runtime(task_of)(problem, steered=False)
    zeros = np.zeros((1, len(task.initial), np.size(task.system.weights)))
    return task.layout.controls(zeros)["control"].shape[1:]
