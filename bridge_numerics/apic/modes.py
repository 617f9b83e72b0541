"""A system linearised about a path, and frozen into independent modes.

Each operator M is reduced to its diagonal in a basis by Hutchinson's method: the mean of z ⊙ Mz
over random signs z. The spread of those products measures what the diagonal leaves out, so a
linear model with constant coefficients is recognised, and is then treated exactly. Several fields
act on each other within a mode, so an entry of the diagonal is a block with a row for each field.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.system import Basis
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.action import midpoints

_PROBES, _POWER_ITERATIONS, _ROUND_OFF, _MOSTLY_LOCAL = 8, 8, 1e-9, 0.2
# ETD2RK is stable up to twice the decay that it is told of. Heun's method is accurate up to λΔt.
_STABLE_EXCESS, _NOT_STIFF = 1.5, 0.3
# The errors of the steps along the path, and on a kick of noise, as shares of what they move.
_PATH_ERROR, _KICK_ERROR, _MOST_SUBSTEPS = 0.01, 0.1, 64


class Diagonal(NamedTuple):
    """An operator's diagonal `blocks`, (modes, fields, fields).

    For each row, `rest` is the size of what they leave out, and `bound` bounds the whole.
    """

    blocks: Any
    rest: Any
    bound: Any

    @property
    def exact(self) -> bool:
        """Whether the operator is block diagonal."""
        return bool(self.rest.max() <= _ROUND_OFF * np.abs(self.blocks).max())

    @property
    def missed(self) -> float:
        """The share of the operator that is off its diagonal."""
        rest = np.linalg.norm(self.rest)
        return float(rest / np.hypot(rest, np.linalg.norm(self.blocks))) if rest > 0 else 0.0

    @property
    def upper(self) -> np.ndarray:
        """The blocks if they are exact, and otherwise those of the bound."""
        return self.blocks if self.exact else self.as_blocks(self.bound)

    def as_blocks(self, rows: np.ndarray) -> np.ndarray:
        """The blocks of the diagonal operator with a value for each of these `rows`."""
        fields = self.blocks.shape[-1]
        by_mode = rows.reshape(*rows.shape[:-1], fields, -1).swapaxes(-1, -2)
        return np.where(np.eye(fields), by_mode[..., None], 0.0)


def block_product(blocks: Array, x: Array) -> Array:
    """`blocks` times the amplitudes `x`, which lie field after field."""
    return jnp.sum(blocks * x.reshape(blocks.shape[-1], -1).T[:, None], axis=2).T.ravel()


class Modes(NamedTuple):
    """∂ẋ/∂x, ∂²H/∂x² and the response A on each step of each copy, and Hess Ψ, in `basis`."""

    basis: Basis
    jacobian: Diagonal
    hessian: Diagonal
    response: Diagonal
    terminal: Diagonal

    @property
    def operators(self) -> tuple[Diagonal, ...]:
        """All four."""
        return self.jacobian, self.hessian, self.response, self.terminal

    @property
    def independent(self) -> bool:
        """Whether the linearised problem is a separate one for each mode."""
        return all(operator.exact for operator in self.operators)

    @property
    def local(self) -> bool:
        """Whether the modes are the variables themselves."""
        return type(self.basis) is Basis


def modes_about(task: Task, scheme: Scheme, path: np.ndarray, costate: np.ndarray) -> Modes:
    """The modes that come nearer to independence: the variables, or the system's own basis.

    A drift that couples the variables strongly gets the basis: a step that damped each variable
    by itself would slow the long waves, and lose mass.
    """
    fields = task.space.fields
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, fields, path.shape[2] // fields))

    def probed(basis: Basis) -> Modes:
        modal = type(basis) is not Basis
        parts = _probed(scheme, task.times, signs, modal, task.goal, path, costate)
        return Modes(basis, *jax.tree.map(lambda a: np.nan_to_num(np.asarray(a)), parts))

    local = probed(Basis())
    if local.independent or type(task.system.basis) is Basis:
        return local
    both = (local, probed(task.system.basis))
    coupled = local.jacobian.rest.max() * (task.horizon - task.times[task.first]) > 1
    if coupled and local.jacobian.missed > _MOSTLY_LOCAL:
        return both[1]
    return min(both, key=lambda modes: sum(operator.missed for operator in modes.operators))


@compiled
@partial(jax.vmap, in_axes=(None, None, None, None, 0, 0, 0))
def _probed(
    scheme: Scheme, times: Array, signs: Array, modal: Array, goal: Array, path: Array, p: Array
) -> tuple[Diagonal, ...]:
    system, basis = scheme.system, scheme.system.basis
    # The modes expand a covector for each unit of volume.
    volumes = jnp.where(modal, basis.relative_volumes, 1.0)

    def diagonal(operator: Callable[[Array], Array], floor: Any = 0.0) -> Diagonal:
        """The bound is the size of each row, raised by power iteration to cover the worst place."""

        def probe(vector: Array) -> Array:
            image = operator(jnp.where(modal, basis.backward(vector), vector))
            return jnp.where(modal, basis.forward(image), image)

        # The axes are the probes, the field that is probed, the field that responds, the modes.
        count, fields, _ = signs.shape
        alone = jnp.eye(fields)[None, :, :, None] * signs[:, :, None]
        images = jax.lax.map(probe, alone.reshape(count * fields, -1))
        products = signs[:, :, None] * images.reshape(alone.shape)
        size = jnp.sqrt(jnp.mean(products**2, axis=0).sum(axis=0)).ravel()
        unit = (size + floor + _ROUND_OFF * size.max() + 1e-300) ** -0.5

        def iterate(_: int, vector: Array) -> Array:
            return unit * probe(unit * vector / (jnp.linalg.norm(vector) + 1e-300))

        excess = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, signs[0].ravel()))
        rest = jnp.sqrt(products.var(axis=0).sum(axis=0)).ravel()
        return Diagonal(products.mean(axis=0).T, rest, size * excess.clip(1.0))

    def step(row: tuple[Array, ...]) -> tuple[Diagonal, ...]:
        t, dt, x, costate = row
        forcing = scheme.best_forcing(t, x, costate)
        rate = partial(scheme.rate, t, forcing=forcing)
        force = jax.grad(lambda x: costate @ rate(x) + system.running_cost(t, x))
        bend = jax.linearize(force, x)[1]
        return (
            diagonal(jax.linearize(rate, x)[1], 1 / dt),
            diagonal(lambda change: bend(change) / volumes)._replace(bound=jnp.zeros(())),
            diagonal(lambda p: -scheme.push(t, x, scheme.best_forcing(t, x, volumes * p))),
        )

    ending = jax.linearize(jax.grad(lambda x: system.terminal_cost(times[-1], x, goal)), path[-1])
    rows = (midpoints(times), jnp.diff(times), midpoints(path), midpoints(p))
    return *jax.lax.map(step, rows), diagonal(lambda change: ending[1](change) / volumes)


def resolving(
    task: Task, scheme: Scheme, modes: Modes, path: np.ndarray, controls: np.ndarray
) -> tuple[Scheme, float]:
    """`scheme`, made exponential if it is stiff, with enough substeps to follow `path`.

    `controls` are those of the steps. Also gives the error that is left over its tolerance.
    """
    jacobian = modes.jacobian
    decay = -np.einsum("...mii->...im", jacobian.blocks).reshape(jacobian.rest.shape)
    if not jacobian.exact or jacobian.blocks.shape[-1] > 1:
        decay = np.maximum(decay, jacobian.bound / _STABLE_EXCESS)
    decay = decay.max(axis=(0, 1)).clip(0)
    if decay.max() * np.diff(task.times).max() > _NOT_STIFF:
        scheme = replace(scheme, basis=modes.basis, decay=decay)
    kicks = np.random.default_rng(0).standard_normal(controls[0].shape) / np.sqrt(
        task.system.weights
    )
    # The kicks are faint, so that they test the linear response alone.
    kicks *= 1e-4 * (np.sqrt(np.mean(task.system.weights * controls**2)) or 1e-3)
    rows = (task.times[:-1], np.diff(task.times), path[0, :-1], controls[0], kicks)
    substeps, coarse = 1, np.asarray(_moves(scheme, 1, rows))
    while True:
        fine = np.asarray(_moves(scheme, 2 * substeps, rows))
        gaps, sizes = (np.linalg.norm(a, axis=2).sum(axis=0) for a in (fine - coarse, fine))
        sizes += _ROUND_OFF * np.array([np.linalg.norm(path), 0]) + 1e-300
        excess = float(np.max(gaps / sizes / [_PATH_ERROR, _KICK_ERROR]))
        if excess <= 1 or substeps >= _MOST_SUBSTEPS:
            return replace(scheme, substeps=substeps), excess
        substeps, coarse = 2 * substeps, fine


@compiled
def _moves(scheme: Scheme, substeps: Array, rows: tuple[Array, ...]) -> Array:
    """What each step adds to the state, and what its kick adds to that, (steps, 2, d)."""

    def move(row: tuple[Array, ...]) -> Array:
        t, dt, x, control, kick = row

        def end(forcing: Array) -> Array:
            rate, h = partial(scheme.rate, forcing=forcing, control=control), dt / substeps
            return jax.lax.fori_loop(
                0, substeps, lambda k, y: scheme.integrate(rate, t + k * h, h, y), x
            )

        plain, kicked = jax.lax.map(end, jnp.stack([0 * kick, kick]))
        return jnp.stack([plain - x, kicked - plain])

    return jax.lax.map(move, rows)
