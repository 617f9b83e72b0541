"""`hbridge sweep`."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge_numerics.cli import common
from bridge_numerics.compilation_cache import use_compilation_cache

if TYPE_CHECKING:
    from bridge_numerics.sweeping.result import Sweep

_PICTURES = (".png", ".pdf", ".svg")
_FORMATS = (".csv", ".json", ".nc", ".npz", *_PICTURES)
# Each worker needs about 1 GB, so a machine with many cores is not filled unasked.
_MOST_WORKERS = 4
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}:\s*(\d+)")


def register(commands: Any) -> None:
    """Add the command's arguments."""
    parser = common.add_command(
        commands,
        "sweep",
        "solve a problem at each value of one or two keys",
        "hbridge sweep well.toml --over control.horizon=0.5,1,2,inf --out cost.csv\n"
        "hbridge sweep well.toml --over a=0:2:9 --over horizon=1,2 --out cost.nc --out cost.pdf",
    )
    common.add_problem(parser)
    parser.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="KEY=V1,V2,...",
        help="a key as for --set, and its values; A:B:N is N even values from A to B",
    )
    parser.add_argument(
        "--out",
        action="append",
        required=True,
        metavar="FILE",
        help=f"{', '.join(_FORMATS)}, once or more; the same command resumes an interrupted sweep",
    )
    parser.add_argument(
        "--method", choices=("bridge", "apic"), default="bridge", help="as in solve"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the same at each point")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument(
        "--workers",
        type=int,
        default=min(os.cpu_count() or 1, _MOST_WORKERS),
        metavar="N",
        help="processes that solve (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    """Sweep, write and summarise."""
    use_compilation_cache()  # The workers inherit it.
    from bridge_numerics.monitor import checked_time_limit
    from bridge_numerics.problem.loading import build_problem
    from bridge_numerics.sweeping.batches import BatchSolver
    from bridge_numerics.sweeping.keys import checked_keys
    from bridge_numerics.sweeping.sweeper import local_processes, swept
    from bridge_theory.errors import InputError
    from bridge_theory.reading.document import read_document

    checked_time_limit(args.time_limit, "--time-limit")
    fixed, file = common.overrides(args), read_document(args.problem)
    document = file.overridden(fixed)
    over = checked_keys(_over(args.over), document)
    if both := fixed.keys() & over.keys():
        raise InputError(f"{min(both)}: is both set and swept. Remove it from --set.")
    for path in args.out:
        if Path(path).suffix.lower() not in ("", *_FORMATS):
            raise InputError(f"{path}: has an unknown format. End it in {', '.join(_FORMATS)}.")
        common.check_output(path, [args.problem, *document.files()])

    with local_processes(args.workers, "--workers") as pool:
        folder = Path(args.out[0]).with_suffix(".runs")
        solver = BatchSolver(args.method, args.time_limit, pool, folder)
        result = swept(
            over, lambda keys: build_problem(file.overridden(fixed | keys), args.seed), solver, True
        )
    for path in args.out:
        _write(result, path)
    if args.json:
        common.print_json(_summary(result))
    else:
        _print(result)
        print(f"Wrote {', '.join(args.out)}, and the runs to {folder}")
    return common.SUCCESS if result.converged else common.FAILED


def _over(settings: list[str]) -> dict[str, list[Any]]:
    from bridge_theory.errors import InputError

    found: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not all(entries := _entries(text)):
            raise InputError(f"--over {setting}: write KEY=V1,V2, as in control.horizon=1,2,4.")
        if key in found:
            raise InputError(f"--over {key}: is given twice. List all its values in one.")
        found[key] = [value for entry in entries for value in _values(entry)]
    return found


def _entries(text: str) -> list[str]:
    """`text`, split at each comma that stands outside brackets and quotes."""
    entries, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and not depth:
            entries.append("")
        else:
            entries[-1] += token
    return [entry.strip() for entry in entries]


def _values(entry: str) -> list[Any]:
    """One value, or those of a range. These are exact decimals, as if they had been typed."""
    from fractions import Fraction

    if (found := _RANGE.fullmatch(entry)) is None or int(found[3]) < 2:
        return [common.setting_value(entry)]
    low, high, count = Fraction(found[1]), Fraction(found[2]), int(found[3])
    values = [low + (high - low) * index / (count - 1) for index in range(count)]
    return [int(x) if x.denominator == 1 else float(x) for x in values]


def _summary(result: "Sweep") -> dict[str, Any]:
    def value(point: tuple[Any, ...]) -> Any:
        return _spelled_out(point[0] if len(point) == 1 else point)

    runs = [
        {
            "value": value(point),
            **{"converged": False, "status": each.status, "cost": None, "error_ratio": None},
            **(common.run_summary(each.run) if each.run else {"message": each.message}),
            **({"saved": str(each.file)} if each.file else {}),
            "branch_change": result.changes_at(point),
            "continued": each.continued,
            "warnings": each.warnings,
        }
        for point, each in zip(result.points, result.outcomes, strict=True)
    ]
    changes = [
        each._asdict() | {"between": list(map(value, each.between))}
        for each in result.branch_changes
    ]
    keys = list(result.over)
    return {"keys": keys, "converged": result.converged, "runs": runs, "branch_changes": changes}


def _spelled_out(value: Any) -> Any:
    """JSON has no infinity, so it is text, as the horizon of a run is."""
    if isinstance(value, list | tuple):
        return [_spelled_out(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if isinstance(value, int | dict) else str(value)


def _print(result: "Sweep") -> None:
    from bridge_numerics.sweeping.keys import label, place

    table = result.to_dataframe()[[*result.over, "cost", "status", "branch_change"]]
    print(table.to_string(index=False, na_rep="n/a", float_format="{:.9g}".format))
    for change in result.branch_changes:
        point = dict(zip(result.over, change.between[0], strict=True))
        del point[change.key]
        where = f", at {place(point, point.values())}" if point else ""
        print(f"{change.kind}: {change.key} from {' to '.join(map(label, change.bracket))}{where}")


def _write(result: "Sweep", path: str) -> None:
    import numpy as np

    from bridge_theory.files import atomic
    from bridge_theory.reading.text import spelled

    suffix = Path(path).suffix.lower()
    if suffix in _PICTURES:
        from bridge_numerics.sweeping.figure import sweep_figure

        sweep_figure(result.over, result.to_xarray()["cost"].values, result.branch_changes, path)
        return
    with atomic(path) as temporary:
        if suffix == ".json":
            temporary.write_text(common.to_json(_summary(result)) + "\n", encoding="utf-8")
        elif suffix == ".nc":  # Its names cannot hold Greek letters.
            names = {key: spelled(key) for key in result.over if not key.isascii()}
            result.to_xarray().rename(names).to_netcdf(temporary, engine="scipy")
        elif suffix == ".npz":
            arrays: Any = {name: x.values for name, x in result.to_xarray().variables.items()}
            with temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
        else:
            result.to_dataframe().to_csv(temporary, index=False)
