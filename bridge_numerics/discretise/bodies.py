"""Point bodies, alone or interacting in pairs. A landscape is a single body.

    ẋᵢ = b(xᵢ) + Σ_{j≠i} f(xᵢ, xⱼ) + G u,    or with general inputs in b and f

u holds each body's built-in controls and then its own inputs, and ends with the uniform inputs.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.actuation import Actuation, Dense
from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.discretise.inputs import (
    general_fields,
    general_inputs,
    input_bounds,
    is_quadratic,
    require_input_weights,
)
from bridge_numerics.discretise.layout import InputLayout, Layout
from bridge_numerics.discretise.metric import PENALTY, completed_responses
from bridge_numerics.discretise.space import Points
from bridge_numerics.discretise.system import System
from bridge_numerics.discretise.task import INPUTS_FALL_SHORT, Task
from bridge_numerics.lambdify import Formula, lambdify
from bridge_numerics.problem import Problem
from bridge_numerics.problem.data import at_time
from bridge_numerics.problem.limits import require_memory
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
    """A model's lambdified terms. `gains` has ∂b/∂a for each variable and each input a in turn.

    Those of a quadratic system hold no inputs, and any other has no `gains`.
    """

    width: int
    uniform: tuple[bool, ...]
    drift: Sum
    gains: Sum
    input_weights: Sum
    running_cost: Sum
    terminal_cost: Sum
    sparsities: Sum
    constraints: Sum
    limits: Sum


class Bodies(System):
    """x holds each body's variables in turn. `goal` holds each body's candidate sites.

    `data` has values at `knots`, as `at_time` takes them. If there are inputs, `channels` lists
    the variables that have a built-in control too.
    """

    parameters: Any
    data: tuple[Any, ...]
    knots: tuple[Any, ...]
    horizon: Any
    formulas: BodyFormulas = eqx.field(static=True)
    channels: tuple[int, ...] = eqx.field(static=True)

    def evaluate(self, functions: Sum, t: Array, x: Array, control: Array | None = None) -> Array:
        """Each function for each body, (bodies, functions). With no `control` the inputs are 0."""
        given = [
            at_time(*x, t / self.horizon, jnp) for x in zip(self.data, self.knots, strict=True)
        ]
        columns = x.reshape(-1, self.formulas.width).T
        count = columns.shape[1]
        inputs: list[Any] = [0.0] * len(self.formulas.uniform)
        paired = inputs
        if control is not None and not self.quadratic:
            inputs = self._parts(control, count)[1]
            paired = [each[:, None] if each.ndim else each for each in inputs]
        own = functions.own(t, x if count == 1 else columns, inputs, self.parameters, given)
        own = own.reshape(-1, count).T
        if functions.pair is None or (count == 1 and not functions.regular):
            return own
        partners, itself = columns[:, None, :], np.eye(count, dtype=bool)
        if not functions.regular:  # A neighbour stands in for the body, so no NaN is formed.
            partners = jnp.where(itself, jnp.roll(columns, 1, 1)[:, :, None], partners)
        rows = columns[:, :, None]
        terms = functions.pair.each(t, rows, partners, paired, self.parameters, given)
        if not functions.regular:
            terms = [jnp.where(itself, 0.0, term) for term in terms]
        return own + jnp.stack([term.sum(axis=1) for term in terms], axis=1)

    def footprint(self, size: int) -> int:
        return size if self.formulas.drift.pair is None else 4 * size**2 // self.formulas.width

    def passive_drift(self, t: Array, x: Array) -> Array:
        if self.inputs is not None:
            return self.rate(t, x, self.inputs.rest)
        return self.evaluate(self.formulas.drift, t, x).ravel()

    def rate(self, t: Array, x: Array, control: Array) -> Array:
        if self.quadratic:
            return super().rate(t, x, control)
        rates = self.evaluate(self.formulas.drift, t, x, control)
        if self.channels:
            rates += self._parts(control, len(rates))[0] @ np.eye(rates.shape[1])[[*self.channels]]
        return rates.ravel()

    def actuation(self, t: Array, x: Array) -> Actuation:
        self.require_quadratic()
        terms = self.formulas
        if not terms.uniform:
            return super().actuation(t, x)
        count, width = x.size // terms.width, terms.width
        own, shared = (np.flatnonzero(np.array(terms.uniform) == flag) for flag in (False, True))
        gains = self.evaluate(terms.gains, t, x).reshape(count, width, -1)
        direct = np.tile(np.eye(width)[:, list(self.channels)], (count, 1, 1))
        blocks = jnp.concatenate([direct, gains[:, :, own]], axis=2)
        spread = (blocks[:, :, None] * np.eye(count)[:, None, :, None]).reshape(x.size, -1)
        return Dense(
            self._joined(self.weights, self.evaluate(terms.input_weights, t, x)),
            jnp.hstack([spread, gains[:, :, shared].reshape(x.size, -1)]),
            bounds=self.bounds,
        )

    def control_weights(self, t: Array, x: Array, control: Array) -> Array:
        if not self.formulas.uniform:
            return self.weights
        return self._joined(self.weights, self.evaluate(self.formulas.input_weights, t, x))

    def sparsity(self, t: Array, x: Array) -> Array:
        if self.quadratic:
            return super().sparsity(t, x)
        return self._joined(0 * self.weights, self.evaluate(self.formulas.sparsities, t, x))

    def running_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self._under(control, self.formulas.running_cost, t, x).sum()

    def stated_terminal_cost(self, t: Array, x: Array, control: Array | None = None) -> Array:
        return self._under(control, self.formulas.terminal_cost, t, x).sum()

    def constraint_values(
        self, t: Array, x: Array, control: Array | None = None
    ) -> tuple[Array, ...]:
        found, columns = [], self._under(control, self.formulas.constraints, t, x).T
        for index, each in enumerate(self.constraints):
            values = columns[index].sum(keepdims=True) if each.kind == "total" else columns[index]
            found.append(values if each.local else values[:1])
        return tuple(found)

    def constraint_limits(self) -> tuple[Array, ...]:
        anywhere = jnp.zeros(()), jnp.zeros(self.formulas.width)
        return tuple(self.evaluate(self.formulas.limits, *anywhere)[0])

    def at_horizon(self, horizon: Any) -> Self:
        parameters = jnp.asarray(self.parameters)
        if self.names_horizon:  # The count of the bodies follows it.
            parameters = jnp.concatenate([parameters[:-2], jnp.ravel(horizon), parameters[-1:]])
        return replace(self, parameters=parameters, horizon=horizon)

    def squared_error(self, x: Array, goal: Array) -> Array:
        misses = (x.reshape(-1, 1, self.formulas.width) - goal) ** 2
        if self.constrained is not None:
            misses *= self.constrained.reshape(-1, 1, self.formulas.width)
        distances = jnp.sum(misses, axis=2)
        return distances.sum() if goal.shape[1] == 1 else distances.min(axis=1).sum()

    def _under(self, control: Array | None, functions: Sum, t: Array, x: Array) -> Array:
        if control is None:
            self.require_quadratic()
        return self.evaluate(functions, t, x, control)

    def _parts(self, control: Array, count: int) -> tuple[Array, list[Any]]:
        """The built-in controls, (bodies, channels), and each input, (bodies,) or () if uniform."""
        uniform, direct = self.formulas.uniform, len(self.channels)
        end = len(control) - sum(uniform)
        rows = control[:end].reshape(count, end // count)
        own, shared = iter(rows[:, direct:].T), iter(control[end:])
        return rows[:, :direct], [next(shared if flag else own) for flag in uniform]

    def _joined(self, built_in: Array, inputs: Array) -> Array:
        """A vector as u is: the controls' entries of `built_in`, and `inputs`, (bodies, inputs)."""
        uniform = np.array(self.formulas.uniform)
        own, shared = np.flatnonzero(~uniform), np.flatnonzero(uniform)
        direct = self._parts(built_in, len(inputs))[0]
        return jnp.append(jnp.hstack([direct, inputs[:, own]]), inputs[0, shared])


