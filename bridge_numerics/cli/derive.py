"""`hbridge derive`: a model's optimality system, as LaTeX, PDF or JSON."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge_numerics.cli.common import (
    FAILED,
    SUCCESS,
    add_command,
    add_problem,
    check_output,
    overrides,
    print_json,
)

if TYPE_CHECKING:
    from bridge_theory.deriving import Derivation


def register(commands: Any) -> None:
    """Add the command and its options."""
    parser = add_command(
        commands,
        "derive",
        "derive a model's optimality system and typeset it",
        "hbridge derive cahn-hilliard\n"
        "hbridge derive model.toml --out model.tex --pdf\n"
        "hbridge derive model.toml --fragment --width column --out section.tex\n"
        "hbridge derive model.toml --json",
    )
    add_problem(parser)
    parser.add_argument("--out", metavar="FILE.tex", help="write the LaTeX here, not to the screen")
    parser.add_argument("--pdf", action="store_true", help="also compile a PDF (needs pdflatex)")
    parser.add_argument(
        "--fragment", action="store_true", help="leave out the preamble, for \\input"
    )
    parser.add_argument("--width", help="of the text: article, column (revtex4-2), 300 or 8.6cm")
    parser.add_argument("--label-prefix", metavar="P", help="label the equations, as P:costate")
    parser.add_argument("--equations-only", action="store_true", help="leave out prose and steps")
    parser.add_argument(
        "--given-physics",
        action="store_true",
        help="hold v and R fixed when the field is varied, as the paper does",
    )


def run(args: argparse.Namespace) -> int:
    """Derive, then write whatever was asked for."""
    from bridge_theory.deriving import default_title, derive
    from bridge_theory.errors import InputError
    from bridge_theory.files import atomic, write_text
    from bridge_theory.latex.pdf import compile_latex
    from bridge_theory.reading.document import read_document

    document = read_document(args.problem).overridden(overrides(args))
    files = _files(args)
    style = {key: getattr(args, key) for key in ("width", "label_prefix", "equations_only")}
    try:
        title = default_title(args.problem)
        derivation = derive(document, given_physics=args.given_physics, title=title)
        result = derivation.to_dict() if args.json else {}
        latex = derivation.latex(fragment=args.fragment, **style) if files or not args.json else ""
    except InputError as error:
        if str(error).startswith(document.root.source):
            raise
        raise InputError(f"{args.problem}: {error}") from None
    if "tex" in files:
        write_text(files["tex"], latex)
        print(f"wrote {files['tex']}", file=sys.stderr)
    if "pdf" in files:
        pdf = compile_latex(derivation.latex(**style)).pdf
        with atomic(files["pdf"]) as temporary:
            temporary.write_bytes(pdf)
        print(f"wrote {files['pdf']}", file=sys.stderr)
    if args.json:
        print_json(result | {"files": [str(path) for path in files.values()]})
    elif not files:
        print(latex, end="")
    return _report_failures(derivation)


def _report_failures(derivation: "Derivation") -> int:
    """Name each result that failed its check, and return the exit status."""
    from bridge_theory.checking import Outcome

    passed = derivation.passed
    prefix = "warning" if passed else "hbridge derive"
    for found in derivation.checks:
        if found.outcome is Outcome.FAILED:
            reason = found.reason.rstrip(".")
            print(f"{prefix}: {found.name} failed its check: {reason}.", file=sys.stderr)
    return SUCCESS if passed else FAILED


def _files(args: argparse.Namespace) -> dict[str, Path]:
    """The files to write, by kind, each proved writable."""
    from bridge_theory.errors import InputError
    from bridge_theory.files import check_writable

    files = {} if args.out is None else {"tex": Path(args.out)}
    if files and files["tex"].suffix.lower() in (".pdf", ".toml", ".json"):
        raise InputError(
            f"--out {args.out}: this file would hold LaTeX. End its name in .tex, "
            "and add --pdf for a PDF beside it."
        )
    if files:
        check_output(args.out, [args.problem])
    if args.pdf:
        beside = files.get("tex", Path(Path(args.problem).name))
        files["pdf"] = check_writable(beside.with_suffix(".pdf"))
    return files
