"""Arguments and output that the commands share."""

import argparse
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

SUCCESS, FAILED, BAD_INPUT, INCONCLUSIVE, INTERRUPTED = 0, 1, 2, 3, 130
_LABELS = {"cost_parts": "{} cost", "static_inputs": "static input {}"}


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
        help="a TOML file, or a built-in: allen-cahn, cahn-hilliard, droplets, reaction-diffusion "
        "or cell-fate, each also as a PDE on a grid with the prefix pde-",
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
    """The --set arguments."""
    from bridge_theory.errors import InputError

    found: dict[str, Any] = {}
    for setting in args.set:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set control.horizon=2.")
        found[key] = setting_value(text)
    return found


def setting_value(text: str) -> Any:
    """A value is read as TOML where it can be, and otherwise as text."""
    from bridge_theory.errors import InputError
    from bridge_theory.reading.document import parse_toml

    try:
        return parse_toml(f"value = {text}", "--set")["value"]
    except InputError:
        return text or None


def check_output(path: str, inputs: Iterable[str | Path]) -> None:
    """Refuse an output path that cannot be written, or that is one of the `inputs`."""
    from bridge_theory.errors import InputError
    from bridge_theory.files import check_writable

    if any(Path(path).resolve() == Path(name).resolve() for name in inputs):
        raise InputError(f"{path}: is an input, and would be overwritten. Choose another path.")
    check_writable(path)


def check_run_output(path: str, inputs: Iterable[str | Path]) -> None:
    """The same for a run file, whose name must say what it holds."""
    from bridge_theory.errors import InputError

    check_output(path, inputs)
    if Path(path).suffix.lower() not in ("", ".npz"):
        raise InputError(f"{path}: a run file is a NumPy archive. End its name in .npz.")


def save_run(run: Any, path: str) -> str:
    """Save `run`, and return where. One that did not converge never replaces an earlier file."""
    from bridge_theory.errors import InputError

    if not run.converged and Path(path).exists():
        path = str(Path(path).with_suffix(".unconverged.npz"))
    try:
        run.save(path)
    except InputError as error:
        raise InputError(f"{error} The unsaved run's cost is {run.cost:.9g}.") from None
    return path


def report_run(run: Any, args: argparse.Namespace) -> int:
    """Save `run` if --out asks, print its summary, and return the exit status."""
    summary = run_summary(run) | ({"saved": save_run(run, args.out)} if args.out else {})
    (print_json if args.json else print_summary)(summary)
    return SUCCESS if run.converged else FAILED


def run_summary(run: Any) -> dict[str, Any]:
    """What the commands print of `run`."""
    return {
        "method": run.method,
        "converged": run.converged,
        "status": str(run.status),
        "cost": run.cost,
        **({"cost_parts": dict(run.cost_parts)} if run.cost_parts else {}),
        "horizon": run.horizon if math.isfinite(run.horizon) else "inf",
        "error_ratio": run.error_ratio,
        **{
            k: value
            for k, value in run.details.items()
            if value.ndim == 0 or k in ("bodies_at_site", "rival_costs", "switching_times")
        },
        **({"static_inputs": numbers} if (numbers := _static_numbers(run)) else {}),
        **({"sensitivity": run.sensitivity} if run.method == "bridge" else {}),
        **({} if run.method == "simulation" else {"checks": run.checks}),
        "seed": run.problem.seed,
        **({"message": run.message} if run.message else {}),
    }


def _static_numbers(run: Any) -> dict[str, float]:
    """The value of each static input that is one number."""
    from bridge_numerics.runs.inputs import input_values

    if run.method != "bridge":
        return {}
    inputs = input_values(run).items()
    return {each.name: float(x[0]) for each, x in inputs if each.static and x.ndim == 1}


def print_summary(summary: dict[str, Any]) -> None:
    """Print named values in two columns."""
    rows: dict[str, Any] = {}
    for name, value in summary.items():
        if name == "checks":
            rows |= {f"check: {check.name}": check.verdict for check in value}
        elif isinstance(value, dict):
            label = _LABELS.get(name, f"{name} to {{}}")
            rows |= {label.format(key): entry for key, entry in value.items()}
        else:
            rows[name] = value
    width = max(map(len, rows))
    for name, value in _finite(rows).items():
        shown = f"{value:.9g}" if isinstance(value, float) else "n/a" if value is None else value
        print(f"{name:<{width}}  {shown}")


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def print_json(value: Any) -> None:
    """Print one JSON object on standard output."""
    print(to_json(value))


def _finite(value: Any) -> Any:
    if hasattr(value, "as_dict"):
        value = value.as_dict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
