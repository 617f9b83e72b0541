"""Integrate a flow from node to node with Diffrax, by an explicit method until it turns stiff."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.errors import SolveError
from bridge_numerics.monitor import Monitor
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.rosenbrock import Rosenbrock

# Tsit5 is stable for |λ|Δt < 3.5, so at this |λ|T it needs thousands of steps.
_STIFF = 2e4
# Between two nodes.
_MOST_STEPS = 10_000
_LEAST_STEP = 1e-14
# A part that hardly varies is held to the tolerance of one that varies by this share of its size.
_FLAT = 1e-4


class Marched(NamedTuple):
    """The states at the nodes, the running cost, and how many steps each method took."""

    path: np.ndarray
    cost: float
    explicit_steps: int
    stiff_steps: int


class _Leg(NamedTuple):
    """One interval, of which the first step takes a `share`.

    `stiffness` is None for the explicit method, and `rtol` is None if every step is as the first.
    """

    times: Any
    controls: Any
    share: Any
    atol: Any
    rtol: Any
    stiffness: Any


@dataclass(frozen=True)
class Integrator:
    """Each step errs by at most `rtol` of the spread of a field's values, in the mean square.

    `stiff` forces or forbids the stiff method. Studies of order fix `substeps` between nodes.
    """

    rtol: float = 1e-6
    stiff: bool | None = None
    substeps: int | None = None

    def march(
        self, flow: Flow, times: np.ndarray, start: np.ndarray, controls: Any, monitor: Monitor
    ) -> Marched:
        """Follow `flow` from `start`. `controls` has the nodes first, and is linear between."""
        path = np.empty((len(times), *start.shape))
        path[0], cost, counts = start, 0.0, [0, 0]
        spread, share, stiff = np.zeros(len(start)), 1.0, self.stiff
        if stiff is None:
            stiff = bool(flow.stiffness(times[0], start).max() * np.ptp(times) > _STIFF)
        with monitor.bar("simulating", len(times) - 1) as bar:
            for k, state in enumerate(path[:-1]):
                parts, span = state.reshape(len(state), -1), slice(k, k + 2)
                spread = np.max([spread, np.ptp(parts, 1), _FLAT * np.abs(parts).max(1)], axis=0)
                sizes = np.repeat(np.where(spread > 0, spread, 1e-3), parts.shape[1])
                leg = _Leg(
                    times[span],
                    jax.tree.map(lambda values, span=span: values[span], controls),
                    np.float64(1 / self.substeps if self.substeps else share),
                    self.rtol * np.append(sizes, max(abs(cost), 1e-3)),
                    None if self.substeps else self.rtol * np.append(0 * sizes + 1e-2, 1.0),
                    None,
                )
                for method in [False, True] if self.stiff is None and not stiff else [stiff]:
                    stiff = method
                    stiffness = flow.stiffness(times[k], state) if stiff else None
                    end, steps, done = _advance(flow, state, leg._replace(stiffness=stiffness))
                    if done := bool(done and np.isfinite(end).all()):
                        break
                if not done:
                    raise SolveError(_diverged(k, times, self.stiff is False))
                end = np.asarray(end)
                path[k + 1], cost = end[:-1].reshape(start.shape), cost + end[-1]
                counts[stiff] += int(steps)
                share = min(2 / int(steps), 1.0)
                bar.update()
        return Marched(path, float(cost), *counts)


@compiled_stencil
def _advance(flow: Flow, state: Array, leg: _Leg) -> tuple[Array, Array, Array]:
    """The flat state with the interval's cost after it, the steps taken, and whether it ended."""
    start, length = leg.times[0], leg.times[1] - leg.times[0]

    def field(t: Any, y: Array, _: None) -> Array:
        control = jax.tree.map(lambda u: u[0] + t / length * (u[1] - u[0]), leg.controls)
        rate, cost = flow.rates(start + t, y[:-1].reshape(state.shape), control)
        return jnp.append(rate, jax.lax.stop_gradient(cost))

    def precondition(reach: Array, y: Array) -> Array:
        factors = 1 / (1 + reach * leg.stiffness)
        return jnp.append(flow.damped(factors, y[:-1].reshape(state.shape)), y[-1])

    controller: Any = diffrax.ConstantStepSize()
    if leg.rtol is not None:
        controller = diffrax.PIDController(
            leg.rtol, leg.atol, dtmin=_LEAST_STEP * length, force_dtmin=False
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5() if leg.stiffness is None else Rosenbrock(precondition, leg.atol),
        0.0,
        length,
        leg.share * length,
        jnp.append(state, 0.0),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    done = solution.result == diffrax.RESULTS.successful
    return solution.ys[-1], solution.stats["num_accepted_steps"], done


def _diverged(step: int, times: np.ndarray, explicit_only: bool) -> str:
    remedy = "Allow the stiff solver" if explicit_only else "Shorten the horizon"
    return (
        f"the simulation diverged or stalled on step {step}, between t = {times[step]:.4g} and "
        f"{times[step + 1]:.4g}. The model may blow up or be ill-posed there. {remedy}, raise "
        "control.steps, or keep the state away from singularities and negative mobilities."
    )
