"""How the optimal cost changes with the parameters and with the grid, without solving again.

The cost is the stationary value of a functional of x and p. By the envelope theorem its change is
that of the functional at fixed x and p:  d cost/dθ = ∫ ∂H/∂θ dt + ∂Ψ/∂θ + [−p·dx/dθ] at the ends.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy.interpolate import make_interp_spline

from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.accuracy import functional
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.states import EndState
from bridge_theory.errors import InputError
from bridge_theory.reading.text import spelled

# A central difference over this share of a parameter errs by 1e-10, and rounds by 1e-11.
_STEP = 1e-5
_MOST_REFINED_VALUES = 3e7


def sensitivities(problem: Problem, task: Task, bridge: Bridge) -> np.ndarray:
    """d cost/dθ for each parameter. It is NaN for one that moves particles which fit a pattern."""
    tables = problem.document.root.values
    bounds = [entry.get("bounds") for entry in tables.get("inputs", {}).values()]
    outside_h = spelled(
        repr([tables.get("states", {}).get(key) for key in ("initial", "target")] + bounds)
    )

    def cost(index: int, name: str, value: float) -> float:
        def changed(path: Any, leaf: Any) -> Any:
            own = getattr(path[-1], "name", "") == "parameters"
            return np.where(np.arange(len(leaf)) == index, value, leaf) if own else leaf

        if not re.search(rf"\b{name}\b", outside_h):
            near = replace(task, system=jax.tree_util.tree_map_with_path(changed, task.system))
        elif problem.smoothing is None and name in map(spelled, tables["parameters"]):
            other = problem.replace({f"parameters.{name}": value})
            other = replace(other, parameters={**problem.parameters, name: value})
            near = _on_mesh_of(task, task_of(other, steered=False))
        else:
            return np.nan
        return functional(near, bridge.path, bridge.costate).sum()

    found = []
    for index, (name, value) in enumerate(problem.parameters.items()):
        step = _STEP * (abs(value) or 1.0)
        found.append(
            (cost(index, name, value + step) - cost(index, name, value - step)) / (2 * step)
        )
    return np.array(found)


def space_error(problem: Problem, task: Task, bridge: Bridge) -> float:
    """The cost less its limit on ever finer grids, by Richardson's rule from a finer one.

    That gives the first term of a series in sin²(kΔx/2). The next term's sign is unknown, and its
    parts need not cancel, so its likely size is added.
    """
    domain = problem.domain
    assert domain is not None
    ratio = 2.0 if 2 ** len(domain.shape) * bridge.path.size <= _MOST_REFINED_VALUES else 1.25
    fine = replace(domain, shape=tuple(int(np.ceil(ratio * cells)) for cells in domain.shape))

    def refined(values: np.ndarray) -> np.ndarray:
        return _splined(values.reshape(-1, *domain.shape), domain, fine).reshape(
            *values.shape[:-1], -1
        )

    def state(end: EndState | None) -> Any:
        return end and end._replace(values=refined(end.values.ravel()).reshape(-1, *fine.shape))

    states = problem.document.root.values["states"]
    given = [states.get(key, "") for key in ("initial", "target")]
    keys: dict[str, Any] = {"domain.shape": list(fine.shape), "states.guess": None}
    formulas = all(
        isinstance(x, str) for end in given for x in (end if isinstance(end, list) else [end])
    )
    try:
        if formulas:
            other = problem.replace(keys)
        else:  # An array, an image or noise stands for its interpolant.
            ends = {
                f"states.{key}": ["0"] * len(problem.start.values)
                for key in ("initial", "target")
                if key in states
            }
            other = replace(
                problem.replace(keys | ends),
                start=state(problem.start),
                end=state(problem.end),
                document=problem.document,
            )
        finer = _on_mesh_of(task, task_of(other, steered=False))
    except InputError:
        return np.nan
    region, parts = task.region, task.region.parts(bridge.path[0])
    lows = np.where(np.isfinite(region.lower), (region.lower + parts.min(axis=(0, 2))) / 2, -np.inf)
    highs = np.where(np.isfinite(region.upper), (region.upper + parts.max(axis=(0, 2))) / 2, np.inf)
    path = refined(bridge.path).clip(*(np.repeat(x, np.prod(fine.shape)) for x in (lows, highs)))
    costate = refined(bridge.costate) * fine.cell_volume / domain.cell_volume
    changes = functional(task, bridge.path, bridge.costate) - functional(finer, path, costate)
    further = _coarseness(bridge.path.reshape(-1, *domain.shape)) * np.abs(changes).sum()
    return float(changes.sum() + np.copysign(further, changes.sum())) / (1 - ratio**-2)


def _coarseness(fields: np.ndarray) -> float:
    """The mean of sin²(kΔx/2) over the waves that make up the curvature of `fields`, (n, *grid)."""
    second, third = (
        sum(np.sum(np.diff(fields, order, axis) ** 2) for axis in range(1, fields.ndim))
        for order in (2, 3)
    )
    return float(third / (4 * second + 1e-300))


def _on_mesh_of(task: Task, other: Task) -> Task:
    names = ("start", "steps", "first", "mesh", "exact")
    return replace(other, **{name: getattr(task, name) for name in names})


def _splined(values: np.ndarray, domain: Domain, fine: Domain) -> np.ndarray:
    """`values`, (n, *grid), at the cell centres of the finer grid, by quintic splines."""
    for sizes in zip(domain.shape, fine.shape, domain.periodic, strict=True):
        values = np.tensordot(values, _spline_matrix(*sizes), (1, 1))
    return values


@lru_cache(maxsize=8)
def _spline_matrix(cells: int, finer: int, periodic: bool) -> np.ndarray:
    old, known = (np.arange(cells + periodic) + 0.5) / cells, np.eye(cells)
    known, kind = (np.vstack([known, known[0]]), "periodic") if periodic else (known, None)
    spline = make_interp_spline(old, known, min(5, len(old) - 1), bc_type=kind)
    return spline((np.arange(finer) + 0.5) / finer)
