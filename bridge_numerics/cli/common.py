"""Arguments and output that the commands share."""

import argparse
import json
import math
from typing import Any

SUCCESS, FAILED, BAD_INPUT, INCONCLUSIVE, INTERRUPTED = 0, 1, 2, 3, 130


def add_command(commands: Any, name: str, summary: str, examples: str) -> argparse.ArgumentParser:
    """A subcommand whose help ends with `examples`, one to a line."""
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + "\n".join(f"  {line}" for line in examples.splitlines()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_problem(parser: argparse.ArgumentParser) -> None:
    """PROBLEM, --set and --json."""
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a TOML file, or allen-cahn, cahn-hilliard, droplets, reaction-diffusion or cell-fate",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in control.horizon=2; an empty value removes it",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def overrides(args: argparse.Namespace) -> dict[str, Any]:
    """The --set arguments. A value is read as TOML where it can be, and otherwise as text."""
    from bridge_theory.errors import InputError
    from bridge_theory.reading.document import parse_toml

    found: dict[str, Any] = {}
    for setting in args.set:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set control.horizon=2.")
        try:
            found[key] = parse_toml(f"value = {text}", "--set")["value"]
        except InputError:
            found[key] = text or None
    return found


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def print_json(value: Any) -> None:
    """Print one JSON object on standard output."""
    print(to_json(value))


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
