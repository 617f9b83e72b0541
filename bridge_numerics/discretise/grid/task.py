"""Pose a field problem on its grid, and show its controls at the cell centres."""

import math
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import sympy as sp

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.grid.admissible import region_of, require_weights
from bridge_numerics.discretise.grid.boundary import Periodic
from bridge_numerics.discretise.grid.equation import Control, Equation, equation_of
from bridge_numerics.discretise.grid.sparsity import Sparsity
from bridge_numerics.discretise.grid.spectrum import Spectrum
from bridge_numerics.discretise.grid.system import Grid, unflattened
from bridge_numerics.discretise.region import Region
from bridge_numerics.discretise.task import Layout, Task
from bridge_numerics.problem import Problem
from bridge_numerics.problem.limits import require_memory
from bridge_theory.calculus.operators import (
    Convolve,
    Div,
    DomainIntegral,
    Dot,
    Grad,
    Laplacian,
    Partial,
)

_COPIES_OF_A_PATH = 50
# Shares of A: of its weakest mode for the first slack, and of its strongest for the leak.
_SLACK, _LEAK = 1e-2, 1e-14
_ORDERS = {Grad: 1, Div: 1, Dot: 1, Partial: 1, Laplacian: 2}
_UNREACHABLE = (
    "flux control alone cannot reach this target: it cannot set a mass that the reaction changes, "
    "part fields that share a flux, or cross a place where the mobility is zero. Add "
    '"reaction" to model.controls, or set control.terminal_weight for a soft target.'
)

_weights = compiled(jax.vmap(Equation.weights, in_axes=(None, 0, 0)))


@dataclass(frozen=True)
class GridLayout(Layout):
    """A run's `control` is S if there is any, and otherwise u, with its components last.

    `parts` has the shapes of one control.
    """

    parts: Control = field(kw_only=True)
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
        shown = {name: x[:, 0] if x.shape[1] == 1 else x for name, x in shown.items()}
        return shown | {"control": list(shown.values())[-1]}

    def pack_controls(self, values: np.ndarray, copies: int) -> np.ndarray | None:
        if not self.parts.flux:
            return super().pack_controls(values, copies)
        if self.parts.source is not None:
            return None
        grid, faces = self.shape[-len(self.periodic) :], []
        for axis, part in enumerate(np.moveaxis(values, -1, 0)):
            widths = [(other == 2 + axis,) * 2 for other in range(2 + len(grid))]
            mode = "wrap" if self.periodic[axis] else "edge"
            padded = np.pad(part.reshape(len(part), -1, *grid), np.int64(widths), mode)
            mean = (np.delete(padded, 0, 2 + axis) + np.delete(padded, -1, 2 + axis)) / 2
            faces.append(mean.reshape(len(part), 1, -1))
        return np.concatenate(faces, axis=2)


def grid_task(problem: Problem, checked: bool = True) -> Task:
    """The task of a field problem. Unless `checked`, its end states need not be within reach."""
    assert problem.domain is not None
    equation, start, domain = equation_of(problem), problem.start.values, problem.domain
    mesh, terms, count = equation.mesh, equation.terms, len(start)
    end = start if problem.end is None else problem.end.values
    periodic = tuple(isinstance(boundary, Periodic) for boundary in mesh.boundaries)
    region = region_of(problem, terms) if checked else Region.unbounded(count)
    times = np.linspace(0, problem.horizon, 5)
    line = start + np.multiply.outer(times / problem.horizon, end - start)
    weights = jax.tree.map(np.asarray, _weights(equation, times, line))
    if checked:
        require_weights(problem, terms, weights)
        _require_memory(problem, equation)
    weakest, strongest = _response_range(problem, weights)
    sealed = bool(weights.source is None and region.conserved.all() and not terms.shared)
    slack = 0.0 if sealed or weights.source is not None else _SLACK * weakest

    parts = jax.tree.map(lambda part: np.ones(part.shape[1:]), weights)
    fields = tuple((index,) for index in range(count))
    moved = (tuple(range(count)),) if terms.shared else fields
    channels = [(axis, moved) for axis in range(len(parts.flux))]
    gammas = [np.full(part.size, problem.gamma_u) for part in parts.flux]
    if parts.source is not None:
        channels, gammas = (
            [*channels, (None, fields)],
            [*gammas, np.full(start.size, problem.gamma_v)],
        )
    system = Grid(
        weights=domain.cell_volume * np.concatenate(gammas),
        driven=np.float64(1),
        terminal_weight=np.float64(problem.terminal_weight or 0),
        physics=np.float64(1),
        equation=equation,
        leak=np.float64(0 if terms.uniform else _LEAK * strongest),
        spectrum=Spectrum(
            terms.uniform, shape=start.shape, boundaries=mesh.boundaries, channels=tuple(channels)
        ),
        neighbours=Sparsity(count, domain.shape, periodic, 1),
        grounded=(sealed,) * count,
    )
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
            problem.initial.shape, domain.cell_volume, parts=parts, periodic=periodic
        ),
        metric=np.full(start.size, 1 / weakest),
        slack=np.full(start.size, slack),
        region=region,
        sparsity=replace(system.neighbours, radius=_radius(equation)),
        unreachable=_UNREACHABLE,
    )


def _response_range(problem: Problem, weights: Control) -> tuple[float, float]:
    """About A's least and greatest values on modes that are not constant."""
    assert problem.domain is not None
    volume, ends = problem.domain.cell_volume, np.zeros(2)
    if weights.flux:
        conductance = np.nanmean(np.abs(weights.flux[0])) / (problem.gamma_u * volume) ** 2
        sides = np.array([problem.domain.lengths.max(), problem.domain.spacing.min()])
        ends += conductance * (np.pi / sides) ** 2
    if weights.source is not None:
        ends += 1 / np.nanmean(np.abs(weights.source))
    weakest, strongest = np.where((ends > 0) & np.isfinite(ends), ends, 1.0)
    return float(weakest), float(strongest)


def _radius(equation: Equation) -> int | None:
    """A bound on how many cells the Jacobian and the costs' Hessians reach."""

    def order(expr: sp.Basic) -> float:
        own = (
            math.inf if isinstance(expr, Convolve | DomainIntegral) else _ORDERS.get(type(expr), 0)
        )
        return own + max(map(order, expr.args), default=0)

    terms = equation.terms
    orders = [1 + order(x) for x in (*terms.velocity, *terms.mobility)] + [
        *map(order, terms.reaction)
    ]
    radius = max(max(orders) / 2, order(terms.running_cost), order(terms.terminal_cost))
    return math.ceil(radius) if radius < math.inf else None


def _require_memory(problem: Problem, equation: Equation) -> None:
    values, copies = problem.start.values, _COPIES_OF_A_PATH
    if equation.terms.flux_control and not equation.terms.uniform:  # A few factorisations of A.
        copies += 5 * values.size // max(values.shape[1:]) * (1 + equation.mesh.periodic)
    floats, table = copies * values.size * problem.steps, problem.document.root.table("domain")
    require_memory(table, "shape", floats, "Use fewer steps or grid points.")
