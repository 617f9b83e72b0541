"""Smoothed particles that converge to the PDE: its projection onto their kernels.

    φ = background + Σ aᵢ Kᵢ,        Σⱼ Gᵢⱼ ȧⱼ = ∫ Kᵢ φ_t,        Gᵢⱼ = ∫ Kᵢ Kⱼ

The particles stand on a lattice, and transport passes amplitude between them. Their kernels are
scaled to sum to a constant, so mass is conserved exactly. The unknowns are φ's coefficients in the
orthonormal combinations of the kernels that diagonalise −Δ, in which G is the identity.
"""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bridge_numerics.discretise.grid.admissible import region_of
from bridge_numerics.discretise.grid.equation import Equation, equation_of
from bridge_numerics.discretise.grid.spectrum import Spectrum
from bridge_numerics.discretise.kernels import Kernels, kernels_on, superpose
from bridge_numerics.discretise.system import System, Task
from bridge_numerics.errors import SolveWarning
from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.problem import Problem, layouts
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.states import EndState
from bridge_theory.derivation.laws import kernel_width

# The kernels' least singular value over their greatest. G's condition is its inverse square.
_LEAST_INDEPENDENCE = 1e-7
_POOR_FIT = 0.1


class Consistent(System):
    """x is (N, fields), flat. `basis` is (N, *grid), and `goal` the target field.

    `mixing` turns coefficients into the particles' amplitudes. `weights` is the inverse of the
    diagonal of the initial `response`, so the gain is 1 if the mobility is constant.
    """

    equation: Equation
    basis: Any
    background: Any
    positions: Any
    mixing: Any

    @property
    def _volume(self) -> Array:
        return jnp.prod(self.equation.mesh.spacing)

    def field(self, x: Array) -> Array:
        """φ, (fields, *grid)."""
        return self.background + self._expand(x)

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        """The particles' positions and amplitudes, (..., N, both), from vectors (..., d)."""
        amplitudes = self.mixing @ vectors.reshape(*vectors.shape[:-1], len(self.basis), -1)
        shape = (*amplitudes.shape[:-1], self.positions.shape[1])
        return np.concatenate([np.broadcast_to(self.positions, shape), amplitudes], axis=-1)

    def passive_drift(self, t: Array, x: Array) -> Array:
        return self._project(self.equation.rate(t, self.field(x)))

    def response(self, t: Array, x: Array) -> Array:
        """The matrix A for which the best control adds −Ap to ẋ. A conserved mass gets a 1."""
        equation, state = self.equation, self.field(x)

        def answer(costate: Array) -> Array:
            control = equation.control(t, state, self._expand(costate))
            return -self._project(equation.actuate(t, state, control))

        return jax.vmap(answer)(jnp.eye(x.size)) + jnp.diag(1 - self.driven)

    def actuate(self, t: Array, x: Array, control: Array) -> Array:
        if self.equation.terms.uniform:
            return self.driven * control
        factor = jnp.linalg.cholesky(self.response(t, x))
        return factor @ (self.driven * jnp.sqrt(self.weights) * control)

    def steer(self, t: Array, x: Array, velocity: Array) -> Array:
        if self.equation.terms.uniform:
            return velocity
        factor = jnp.linalg.cholesky(self.response(t, x))
        return solve_triangular(factor, velocity, lower=True) / jnp.sqrt(self.weights)

    def running_cost(self, t: Array, x: Array) -> Array:
        return self._volume * self.equation.running_cost(t, self.field(x))

    def stated_terminal_cost(self, t: Array, x: Array) -> Array:
        state = self.field(x)
        return self._volume * self.equation.terminal_cost(t, state, state)

    def squared_error(self, x: Array, goal: Array) -> Array:
        return self._volume * jnp.sum((self.field(x) - goal) ** 2)

    def _expand(self, x: Array) -> Array:
        return jnp.tensordot(x.reshape(len(self.basis), -1), self.basis, (0, 0))

    def _project(self, values: Array) -> Array:
        grid = tuple(range(1, values.ndim))
        return self._volume * jnp.tensordot(self.basis, values, (grid, grid)).ravel()


