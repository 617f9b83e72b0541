"""`hbridge init`."""

import argparse
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common

_STARTERS = ("landscape", "field", "particles")


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "init",
        "write a commented problem file to edit",
        "hbridge init well.toml\n"
        "hbridge init stripes.toml --from field\n"
        "hbridge init my-droplets.toml --from droplets",
    )
    parser.add_argument("file", nargs="?", default="problem.toml", metavar="FILE.toml")
    parser.add_argument(
        "--from",
        dest="source",
        default="landscape",
        metavar="NAME",
        help=f"a kind of model ({', '.join(_STARTERS)}) or a built-in problem",
    )


def run(args: argparse.Namespace) -> int:
    """Copy the starter, unless that would replace a file."""
    from bridge_theory.errors import InputError, suggestion
    from bridge_theory.files import write_text
    from bridge_theory.reading.document import BUILT_IN, BUILT_IN_FOLDER

    names = (*_STARTERS, *BUILT_IN)
    if args.source not in names:
        raise InputError(f"--from: unknown name {args.source!r}. {suggestion(args.source, names)}")
    if Path(args.file).exists():
        raise InputError(f"{args.file}: already exists, and is left as it is. Choose another name.")
    name = f"starter-{args.source}" if args.source in _STARTERS else args.source
    write_text(args.file, (BUILT_IN_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    print(f"Wrote {args.file}. Edit it, then try: hbridge solve {args.file} --out run.npz")
    return common.SUCCESS