@lru_cache(maxsize=256)
def _formulas(
    model: LandscapeModel | ParticleModel, parameters: tuple[sp.Symbol, ...], quadratic: bool
) -> BodyFormulas:
    data = {datum: sp.Dummy(real=True) for datum in model.data}
    inputs = [each.variable for each in model.inputs]
    rest = (inputs, (*parameters, BODY_COUNT), tuple(data.values()))
    gained = inputs if quadratic else []
    pair: Sequence[sp.Expr] = ()
    regular, bodies = False, []
    if isinstance(model, LandscapeModel):
        variables, own = model.coordinates, model.passive_drift()
    else:
        variables, pair, regular = model.variables, model.neighbour_drift(), _is_regular(model)
        own, bodies = model.own_drift() if regular else model.self_drift(), ["i", "j"]

    def summed(own: Sequence[sp.Expr], pair: Sequence[sp.Expr] = ()) -> Sum:
        values = data | dict.fromkeys(gained, sp.S.Zero)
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
        gains=summed(*([derivative(b, a) for b in part for a in gained] for part in (own, pair))),
        input_weights=summed([each.weight for each in model.inputs]),
        running_cost=summed([model.running_cost]),
        terminal_cost=summed([model.terminal_cost or sp.S.Zero]),
        sparsities=summed([each.sparsity for each in model.inputs]),
        constraints=summed([each.expr for each in model.constraints]),
        limits=summed([each.limit for each in model.constraints]),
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
    quadratic = is_quadratic(problem)
    formulas = _formulas(model, problem.parameter_symbols, quadratic)
    rows = problem.start.values.reshape(-1, formulas.width)
    held = np.ones(rows.shape, bool)
    if problem.end is not None and not problem.constrained.all():
        held = problem.constrained.reshape(rows.shape)
    moves = np.arange(formulas.width) < len(model.coordinates)
    weights = np.where(moves, problem.gamma_u, problem.gamma_v)
    driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
    paired = formulas.drift.pair or formulas.gains.pair
    linked = paired or any(formulas.uniform) or (held != held[0]).any()
    together = len(rows) if linked or problem.features else 1
    dense = linked or (model.inputs and quadratic)
    copies = len(rows) // together
    require_memory(
        problem.document.root.table("particles"),
        "count",
        _PAIR_TEMPORARIES * together ** (2 if dense else 1),
        "Interactions grow as the square of the count: use fewer bodies.",
    )
    goal, ends = body_targets(problem, rows, weights * held[0])
    system = Bodies(
        weights=np.tile(weights, together),
        driven=np.tile(1.0 * driven, together),
        physics=np.float64(1),
        constrained=None if held.all() else 1.0 * held[:together].ravel(),
        parameters=np.append(problem.parameter_values, len(rows)),
        data=tuple(problem.data.values()),
        knots=tuple(map(problem.data_knots, problem.data)),
        horizon=np.float64(problem.horizon),
        formulas=formulas,
        channels=tuple(np.flatnonzero(driven).tolist()) if model.inputs else (),
        **general_fields(problem, together * formulas.width),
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
    if not quadratic:  # Its scales come from `nominal`.
        return task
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
    typical = np.array([np.mean(x[x > 0]) if x.any() else 1.0 for x in np.moveaxis(weights, -1, 0)])
    together, gammas = task.initial.shape[1] // terms.width, system.weights[channels]

    def arranged(direct: Any, inputs: np.ndarray) -> np.ndarray:
        row = np.append(np.broadcast_to(direct, len(channels)), inputs[~uniform])
        return np.append(np.tile(row, together), inputs[uniform])

    inputs, response = general_inputs(problem, arranged), np.zeros(terms.width)
    if inputs is None:
        gains = np.nan_to_num(gains, posinf=0, neginf=0).reshape(-1, terms.width, len(uniform))
        response = np.mean(gains**2, axis=0) @ (1 / typical)
        response[channels] += 1 / gammas
    else:
        indices = arranged(len(uniform) + np.arange(len(channels)), np.arange(len(uniform)))
        task = replace(task, channels=indices.astype(int))
    bounds, constants = input_bounds(problem), arranged(gammas, typical)
    if bounds is not None:
        limits = (arranged(-np.inf, bounds[:, 0]), arranged(np.inf, bounds[:, 1]))
        system = replace(system, bounds=limits)
    task = replace(
        task,
        system=replace(system, weights=constants, driven=np.ones_like(constants), inputs=inputs),
        layout=InputLayout(task.layout.shape, uniform=terms.uniform, channels=system.channels),
        underactuated=inputs is not None or not system.driven.all(),
        unreachable=INPUTS_FALL_SHORT,
    )
    return task, response


@compiled
@partial(jax.vmap, in_axes=(None, 0, 0))
@partial(jax.vmap, in_axes=(None, None, 0))
def _sampled(system: Bodies, t: Array, x: Array) -> tuple[Array, Array]:
    terms = system.formulas
    return system.evaluate(terms.gains, t, x), system.evaluate(terms.input_weights, t, x)
