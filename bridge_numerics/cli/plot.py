"""`hbridge plot`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "plot",
        "draw a saved run: snapshots, the target and the error, or a movie",
        "hbridge plot run.npz\n"
        "hbridge plot run.npz --out run.pdf\n"
        "hbridge plot run.npz --out run.gif",
    )
    parser.add_argument("run", metavar="RUN.npz", help="a file from hbridge solve --out")
    parser.add_argument(
        "--out", metavar="FILE", help="a .png, .pdf, .svg or .gif (default: the run's name, .png)"
    )


def run(args: argparse.Namespace) -> int:
    """Draw the run."""
    from bridge_numerics.figures.runs import run_figure, title_of, write_movie
    from bridge_numerics.figures.style import PICTURES, check_format
    from bridge_numerics.runs import load_run

    saved = load_run(args.run)
    out = args.out or str(Path(args.run).with_suffix(".png"))
    # A run may have moved, so its patterns are looked for beside it and beside its problem file.
    document = saved.problem.document
    patterns = [
        *document.files(),
        *replace(document, folder=Path(document.root.source).parent).files(),
    ]
    check_format(out, (*PICTURES, ".gif"))
    common.check_output(out, inputs=[args.run, *patterns])
    if out.lower().endswith(".gif"):
        write_movie(saved, out, title_of(saved))
    else:
        run_figure(saved, out)
    print(f"Wrote {out}")
    return common.SUCCESS
