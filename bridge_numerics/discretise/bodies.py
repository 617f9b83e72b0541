"""Point bodies, alone or interacting in pairs. A landscape is a single body.

    ẋᵢ = b(xᵢ) + Σ_{j≠i} f(xᵢ, xⱼ) + G u

u holds each body's built-in controls and then its own inputs, and ends with the uniform inputs.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.actuation import Actuation, Dense
from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.discretise.inputs import input_bounds, require_input_weights
from bridge_numerics.discretise.layout import InputLayout, Layout
from bridge_numerics.discretise.metric import PENALTY, completed_responses
from bridge_numerics.discretise.space import Points
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import INPUTS_FALL_SHORT, Task
from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.rasters import at_time
from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.models import LandscapeModel, ParticleModel
from bridge_theory.models.particles import indexed
from bridge_theory.models.symbols import BODY_COUNT, TIME

_PAIR_TEMPORARIES = 30
_ENTIRE = (sp.exp, sp.sin, sp.cos, sp.tanh, sp.cosh, sp.sinh, sp.erf)


class Sum(NamedTuple):
    """Functions of one body, plus a sum over its partners if there is a `pair` term.

    A `regular` pair term is smooth at i = j, and its sum runs over all j.
    """

    own: Formula
    pair: Formula | None = None
    regular: bool = False


class BodyFormulas(NamedTuple):
    """A model's lambdified terms. `gains` has ∂b/∂a for each variable and each input a in turn."""

    width: int
    uniform: tuple[bool, ...]
    drift: Sum
    gains: Sum
    input_weights: Sum
    running_cost: Sum
    terminal_cost: Sum


class Bodies(System):
    """x holds each body's variables in turn. `goal` holds each body's candidate sites.

    `data` has values at even times up to `horizon`. If there are inputs, `channels` lists the
    variables that have a built-in control too.
    """

    parameters: Any
    data: tuple[Any, ...]
    horizon: Any
    formulas: BodyFormulas = eqx.field(static=True)
    channels: tuple[int, ...] = eqx.field(static=True)

    def evaluate(self, functions: Sum, t: Array, x: Array) -> Array:
        """Each function for each body, (bodies, functions)."""
        given = [at_time(values, t / self.horizon, jnp) for values in self.data]
        columns = x.reshape(-1, self.formulas.width).T
        count = columns.shape[1]
        own = functions.own(t, x if count == 1 else columns, self.parameters, given)
        own = own.reshape(-1, count).T
        if functions.pair is None or (count == 1 and not functions.regular):
            return own
        partners, itself = columns[:, None, :], np.eye(count, dtype=bool)
        if not functions.regular:  # A neighbour stands in for the body, so no NaN is formed.
            partners = jnp.where(itself, jnp.roll(columns, 1, 1)[:, :, None], partners)
        terms = functions.pair.each(t, columns[:, :, None], partners, self.parameters, given)
        if not functions.regular:
            terms = [jnp.where(itself, 0.0, term) for term in terms]
        return own + jnp.stack([term.sum(axis=1) for term in terms], axis=1)

    def footprint(self, size: int) -> int:
        return size if self.formulas.drift.pair is None else 4 * size**2 // self.formulas.width

    def passive_drift(self, t: Array, x: Array) -> Array:
        return self.evaluate(self.formulas.drift, t, x).ravel()

    def actuation(self, t: Array, x: Array) -> Actuation:
        terms = self.formulas
        if not terms.uniform:
            return super().actuation(t, x)
        count, width = x.size // terms.width, terms.width
        own, shared = (np.flatnonzero(np.array(terms.uniform) == flag) for flag in (False, True))
        gains = self.evaluate(terms.gains, t, x).reshape(count, width, -1)
        weights = self.evaluate(terms.input_weights, t, x)
        direct = np.tile(np.eye(width)[:, list(self.channels)], (count, 1, 1))
        blocks = jnp.concatenate([direct, gains[:, :, own]], axis=2)
        spread = (blocks[:, :, None] * np.eye(count)[:, None, :, None]).reshape(x.size, -1)
        gammas = self.weights[: spread.shape[1]].reshape(count, -1)[:, : len(self.channels)]
        return Dense(
            jnp.append(jnp.hstack([gammas, weights[:, own]]), weights[0, shared]),
            jnp.hstack([spread, gains[:, :, shared].reshape(x.size, -1)]),
            bounds=self.bounds,
        )

    def running_cost(self, t: Array, x: Array) -> Array:
        return self.evaluate(self.formulas.running_cost, t, x).sum()

    def stated_terminal_cost(self, t: Array, x: Array) -> Array:
        return self.evaluate(self.formulas.terminal_cost, t, x).sum()

    def squared_error(self, x: Array, goal: Array) -> Array:
        misses = (x.reshape(-1, 1, self.formulas.width) - goal) ** 2
        if self.constrained is not None:
            misses *= self.constrained.reshape(misses.shape)
        distances = jnp.sum(misses, axis=2)
        return distances.sum() if goal.shape[1] == 1 else distances.min(axis=1).sum()


