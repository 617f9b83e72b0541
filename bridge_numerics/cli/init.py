"""`hbridge init`."""

import argparse
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common

_STARTERS = ("landscape", "field", "particles")
GALLERY = (
    *("gray-scott", "drop", "switching", "schrodinger-bridge"),
    *("heated-rod", "maier-stein", "noisy-well", "adjoint-hunt", "moving-trap"),
    *("nucleation", "active-nematic", "spiral-wave", "keller-segel"),
)


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "init",
        "write a commented problem file to edit",
        "hbridge init well.toml\n"
        "hbridge init stripes.toml --from field\n"
        "hbridge init ring.toml --from gray-scott\n"
        "hbridge init my-droplets.toml --from droplets",
    )
    parser.add_argument("file", nargs="?", default="problem.toml", metavar="FILE.toml")
    parser.add_argument(
        "--from",
        dest="source",
        default="landscape",
        metavar="NAME",
        help=f"a kind of model ({', '.join(_STARTERS)}), a built-in problem, or a study of the "
        f"gallery ({', '.join(GALLERY)})",
    )


def run(args: argparse.Namespace) -> int:
    """Copy the starter, unless that would replace a file."""
    from bridge_theory.errors import InputError, suggestion
    from bridge_theory.files import write_text
    from bridge_theory.reading.document import BUILT_IN, BUILT_IN_FOLDER, BUILT_IN_PDES

    names = {name: f"starter-{name}" for name in _STARTERS}
    names |= {name: name for name in (*BUILT_IN, *BUILT_IN_PDES)}
    names |= {name: f"gallery/{name}" for name in GALLERY}
    if args.source not in names:
        raise InputError(f"--from: unknown name {args.source!r}. {suggestion(args.source, names)}")
    if args.file in names:
        raise InputError(
            f"{args.file}: names what to start from, where the new file's name belongs. "
            f"Write: hbridge init {args.file}.toml --from {args.file}"
        )
    if Path(args.file).exists():
        raise InputError(f"{args.file}: already exists, and is left as it is. Choose another name.")
    write_text(
        args.file, (BUILT_IN_FOLDER / f"{names[args.source]}.toml").read_text(encoding="utf-8")
    )
    print(f"Wrote {args.file}. Edit it, then try: hbridge solve {args.file} --out run.npz")
    return common.SUCCESS
