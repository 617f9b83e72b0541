"""`hbridge derive`: a model's optimality system, as LaTeX, PDF, JSON or a program."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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
    from bridge_theory.reading.document import Document

_SUFFIXES = {"numpy": ".py", "matlab": ".m", "py-pde": ".py"}
_TYPESETTING = ("pdf", "fragment", "width", "label_prefix", "equations_only")


def register(commands: Any) -> None:
    """Add the command and its options."""
    parser = add_command(
        commands,
        "derive",
        "derive a model's optimality system and typeset it",
        "hbridge derive cahn-hilliard\n"
        "hbridge derive model.toml --out model.tex --pdf\n"
        "hbridge derive model.toml --fragment --width column --out section.tex\n"
        "hbridge derive model.toml --code numpy --out model.py\n"
        "hbridge derive model.toml --json",
    )
    add_problem(parser)
    parser.add_argument(
        "--out", metavar="FILE", help="write the LaTeX or the program here, not to the screen"
    )
    parser.add_argument(
        "--code",
        choices=tuple(_SUFFIXES),
        help="write the optimality system as a program that needs nothing of ours",
    )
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
    from bridge_theory.reading.document import read_document

    document = read_document(args.problem).overridden(overrides(args))
    files = _program_file(args) if args.code else _typeset_files(args)
    with _placed(args, document):
        title = default_title(args.problem)
        derivation = derive(document, given_physics=args.given_physics, title=title)
        result = derivation.to_dict() if args.json else {}
    if not args.code:
        _typeset(args, document, derivation, files)
    elif derivation.passed:
        result |= _write_program(args, document, derivation)
    else:
        print("hbridge derive: no program was written.", file=sys.stderr)
        files = {}
    if args.json:
        print_json(result | {"files": [str(path) for path in files.values()]})
    return _report_failures(derivation)


@contextmanager
def _placed(args: argparse.Namespace, document: "Document") -> Iterator[None]:
    """Name the problem in each error that does not."""
    from bridge_theory.errors import InputError

    try:
        yield
    except InputError as error:
        if str(error).startswith(document.root.source):
            raise
        raise InputError(f"{args.problem}: {error}") from None


def _typeset(
    args: argparse.Namespace, document: "Document", derivation: "Derivation", files: dict[str, Path]
) -> None:
    from bridge_theory.files import atomic, write_text
    from bridge_theory.latex.pdf import compile_latex

    if args.json and not files:
        return
    style = {key: getattr(args, key) for key in ("width", "label_prefix", "equations_only")}
    with _placed(args, document):
        latex = derivation.latex(fragment=args.fragment, **style)
    if "tex" in files:
        write_text(files["tex"], latex)
        print(f"wrote {files['tex']}", file=sys.stderr)
    if "pdf" in files:
        pdf = compile_latex(derivation.latex(**style)).pdf
        with atomic(files["pdf"]) as temporary:
            temporary.write_bytes(pdf)
        print(f"wrote {files['pdf']}", file=sys.stderr)
    if not files:
        print(latex, end="")


def _write_program(
    args: argparse.Namespace, document: "Document", derivation: "Derivation"
) -> dict[str, Any]:
    """Write or print the program, and return what the JSON gains."""
    from bridge_numerics.cli.program_numbers import read_numbers
    from bridge_theory.files import write_text
    from bridge_theory.programs import Program

    name = Path(args.out).stem if args.out else "optimality_system"
    with _placed(args, document):
        program = Program(derivation, args.code, read_numbers(document, derivation), name)
        text = program.text
    for note in program.notes:
        print(f"note: {note}", file=sys.stderr)
    if args.out:
        write_text(Path(args.out), text)
        print(f"wrote {args.out}", file=sys.stderr)
    elif not args.json:
        print(text, end="")
    return {"notes": program.notes} | ({} if args.out else {"code": text})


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


def _program_file(args: argparse.Namespace) -> dict[str, Path]:
    """The program's file, proved writable, unless it goes to the screen."""
    from bridge_theory.errors import InputError

    for key in _TYPESETTING:
        if getattr(args, key) not in (None, False):
            flag = "--" + key.replace("_", "-")
            raise InputError(f"{flag} is for LaTeX, and does not go with --code. Leave one out.")
    if args.given_physics:
        raise InputError(
            "--given-physics leaves terms out of the costate equation, so a program would not "
            "find the optimum. Leave it out with --code."
        )
    if args.out is None:
        return {}
    if Path(args.out).suffix != _SUFFIXES[args.code]:
        raise InputError(
            f"--out {args.out}: this file would hold a program for {args.code}. End its name in "
            f"{_SUFFIXES[args.code]}."
        )
    check_output(args.out, [args.problem])
    return {"code": Path(args.out)}


def _typeset_files(args: argparse.Namespace) -> dict[str, Path]:
    """The files to write, by kind, each proved writable."""
    from bridge_theory.errors import InputError
    from bridge_theory.files import check_writable

    files = {} if args.out is None else {"tex": Path(args.out)}
    if files and files["tex"].suffix.lower() in (".pdf", ".toml", ".json"):
        raise InputError(
            f"--out {args.out}: this file would hold LaTeX. End its name in .tex, "
            "and add --pdf for a PDF beside it."
        )
    if files and files["tex"].suffix in _SUFFIXES.values():
        raise InputError(
            f"--out {args.out}: this file would hold LaTeX. For a program add --code, with one of "
            f"{', '.join(_SUFFIXES)}."
        )
    if files:
        check_output(args.out, [args.problem])
    if args.pdf:
        beside = files.get("tex", Path(Path(args.problem).name))
        files["pdf"] = check_writable(beside.with_suffix(".pdf"))
    return files
