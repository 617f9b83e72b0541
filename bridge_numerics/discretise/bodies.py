"""Point bodies, alone or interacting in pairs. A landscape is a single body."""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import Layout, Task, diagonal_slack
from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.problem.limits import require_memory
from bridge_theory.models import LandscapeModel, ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, TIME

_PAIR_TEMPORARIES = 30
_MOST_SITES_TRIED_ALONE = 4


class BodyFormulas(NamedTuple):
    """A model's lambdified terms. Pair terms take both bodies' variables, and may be absent."""

    width: int
    drift: Formula
    energy: Formula
    running_cost: Formula
    terminal_cost: Formula
    pair_drift: Formula | None
    pair_energy: Formula | None


class Bodies(System):
    """x holds each body's variables in turn. `goal` holds each body's candidate sites."""

    parameters: Any
    formulas: BodyFormulas = eqx.field(static=True)

    def _own(self, formula: Formula, t: Array, x: Array) -> Array:
        columns = x if x.size == self.formulas.width else x.reshape(-1, self.formulas.width).T
        return formula(t, columns, self.parameters)

    def _pairs(self, formula: Formula, t: Array, x: Array) -> Array:
        """The sums over each body's partners, (bodies, functions)."""
        columns = x.reshape(-1, self.formulas.width).T
        terms = formula.each(t, columns[:, :, None], columns[:, None, :], self.parameters)
        return jnp.stack([term.sum(axis=1) for term in terms], axis=1)

    def footprint(self, size: int) -> int:
        return size if self.formulas.pair_drift is None else 4 * size**2 // self.formulas.width

    def passive_drift(self, t: Array, x: Array) -> Array:
        drift = self._own(self.formulas.drift, t, x).T.ravel()
        if self.formulas.pair_drift is None:
            return drift
        # A body's term with itself moves with it in both places, which pair_drift includes.
        return drift + self._pairs(self.formulas.pair_drift, t, x).ravel()

    def energy(self, t: Array, x: Array) -> Array:
        """E, or a landscape's potential."""
        total = self._own(self.formulas.energy, t, x).sum()
        if self.formulas.pair_energy is None:
            return total
        return total + self._pairs(self.formulas.pair_energy, t, x).sum()

    def running_cost(self, t: Array, x: Array) -> Array:
        return self._own(self.formulas.running_cost, t, x).sum()

    def stated_terminal_cost(self, t: Array, x: Array) -> Array:
        return self._own(self.formulas.terminal_cost, t, x).sum()

    def squared_error(self, x: Array, goal: Array) -> Array:
        offsets = x.reshape(-1, 1, self.formulas.width) - goal
        distances = jnp.sum(offsets**2, axis=2)
        return distances.sum() if goal.shape[1] == 1 else distances.min(axis=1).sum()


@lru_cache(maxsize=256)
def _formulas(
    model: LandscapeModel | ParticleModel, parameters: tuple[sp.Symbol, ...]
) -> BodyFormulas:
    symbols = (*parameters, BODY_COUNT)
    pair_drift = pair_energy = None
    if isinstance(model, LandscapeModel):
        variables, drift, energy = model.coordinates, model.passive_drift(), model.potential
    else:
        variables, drift, energy = model.variables, model.own_drift(), model.energy
        if model.pair_energy != 0:
            groups = (TIME, model.pair_variables("i"), model.pair_variables("j"), symbols)
            pair_drift = lambdify(model.pair_drift(), *groups)
            pair_energy = lambdify([model.pair_energy], *groups)
    scalars = (energy, model.running_cost, model.terminal_cost)
    own = [drift, *([sp.S.Zero if expr is None else expr] for expr in scalars)]
    drifts, energies, running, terminal = (lambdify(e, TIME, variables, symbols) for e in own)
    return BodyFormulas(
        len(variables), drifts, energies, running, terminal, pair_drift, pair_energy
    )


def bodies_task(problem: Problem) -> Task:
    """The task of a landscape or particle problem."""
    model = problem.model
    assert isinstance(model, LandscapeModel | ParticleModel)
    formulas = _formulas(model, problem.parameter_symbols)
    shape = problem.start.values.shape
    rows = problem.start.values.reshape(-1, formulas.width)
    moves = np.arange(formulas.width) < len(model.coordinates)
    controls = model.controls if isinstance(model, ParticleModel) else ("flux",)
    weights = np.where(moves, problem.gamma_u, problem.gamma_v)
    driven = np.where(moves, "flux" in controls, "reaction" in controls).astype(float)
    copies = len(rows) if formulas.pair_drift is None else 1
    together = len(rows) // copies
    require_memory(
        problem.document.root.table("particles"),
        "count",
        _PAIR_TEMPORARIES * together**2,
        "Pair interactions grow as the square of the count: use fewer bodies.",
    )
    goal, ends = _targets(problem, rows, weights)
    system = Bodies(
        weights=np.tile(weights, together),
        driven=np.tile(driven, together),
        terminal_weight=np.float64(problem.terminal_weight or 0),
        physics=np.float64(1),
        parameters=np.append(problem.parameter_values, len(rows)),
        formulas=formulas,
    )
    return Task(
        system,
        initial=rows.reshape(copies, -1),
        goal=goal.reshape(copies, together, -1, formulas.width),
        ends=tuple(end.reshape(copies, -1) for end in ends),
        exact=problem.exact_target,
        start=0.0,
        horizon=problem.horizon,
        steps=problem.steps,
        layout=Layout(shape),
        metric=system.weights,
        slack=diagonal_slack(system),
    )


def _targets(
    problem: Problem, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each body's sites, and the end points from which to start the search."""
    if problem.end is None:
        return rows, [rows]
    form, values = problem.end
    if form != "sites":
        goal = layouts.assigned(rows, values, weights) if form == "layout" else values
        return goal, [goal]
    if problem.exact_target:
        raise problem.error(
            "states.target",
            "a choice of sites cannot be an exact target. Set terminal_weight or terminal_cost.",
        )
    # The bodies may share the sites evenly or all take one: cohesion decides which is cheaper.
    shared = layouts.assigned(rows, values[np.arange(len(rows)) % len(values)], weights)
    nearest = values[np.argmin(((rows[:, None] - values) ** 2) @ weights, axis=1)]
    alone = [np.tile(site, (len(rows), 1)) for site in values[:_MOST_SITES_TRIED_ALONE]]
    return np.tile(values, (len(rows), 1, 1)), [shared, nearest, *alone]