@lru_cache(maxsize=256)
def _formulas(
    model: LandscapeModel | ParticleModel, parameters: tuple[sp.Symbol, ...]
) -> BodyFormulas:
    data = {datum: sp.Dummy(real=True) for datum in model.data}
    rest = ((*parameters, BODY_COUNT), tuple(data.values()))
    inputs = [each.variable for each in model.inputs]
    pair: Sequence[sp.Expr] = ()
    regular, bodies = False, []
    if isinstance(model, LandscapeModel):
        variables, own = model.coordinates, model.passive_drift()
    else:
        variables, pair, regular = model.variables, model.neighbour_drift(), _is_regular(model)
        own, bodies = model.own_drift() if regular else model.self_drift(), ["i", "j"]

    def summed(own: Sequence[sp.Expr], pair: Sequence[sp.Expr] = ()) -> Sum:
        values = data | dict.fromkeys(inputs, sp.S.Zero)
        own, pair = ([substitute(x, values) if values else x for x in xs] for xs in (own, pair))
        own, pair = (list(map(_with_reciprocals, xs)) for xs in (own, pair))
        alone = lambdify(own, TIME, variables, *rest)
        if all(x == 0 for x in pair):
            return Sum(alone)
        groups = ([indexed(x, body) for x in variables] for body in bodies)
        return Sum(alone, lambdify(pair, TIME, *groups, *rest), regular)

    return BodyFormulas(
        len(variables),
        tuple(each.uniform for each in model.inputs),
        drift=summed(own, pair),
        gains=summed(*([derivative(b, a) for b in part for a in inputs] for part in (own, pair))),
        input_weights=summed([each.weight for each in model.inputs]),
        running_cost=summed([model.running_cost]),
        terminal_cost=summed([model.terminal_cost or sp.S.Zero]),
    )


def _with_reciprocals(expr: sp.Expr) -> sp.Expr:
    """`expr` with (1/r)ⁿ for 1/rⁿ. A quotient's Hessian holds r⁻³ⁿ, which overflows in SI."""
    return sp.sympify(expr).replace(
        lambda part: part.is_Pow and part.exp.is_Number and part.exp < -2,
        lambda part: sp.UnevaluatedExpr(1 / part.base) ** -part.exp,
    )


def _is_regular(model: ParticleModel) -> bool:
    """Whether the pair terms are those of an energy that is plainly smooth at i = j."""
    if model.pair_velocity or model.pair_reaction or not model.pair_includes_self:
        return False
    energy, other = model.pair_energy, model.pair_variables("j")
    roots = (x for x in energy.atoms(sp.Pow) if not (x.exp.is_Integer and x.exp > 0))
    singular = (x for x in energy.atoms(sp.Function) if not isinstance(x, _ENTIRE))
    return not any(x.has(*other) for x in (*roots, *singular))


