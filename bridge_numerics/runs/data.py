"""What a run holds, and its file, which is a NumPy .npz archive with one JSON header."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from bridge_numerics.check import Check
from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.problem.loading import Known, build_problem
from bridge_numerics.problem.problem import Problem
from bridge_numerics.problem.states import EndState
from bridge_numerics.runs.multipliers import MULTIPLIER, named
from bridge_numerics.status import Status
from bridge_theory.errors import InputError
from bridge_theory.files import atomic
from bridge_theory.reading.document import Document, parse_toml
from bridge_theory.reading.table import Table

FORMAT_VERSION = 1
AUXILIARY = "auxiliary."
ARRAYS = ("t", "state", "control", "costate", "error")
_RESERVED = (*ARRAYS, "format_version", "header", "problem", "seed", "cost", "initial", "target")


@cache
def library_versions() -> dict[str, str]:
    """The versions on which a result may depend."""
    names = ("hamiltonian-bridge", "casadi", "jax", "jaxlib", "diffrax", "numpy", "scipy", "sympy")
    return {name: metadata.version(name) for name in names}


@dataclass(frozen=True, eq=False)
class RunData:
    """The record that solvers make, and that checks, figures and writers read.

    Users get it as a `Run`, which describes the fields and adds the methods that need those stages.
    """

    problem: Problem = field(repr=False)
    method: str
    t: np.ndarray = field(repr=False)
    state: np.ndarray = field(repr=False)
    control: np.ndarray = field(repr=False)
    costate: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    cost: float
    converged: bool
    message: str = ""
    details: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    versions: Mapping[str, str] = field(default_factory=library_versions, repr=False)
    status: Status = Status.NOT_CONVERGED
    checks: tuple[Check, ...] = field(default=(), repr=False)
    cost_parts: Mapping[str, float] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.converged:
            object.__setattr__(self, "status", Status.CONVERGED)
        elif self.status == Status.CONVERGED:
            object.__setattr__(self, "status", Status.NOT_CONVERGED)

    def failed(self, status: Status, message: str) -> Self:
        """This run, marked as not converged."""
        return replace(self, converged=False, status=status, message=message)

    @property
    def horizon(self) -> float:
        """The horizon, as stated or as chosen. It is inf for the infimum over all horizons."""
        return float("inf") if self.problem.infinite_horizon else self.problem.horizon

    @property
    def multipliers(self) -> dict[str, np.ndarray]:
        """The multiplier of each constraint. That of a path constraint has time first."""
        return named(self.details, MULTIPLIER)

    @property
    def auxiliary(self) -> dict[str, np.ndarray]:
        """Each auxiliary field at the nodes, (nodes, *grid), by the name of its component."""
        return named(self.details, AUXILIARY)

    @property
    def error_ratio(self) -> float:
        """The final over the initial error. It is NaN where no target or no ratio exists."""
        first, last = float(self.error[0]), float(self.error[-1])
        if first == 0:
            return 0.0 if last == 0 else float("nan")
        return last / first

    @property
    def sensitivity(self) -> dict[str, float]:
        """d cost/d parameter, for each parameter of a converged bridge. Otherwise it is empty."""
        slopes = np.asarray(self.details.get("sensitivity", ()))
        names = list(self.problem.parameters)
        declared = names[:-1] if self.problem.names_horizon else names
        return dict(zip(declared, slopes.tolist(), strict=False))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a run file atomically."""
        import tomli_w

        problem = self.problem
        header = {
            "method": self.method,
            "converged": bool(self.converged),
            "message": self.message,
            "status": self.status,
            "checks": [asdict(check) for check in self.checks],
            "cost_parts": dict(self.cost_parts),
            "versions": dict(self.versions),
            "source": problem.document.root.source,
            "parameters": dict(problem.parameters),
            "forms": [problem.start.form, problem.end.form if problem.end else None],
        }
        arrays: dict[str, Any] = {
            **arrays_of(self),
            "format_version": FORMAT_VERSION,
            "header": json.dumps(header),
            "problem": tomli_w.dumps(problem.document.root.values),
            "seed": problem.seed,
            "cost": self.cost,
            "initial": problem.start.values,
            **({"target": problem.end.values} if problem.end else {}),
        }
        arrays |= {f"data.{name}": values for name, values in problem.data.items()}
        arrays |= {f"times.{name}": times for name, times in problem.data_times.items()}
        arrays |= {f"given.{name}": values for name, values in problem.document.arrays.items()}
        if isinstance(problem.guess, SampledGuess):
            arrays |= {"guess.shares": problem.guess.shares, "guess.states": problem.guess.states}
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)


def arrays_of(run: RunData) -> dict[str, np.ndarray]:
    """The details of `run` and its main arrays, by name."""
    return {**run.details, **{name: getattr(run, name) for name in ARRAYS}}


def read_run_file(path: str | PathLike[str]) -> RunData:
    """The record in a file that `RunData.save` wrote."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        if arrays["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: run format {arrays['format_version']} is newer than this program. "
                "Upgrade it."
            )
        return _from_arrays(arrays, Path(path))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}. Check the path.") from None
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: is not a whole run file. Write one with hbridge solve --out."
        ) from None


def _from_arrays(arrays: dict[str, np.ndarray], path: Path) -> RunData:
    header = json.loads(str(arrays["header"]))
    root = Table(parse_toml(str(arrays["problem"]), str(path)), header["source"])
    first, last = header["forms"]
    start, end = EndState(first, arrays["initial"]), last and EndState(last, arrays["target"])
    data = {name[5:]: arrays.pop(name) for name in list(arrays) if name.startswith("data.")}
    times = {name: arrays.pop(key) for name in data if (key := f"times.{name}") in arrays}
    given = {name[6:]: arrays.pop(name) for name in list(arrays) if name.startswith("given.")}
    guess = None
    if "guess.states" in arrays:
        guess = SampledGuess(arrays.pop("guess.shares"), arrays.pop("guess.states"), 1.0)
    known = Known((header["parameters"], start, end), data, guess, times)
    problem = build_problem(
        Document(root, path.resolve().parent, given), int(arrays["seed"]), known
    )
    return RunData(
        problem.at_horizon(arrays["t"][-1]),
        header["method"],
        **{name: arrays[name] for name in ARRAYS},
        cost=float(arrays["cost"]),
        converged=header["converged"],
        message=header["message"],
        details={name: value for name, value in arrays.items() if name not in _RESERVED},
        versions=header["versions"],
        status=Status(header.get("status", Status.NOT_CONVERGED)),
        checks=tuple(Check(**entry) for entry in header.get("checks", ())),
        cost_parts=header.get("cost_parts", {}),
    )