def consistent_task(problem: Problem) -> Task:
    """The task of a field problem with this closure. Its patterns are projected on the kernels."""
    domain, smoothing, count = problem.domain, problem.smoothing, problem.count
    assert domain and smoothing and count
    equation = equation_of(problem)
    reacts, fields = equation.terms.reaction_control, len(equation.mesh.fields)
    if equation.terms.shared and not reacts:
        raise problem.error(
            "particles.closure",
            'this closure cannot steer several fields by one flux alone. Add "reaction" to '
            "model.controls, or remove [particles] to solve on the grid.",
        )
    floats = 20 * count * fields**2 * np.prod(domain.shape, dtype=float)
    require_memory(problem.document.root.table("particles"), "count", floats, "Use fewer.")
    widen = lambdify_law(kernel_width(), "numpy")
    width = float(widen(smoothing.scale, smoothing.width, domain.lengths.max()))
    kernels, positions = kernels_on(domain, width, 0), layouts.lattice(domain, count)
    basis, mixing = _orthonormal(problem, np.asarray(_each(kernels, positions)), equation)

    def pattern(state: EndState) -> EndState:
        if state.form == "field":
            return state
        places, amplitudes = np.split(state.values, [len(domain.shape)], axis=1)
        excess = np.tensordot(amplitudes, np.asarray(_each(kernels, places)), (0, 0))
        return EndState("field", smoothing.background + excess)

    start, end = pattern(problem.start), pattern(problem.end or problem.start)
    conserved = region_of(replace(problem, start=start, end=end), equation.terms).conserved
    initial, last = (
        _fit(problem, name, basis, state.values - smoothing.background)
        for name, state in (("initial", start), ("target", end))
    )
    last[0, conserved] = initial[0, conserved]
    system = Consistent(
        weights=None,
        driven=np.where(np.arange(initial.size) < fields, reacts, 1.0),
        terminal_weight=np.float64(problem.terminal_weight or 0),
        physics=np.float64(1),
        equation=equation,
        basis=basis,
        background=np.float64(smoothing.background),
        positions=positions,
        mixing=mixing,
    )
    responses = np.asarray(_response(system, 0.0, initial.ravel())).diagonal()
    if not (responses > 0).all():
        raise problem.error(
            "states.initial", "leaves no mobility for a control to use. Raise it above zero."
        )
    return Task(
        replace(system, weights=1 / responses),
        initial=initial.reshape(1, -1),
        goal=end.values[None],
        ends=(last.reshape(1, -1),),
        exact=problem.exact_target,
        start=0.0,
        horizon=problem.horizon,
        steps=problem.steps,
        unpack=lambda vectors: vectors.reshape(*vectors.shape[:-2], count, fields),
    )


_response = jax.jit(Consistent.response)


@jax.jit
def _each(kernels: Kernels, positions: Array) -> Array:
    """Each particle's kernel on the grid."""
    flat = (0,) * positions.shape[1]
    return jax.vmap(lambda x: superpose(kernels.factors(x[None]), jnp.ones(1), flat))(positions)


def _orthonormal(
    problem: Problem, kernels: np.ndarray, equation: Equation
) -> tuple[np.ndarray, np.ndarray]:
    """The basis, whose first member is constant, and the amplitudes that make each member."""
    total, root = kernels.sum(axis=0), np.sqrt(np.prod(equation.mesh.spacing))
    if not total.min() > 0:
        raise problem.error("particles.width", "leaves gaps between the particles. Widen it.")
    scaled = (kernels * total.mean() / total).reshape(len(kernels), -1)
    left, sizes, right = np.linalg.svd(scaled, full_matrices=False)
    if len(sizes) < len(kernels) or sizes[-1] < _LEAST_INDEPENDENCE * sizes[0]:
        raise problem.error(
            "particles.width",
            "the kernels overlap so much that their Gram matrix has no inverse. Make the width "
            "about the distance between particles, use fewer of them, or refine domain.shape.",
        )
    spectrum = Spectrum(equation.mesh)
    bent = spectrum.backward(spectrum.stiffness * spectrum.forward(right.reshape(kernels.shape)))
    modes = np.linalg.eigh(right @ bent.reshape(right.shape).T)[1]
    return (modes.T @ right).reshape(kernels.shape) / root, left / sizes @ modes / root


def _fit(problem: Problem, name: str, basis: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The coefficients, (N, fields), of the nearest pattern that the particles can form."""
    assert problem.domain is not None
    volume, flat = problem.domain.cell_volume, excess.reshape(len(excess), -1)
    coefficients = volume * basis.reshape(len(basis), -1) @ flat.T
    whole = volume * np.sum((flat - flat.mean(axis=1, keepdims=True)) ** 2)
    missed = whole - np.sum(coefficients[1:] ** 2)
    if missed > _POOR_FIT * whole + 1e-20 * np.sum(coefficients**2):
        warnings.warn(
            f"the particles miss {missed / whole:.0%} of the {name} pattern's variance. "
            "Use more of them.",
            SolveWarning,
            stacklevel=2,
        )
    return coefficients