def bodies_task(problem: Problem) -> Task:
    """The task of a landscape or particle problem."""
    model = problem.model
    assert isinstance(model, LandscapeModel | ParticleModel)
    formulas = _formulas(model, problem.parameter_symbols)
    rows = problem.start.values.reshape(-1, formulas.width)
    held = np.ones(rows.shape, bool)
    if problem.end is not None and not problem.constrained.all():
        held = problem.constrained.reshape(rows.shape)
    moves = np.arange(formulas.width) < len(model.coordinates)
    weights = np.where(moves, problem.gamma_u, problem.gamma_v)
    driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
    paired = formulas.drift.pair or formulas.gains.pair
    together = len(rows) if paired or any(formulas.uniform) or (held != held[0]).any() else 1
    copies = len(rows) // together
    require_memory(
        problem.document.root.table("particles"),
        "count",
        _PAIR_TEMPORARIES * together**2,
        "Interactions grow as the square of the count: use fewer bodies.",
    )
    goal, ends = body_targets(problem, rows, weights * held[0])
    system = Bodies(
        weights=np.tile(weights, together),
        driven=np.tile(1.0 * driven, together),
        terminal_weight=np.float64(problem.terminal_weight or 0),
        physics=np.float64(1),
        constrained=None if held.all() else 1.0 * held[:together].ravel(),
        parameters=np.append(problem.parameter_values, len(rows)),
        data=tuple(problem.data.values()),
        horizon=np.float64(problem.horizon),
        formulas=formulas,
        channels=tuple(np.flatnonzero(driven).tolist()) if model.inputs else (),
    )
    task = Task(
        system,
        initial=rows.reshape(copies, -1),
        goal=goal.reshape(copies, together, -1, formulas.width),
        ends=tuple(np.where(held, end, rows).reshape(copies, -1) for end in ends),
        exact=problem.exact_target,
        start=0.0,
        horizon=problem.horizon,
        steps=problem.steps,
        layout=Layout(problem.start.values.shape),
        space=Points(together, formulas.width),
        metric=system.weights,
        slack=np.zeros_like(system.weights),
    )
    own = driven / weights
    if model.inputs:
        task, own = _with_inputs(problem, task, system)
    both = np.stack([task.initial, task.ends[0]])
    responses = completed_responses(task.system, task.space, own, both, problem.horizon)
    return replace(task, metric=1 / responses, slack=(1 - system.driven) * responses / PENALTY)


def _with_inputs(problem: Problem, task: Task, system: Bodies) -> tuple[Task, np.ndarray]:
    """`task` with its inputs, and each variable's response to the controls on a straight path."""
    terms, shares = system.formulas, np.linspace(0, 1, 5)
    uniform, channels = np.array(terms.uniform), list(system.channels)
    line = task.initial + shares[:, None, None] * (task.ends[0] - task.initial)
    gains, weights = map(np.asarray, _sampled(system, shares * problem.horizon, line))
    require_input_weights(problem, list(np.moveaxis(weights, -1, 0)))
    typical = np.mean(weights, axis=(0, 1, 2), where=weights > 0)
    together, gammas = task.initial.shape[1] // terms.width, system.weights[channels]

    def arranged(direct: Any, inputs: np.ndarray) -> np.ndarray:
        row = np.append(np.broadcast_to(direct, len(channels)), inputs[~uniform])
        return np.append(np.tile(row, together), inputs[uniform])

    squares = np.nan_to_num(gains, posinf=0, neginf=0).reshape(-1, terms.width, len(uniform)) ** 2
    response = squares.mean(axis=0) @ (1 / typical)
    response[channels] += 1 / gammas
    bounds, constants = input_bounds(problem), arranged(gammas, typical)
    if bounds is not None:
        limits = (arranged(-np.inf, bounds[:, 0]), arranged(np.inf, bounds[:, 1]))
        system = replace(system, bounds=limits)
    task = replace(
        task,
        system=replace(system, weights=constants, driven=np.ones_like(constants)),
        layout=InputLayout(task.layout.shape, uniform=terms.uniform, channels=system.channels),
        underactuated=not system.driven.all(),
        unreachable=INPUTS_FALL_SHORT,
    )
    return task, response


@compiled
@partial(jax.vmap, in_axes=(None, 0, 0))
@partial(jax.vmap, in_axes=(None, None, 0))
def _sampled(system: Bodies, t: Array, x: Array) -> tuple[Array, Array]:
    terms = system.formulas
    return system.evaluate(terms.gains, t, x), system.evaluate(terms.input_weights, t, x)
