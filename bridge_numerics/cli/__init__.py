"""The `hbridge` command. It parses, calls and prints; heavy imports wait until a command runs."""

import argparse
import atexit
import gc
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import NoReturn

from bridge_numerics.cli.common import BAD_INPUT, FAILED, INTERRUPTED, print_json
from bridge_numerics.cli.console import spell_out_unencodable
from bridge_numerics.errors import OutOfMemoryError, SolveError, memory_limits, plain_memory_errors
from bridge_numerics.runtime import OBJECTS_BETWEEN_COLLECTIONS

# Each is a module here, with register(commands) and run(args) -> exit status.
COMMANDS = (
    "reproduce",
    "init",
    "derive",
    "solve",
    "sweep",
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
    if argv is None:
        _collect_rarely()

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
    # A time limit counts from here, before SymPy is imported.
    args = parser.parse_args(words, argparse.Namespace(began=time.monotonic()))

    command = partial(_run, modules[args.command].run, args)
    # A caller that passes the arguments is a Python program, which must not be forked.
    if argv is None and sys.platform == "linux" and memory_limits():
        try:
            with plain_memory_errors():
                from bridge_numerics.cli.supervision import supervised

                return _leaving_late_work(supervised(command))
        except OutOfMemoryError as error:
            return _stop(args, str(error), FAILED)
    return _leaving_late_work(command()) if argv is None else command()


def _collect_rarely() -> None:
    """Imports make many objects and few cycles. To search them takes a fifth of a short command."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run(command: Callable[[argparse.Namespace], int], args: argparse.Namespace) -> int:
    """The status of `command`, with each expected failure as one plain message."""
    bad_input: tuple[type[Exception], ...] = (OSError,)
    try:
        with plain_memory_errors(), warnings.catch_warnings():
            from bridge_theory.errors import InputError  # It loads SymPy, which may not fit.

            bad_input = (InputError, OSError)
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            return command(args)
    except bad_input as error:
        return _stop(args, str(error), BAD_INPUT)
    except SolveError as error:
        return _stop(args, str(error), FAILED)
    except KeyboardInterrupt as interrupt:
        return _stop(args, f"interrupted. {interrupt}".strip(), INTERRUPTED)


def _leaving_late_work(status: int) -> int:
    """Python waits for its threads before it exits, which would break a time limit."""
    if threading.active_count() == 1:
        return status
    from bridge_numerics.monitor import LATE_WORK

    if any(each.name.startswith(LATE_WORK) for each in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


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
