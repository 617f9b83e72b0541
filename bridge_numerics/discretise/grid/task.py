"""Pose a field problem on its grid, and show its controls at the cell centres."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import jax
import numpy as np
import sympy as sp
from jax import Array

from bridge_numerics.compiling import compiled_for_few_calls
from bridge_numerics.discretise.grid.admissible import region_of, require_weights
from bridge_numerics.discretise.grid.balance import reach_of
from bridge_numerics.discretise.grid.control_volumes import control_volumes, typical_weight
from bridge_numerics.discretise.grid.dissection import factor_entries
from bridge_numerics.discretise.grid.equation import Control, Equation, equation_of
from bridge_numerics.discretise.grid.radial_modes import Radius
from bridge_numerics.discretise.grid.response import response_range
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.discretise.grid.spectrum import Channel, Spectrum
from bridge_numerics.discretise.grid.system import Grid, unflattened
from bridge_numerics.discretise.grid.terms import Terms
from bridge_numerics.discretise.inputs import (
    general_fields,
    general_inputs,
    input_bounds,
    require_input_weights,
)
from bridge_numerics.discretise.layout import Layout
from bridge_numerics.discretise.metric import completed_responses
from bridge_numerics.discretise.region import Region
from bridge_numerics.discretise.space import Cells
from bridge_numerics.discretise.task import INPUTS_FALL_SHORT, Task
from bridge_numerics.problem import Problem
from bridge_numerics.problem.components import owners_of
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.regularisation import weight_floor
from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Operator

_COPIES_OF_A_PATH = 50
# A path, a trial and its correction each keep their factors of A, and the fronts take as much.
_COPIES_OF_FACTORS = 4
# An input with under this fraction of its greatest response leaves a cell without control.
_FAIR_GAIN = 1e-4
# The first slack, as a fraction of a field's weakest response.
_SLACK = 1e-2
# The regularisation, as a fraction of its strongest. It is just above the round-off of A.
_REGULARISATION = 1e-14
_UNREACHABLE = (
    "flux control alone cannot reach this target, or a field without a control cannot: a flux "
    "cannot set a mass that the reaction changes, part fields that share it, or cross a place "
    "where the mobility is zero. Add "
    '"reaction" to model.controls, or set control.terminal_weight for a soft target.'
)

_weights = compiled_for_few_calls(jax.vmap(Equation.weights, in_axes=(None, 0, 0, None)))


@dataclass(frozen=True)
class GridLayout(Layout):
    """A run's `control` is the inputs if there are any, else S, else u with its components last.

    Uniform inputs are columns, unless there are others: then they too are fields.
    `parts` has the shapes of one control, and `volumes` the volume for which each value stands.
    """

    parts: Control = field(kw_only=True)
    volumes: Control = field(kw_only=True)
    periodic: tuple[bool, ...] = field(kw_only=True)

    def controls(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        control, shown = unflattened(vectors[:, 0], self.parts), {}
        centred = []
        for axis, faces in enumerate(control.flux):
            upper = np.delete(faces, 0, 2 + axis)
            lower = (
                np.roll(upper, 1, 2 + axis)
                if self.periodic[axis]
                else np.delete(faces, -1, 2 + axis)
            )
            centred.append((lower + upper) / 2)
        if centred:
            shown["flux_control"] = np.stack(centred, axis=-1)
        if control.source is not None:
            shown["reaction_control"] = control.source
        if control.inputs:
            spread = np.broadcast_arrays(*(each.T for each in control.inputs))
            shown["control"] = np.stack([each.T for each in spread], axis=1)
        shown = {name: x[:, 0] if x.shape[1] == 1 < x.ndim - 1 else x for name, x in shown.items()}
        return shown | {"control": list(shown.values())[-1]}

    def pack_controls(self, values: np.ndarray, copies: int) -> np.ndarray | None:
        if self.parts.inputs:
            if self.parts.flux or self.parts.source is not None:
                return None
            rows = values.reshape(len(values), len(self.parts.inputs), -1)
            parts = [rows[:, k, : part.size] for k, part in enumerate(self.parts.inputs)]
            return np.concatenate(parts, axis=1)[:, None]
        if not self.parts.flux:
            return super().pack_controls(values, copies)
        if self.parts.source is not None:
            return None
        grid, faces = self.shape[-len(self.periodic) :], []
        for axis, part in enumerate(np.moveaxis(values, -1, 0)):
            widths = [(other == 2 + axis,) * 2 for other in range(2 + len(grid))]
            mode: Any = "wrap" if self.periodic[axis] else "edge"
            padded = np.pad(part.reshape(len(part), -1, *grid), np.array(widths, int), mode)
            mean = (np.delete(padded, 0, 2 + axis) + np.delete(padded, -1, 2 + axis)) / 2
            faces.append(mean.reshape(len(part), 1, -1))
        return np.concatenate(faces, axis=2)


def grid_task(problem: Problem, checked: bool = True) -> Task:
    """The task of a field problem. Unless `checked`, its end states need not be within reach."""
    assert problem.domain is not None
    equation, start, domain = equation_of(problem), problem.start.values, problem.domain
    mesh, terms, count = equation.mesh, equation.terms, len(start)
    end = start if problem.end is None else problem.end.values
    periodic = mesh.wraps
    region = region_of(problem, terms) if checked else Region.unbounded(count)
    times = np.linspace(0, problem.horizon, 5)
    line = start + np.multiply.outer(times / problem.horizon, end - start)
    parts = equation.like

    def filled(values: Control) -> np.ndarray:
        pairs = zip(jax.tree.leaves(parts), jax.tree.leaves(values), strict=True)
        return np.concatenate([np.full(part.shape, value).ravel() for part, value in pairs])

    def spread(built_in: float, inputs: np.ndarray) -> np.ndarray:
        return filled(jax.tree.map(lambda _: built_in, parts)._replace(inputs=tuple(inputs)))

    inputs = general_inputs(problem, spread)
    at_rest = () if inputs is None else unflattened(inputs.rest, parts).inputs
    weights = jax.tree.map(np.asarray, _weights(equation, times, line, at_rest))
    if checked:
        require_weights(problem, terms, weights)
        require_input_weights(problem, weights.inputs)
        _require_memory(problem, equation)
    volumes, volume = control_volumes(domain, parts), domain.flat_volumes(count)
    if fraction := weight_floor(problem):
        equation = replace(equation, floor=_floor(terms, weights, volumes, fraction))
    singular, lacking = _null_space(terms, region)
    constants = Control(
        tuple(problem.gamma_u * each for each in volumes.flux),
        None if parts.source is None else problem.gamma_v * volumes.source,
        tuple(map(typical_weight, weights.inputs, volumes.inputs)),
    )
    bounds, held = input_bounds(problem), problem.constrained.ravel()
    reaches, limits = [terms.moved_by(each) for each in terms.inputs], None
    if bounds is not None:
        limits = spread(-np.inf, bounds[:, 0]), spread(np.inf, bounds[:, 1])

    system = Grid(
        weights=filled(constants),
        bounds=limits,
        inputs=inputs,
        constrained=1.0 * held if held.any() and not held.all() else None,
        driven=np.float64(1),
        physics=np.float64(1),
        equation=equation,
        regularisation=np.zeros(start.size),
        spectrum=Spectrum(
            terms.uniform,
            shape=start.shape,
            boundaries=mesh.boundaries,
            channels=_channels(terms),
            radius=Radius.of(domain),
        ),
        neighbours=Sparsity(count, domain.shape, periodic, 1),
        singular=singular,
        pointwise=tuple(moved * local for moved, local in reaches),
        **general_fields(problem, start.size),
    )
    owners = owners_of(problem.model)
    space = Cells(replace(system.neighbours, radius=_radius(equation)), volume, owners)
    relative = system.basis.relative_volumes
    responses = np.ones(start.size) / relative  # Any other system gets its scales from `nominal`.
    if system.quadratic:
        weakest, strongest = response_range(problem, equation, weights, times, line)
        both = np.stack([start, end]).reshape(2, 1, -1)
        responses = completed_responses(system, space, weakest, both, problem.horizon)
        if not terms.uniform:
            greatest = np.maximum(strongest[space.variables], responses)
            system = replace(system, regularisation=_REGULARISATION * greatest / relative)
        responses = responses / relative
    return Task(
        system,
        initial=start.reshape(1, -1),
        goal=end.reshape(1, -1),
        ends=(end.reshape(1, -1),),
        exact=problem.exact_target,
        start=0.0,
        horizon=problem.horizon,
        steps=problem.steps,
        layout=GridLayout(
            problem.initial.shape, volume, parts=parts, volumes=volumes, periodic=periodic
        ),
        metric=1 / responses,
        slack=_SLACK * responses * lacking[space.variables],
        region=region,
        space=space,
        channels=_channel_indices(parts),
        underactuated=not system.quadratic or _is_underactuated(system, times, line, 1 / responses),
        separable=not system.quadratic and _is_separable(system),
        carrying=any(terms.carried) and bool(region.bounds) and not problem.exact_target,
        unreachable=INPUTS_FALL_SHORT if terms.inputs else _UNREACHABLE,
    )


def _floor(terms: Terms, weights: Control, volumes: Control, fraction: float) -> Control:
    """A least weight for the controls that act on a carried field: `fraction` of their mean.

    Weighted by the density, they are free in a vacuum, and still move that field. The optimum
    would empty single cells to use them as pumps, at a cost that only the grid allows.
    """
    axes = tuple(range(1, 1 + len(terms.boundaries[0])))

    def least(values: np.ndarray, volumes: Any) -> np.ndarray:
        return fraction * values[0].mean(axis=axes, keepdims=True) * volumes / np.mean(volumes)

    carried = np.expand_dims(terms.carried, axes)
    return Control(
        tuple(map(least, weights.flux, volumes.flux)),
        None if weights.source is None else carried * least(weights.source, volumes.source),
        tuple(np.zeros(()) for _ in weights.inputs),
    )


def _is_separable(system: Grid) -> bool:
    """Whether the only controls are an input for each field in turn, which acts in its own cell."""
    terms = system.equation.terms
    if terms.flux_control or terms.reaction_control or any(x.mixed for x in system.constraints):
        return False
    assert system.inputs is not None
    if (system.inputs.static | system.inputs.unweighted | system.inputs.smooth).any():
        return False
    variables = [each.variable for each in terms.inputs]
    operators = sp.Tuple(*terms.running_cost.atoms(Operator))
    if operators.has(*variables) or terms.running_cost.has(*sp.flatten(terms.driven)):
        return False
    coupled = (
        derivative(derivative(terms.running_cost, a), b) for a, b in combinations(variables, 2)
    )
    if any(each != 0 for each in (*coupled, *(x.sparsity for x in terms.inputs))):
        return False
    return system.pointwise == tuple((index,) for index in range(len(terms.fed)))


def _is_underactuated(
    system: Grid, times: np.ndarray, states: np.ndarray, metric: np.ndarray
) -> bool:
    """Whether some cell has no channel, and no input of its own with a fair gain."""
    lacking = ~(np.array(system.equation.terms.fed) | system.equation.terms.steered)
    if not lacking.any() or any(len(fields) != 1 for fields in system.pointwise):
        return bool(lacking.any())
    responses = _responses(system, times, states.reshape(len(times), -1), metric**0.5)
    responses = np.asarray(responses).reshape(states.shape)
    return not responses[:, lacking].min() > _FAIR_GAIN * responses.max()


@compiled_for_few_calls
@partial(jax.vmap, in_axes=(None, 0, 0, None))
def _responses(system: Grid, t: Array, x: Array, costate: Array) -> Array:
    return costate * system.actuation(t, x).response(costate)


def _channel_indices(parts: Control) -> np.ndarray:
    """For each value of a control, an index for its channel and field, or for its input."""
    rows = [row for part in jax.tree.leaves((parts.flux, parts.source)) for row in part]
    sizes = [each.size for each in (*rows, *parts.inputs)]
    return np.repeat(np.arange(len(sizes)), sizes)


def _channels(terms: Terms) -> tuple[Channel, ...]:
    """The parts of a control, in the order of its vector."""
    every = tuple(range(len(terms.fed)))
    fields = tuple((index,) for index in every)
    axes = range(len(terms.boundaries[0]) * terms.flux_control)
    return (
        *(Channel((every,) if terms.shared else fields, axis) for axis in axes),
        *[Channel(fields)] * terms.reaction_control,
        *(Channel((terms.moved_by(x)[0] or every,), uniform=x.uniform) for x in terms.inputs),
    )


def _null_space(terms: Terms, region: Region) -> tuple[tuple[bool, ...], np.ndarray]:
    """The fields in which A annihilates only a constant, and those whose rate u cannot always set.

    The second kind need a slack. So do the first, unless there are no others.
    """
    fed, steered = np.array(terms.fed), np.array(terms.steered)
    own_flux = steered & ~np.array(terms.carried) & (not terms.shared or sum(steered & ~fed) == 1)
    absorbed = [any(x.waves.shift > 0 for x in row) for row in terms.boundaries]
    partial = ~(fed | (own_flux & absorbed))
    sealed = bool((own_flux & region.conserved)[partial].all())
    return tuple(map(bool, partial & sealed)), partial & (not sealed)


def _radius(equation: Equation) -> int | None:
    """A bound on how many cells the Jacobian and the costs' Hessians reach."""
    terms = equation.terms
    order = partial(reach_of, far=terms.auxiliary)
    orders = [1 + order(x) for x in (*terms.velocity, *terms.mobility)] + [
        *map(order, terms.reaction)
    ]
    orders += [order(wall.expr) for wall in equation.mesh.walls]
    radius = max(max(orders) / 2, order(terms.running_cost), order(terms.terminal_cost))
    radius += bool(terms.limited)  # A limiter looks one cell further.
    if equation.smooths_shares:
        radius = max(radius, 1 + 2 * len(equation.mesh.shape))
    return math.ceil(radius) if radius < math.inf else None


def _require_memory(problem: Problem, equation: Equation) -> None:
    values, copies = problem.start.values, _COPIES_OF_A_PATH
    if equation.terms.flux_control and not equation.terms.uniform:
        assert problem.domain is not None
        cells = Sparsity(len(values), problem.domain.shape, problem.domain.periodic, 1)
        copies += _COPIES_OF_FACTORS * factor_entries(cells) // values.size
    if equation.mesh.geometry.is_round:  # The radial modes are a few dense matrices.
        copies += 10 * values.shape[1] ** 2 // (values.size * problem.steps)
    floats, table = copies * values.size * problem.steps, problem.document.root.table("domain")
    require_memory(table, "shape", floats, "Use fewer steps or grid points.")
