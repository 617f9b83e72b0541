"""`hbridge reproduce`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from bridge_numerics.cli import common
from bridge_numerics.compilation_cache import use_compilation_cache

_COLUMN = 10


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "reproduce",
        "derive the paper's theory, steer its five systems, draw its figures and check them",
        "hbridge reproduce\nhbridge reproduce --out results --seed 7 --movies\n"
        "hbridge reproduce --pde --out pdes",
    )
    parser.add_argument(
        "--out", default=".", metavar="DIR", help="where derivations/, figures/ and report.json go"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="draws states and noise")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--movies", action="store_true", help="also write the five movies as GIFs")
    kind.add_argument("--pde", action="store_true", help="steer the five systems as PDEs instead")
    parser.add_argument("--json", action="store_true", help="print the report, and no table")


def run(args: argparse.Namespace) -> int:
    """Do the main job, and print its checks."""
    from bridge_numerics.paper.reproduction import reproduce, reproduce_pdes
    from bridge_numerics.problem.problem import checked_seed
    from bridge_theory.files import check_writable, write_text

    folder, seed = Path(args.out), checked_seed(args.seed)
    figure, document = ["pde-allen-cahn"] * 2 if args.pde else ["figure3", "theory"]
    for name in ("report.json", f"figures/{figure}.png", f"derivations/{document}.tex"):
        check_writable(folder / name)
    if args.pde:
        if seed:
            warnings.warn("--seed is not used: the five PDEs hold nothing random.", stacklevel=1)
        report = reproduce_pdes(folder, seed, use_compilation_cache)
    else:
        report = reproduce(folder, seed, args.movies, use_compilation_cache)
    write_text(folder / "report.json", common.to_json(report) + "\n")
    if args.json:
        common.print_json(report)
    else:
        print(table(report))
        print(f"Wrote derivations/, figures/ and report.json under {folder.resolve()}")
    return common.SUCCESS if report["passed"] else common.FAILED


def table(report: dict[str, Any]) -> str:
    """A row for each kind of check with its worst case, a row for each failure, and the costs."""
    checks = report["checks"]
    width = min(max(len(check["name"]) for check in checks), 60)

    def row(check: dict[str, Any], count: str) -> str:
        verdict = "pass" if check["passed"] else "FAIL"
        numbers = "".join(f"{check[key]:>{_COLUMN}.2g}" for key in ("value", "tolerance"))
        return f"{check['name']:<{width}}{count:>6}{numbers}  {verdict}  {check['system']}"

    lines = [f"{'check':<{width}}{'cases':>6}{'worst':>{_COLUMN}}{'limit':>{_COLUMN}}"]
    for name in dict.fromkeys(check["name"] for check in checks):
        kind = [check for check in checks if check["name"] == name]
        failed = [row(check, "") for check in kind if not check["passed"]]
        lines += failed or [row(max(kind, key=_share_of_tolerance), str(len(kind)))]
    if report["apic"]:
        costs = ("guided cost", "paper's cost")
        lines += ["", f"{'APIC':<20}" + "".join(f"{h:>14}  {'decay':<13}" for h in costs)]
    else:
        keys = ("cost", "cost_error", "space_error", "replayed_cost")
        lines += ["", f"{'PDE':<24}" + "".join(f"{key:>15}" for key in keys)]
        for system, found in report["physics_on"].items():
            lines.append(f"{system:<24}" + "".join(f"{found[key]:>15.5g}" for key in keys))
    for system, methods in report["apic"].items():
        cells = (f"{m['cost']:>14,.1f}  {m['decay']:<13}" for m in methods.values())
        lines.append(f"{system:<20}{''.join(cells)}")
    passed = sum(check["passed"] for check in checks)
    return "\n".join([*map(str.rstrip, lines), "", f"{passed} of {len(checks)} checks passed."])


def _share_of_tolerance(check: dict[str, Any]) -> float:
    return check["value"] / (check["tolerance"] or 1)
