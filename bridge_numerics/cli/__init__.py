"""The `hbridge` command. It parses, calls and prints; heavy imports wait until a command runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from bridge_numerics.cli.common import BAD_INPUT, FAILED, INTERRUPTED, print_json
from bridge_numerics.cli.console import spell_out_unencodable

# Each is a module here, with register(commands) and run(args) -> exit status.
COMMANDS = (
    "reproduce",
    "init",
    "derive",
    "solve",
    "simulate",
    "plot",
    "geometry",
    "export",
    "verify",
    "catalogue",
)

_EXAMPLES = """examples:
  hbridge reproduce                     the paper's derivations, figures and checks
  hbridge init well.toml                write a commented problem file to edit
  hbridge derive well.toml --pdf        its optimality system, typeset
  hbridge solve well.toml --out run.npz
  hbridge verify well.toml mine.csv     is my own solver right?

exit status: 0 success, 1 failed check or no convergence, 2 bad input, 3 inconclusive"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    spell_out_unencodable()

    class Parser(argparse.ArgumentParser):
        """Under --json, an error in the arguments is one JSON object too."""

        def error(self, message: str) -> NoReturn:
            if any(len(word) > 2 and "--json".startswith(word) for word in words):
                print_json({"error": message})
            super().error(message)

    parser = Parser(
        prog="hbridge",
        description="Optimal control of pattern-forming systems.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    modules = {name: import_module(f"{__name__}.{name}") for name in COMMANDS}
    for module in modules.values():
        module.register(commands)
    args = parser.parse_args(words)

    from bridge_numerics.errors import SolveError
    from bridge_theory.errors import InputError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            return modules[args.command].run(args)
    except (InputError, OSError) as error:
        return _stop(args, str(error), BAD_INPUT)
    except SolveError as error:
        return _stop(args, str(error), FAILED)
    except MemoryError:
        return _stop(args, "ran out of memory. Use fewer steps, paths or grid points.", FAILED)
    except KeyboardInterrupt as interrupt:
        return _stop(args, f"interrupted. {interrupt}".strip(), INTERRUPTED)


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, which keeps the other commands quick."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"hbridge {version('hamiltonian-bridge')}")
        parser.exit()


def _stop(args: argparse.Namespace, message: str, status: int) -> int:
    print(f"hbridge {args.command}: {message}", file=sys.stderr)
    if getattr(args, "json", False):
        print_json({"error": message} | ({"converged": False} if status == FAILED else {}))
    return status
