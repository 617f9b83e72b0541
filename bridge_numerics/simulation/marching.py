"""Integrate dx/dt = f(t, x, u) from node to node with Diffrax, under adaptive error control.

The explicit method Tsit5 is used until stability and not accuracy limits its steps. A Rosenbrock
method then takes over. The steps are taken in bursts, between which that is tested and each
variable's tolerance is brought up to date. Limited advection takes Shu and Osher's method in
place of Tsit5, with steps short enough to keep its bounds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bridge_numerics.compiling import compiled_stencil
from bridge_numerics.errors import SolveError
from bridge_numerics.monitor import Monitor
from bridge_numerics.problem.components import Owners
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.rosenbrock import Rosenbrock
from bridge_numerics.simulation.scales import Scales
from bridge_numerics.simulation.ssp import COURANT, ShuOsher

# Tsit5 is stable for |λ|Δt < 3.5, so at this |λ|T it needs thousands of steps.
_STIFF = 2e4
# Steps with a greater |λ|Δt are held back by stability.
_HELD_BACK = 1.0
# In a burst, and between two nodes.
_BURST, _MOST_STEPS = 256, 50_000
_POWER_ITERATIONS = 12
_EPSILON = np.finfo(float).eps


class Marched(NamedTuple):
    """The states at the nodes, the running cost, and how many steps each method took."""

    path: np.ndarray
    cost: float
    explicit_steps: int
    stiff_steps: int


class _Interval(NamedTuple):
    """Two neighbouring nodes, and the controls there."""

    times: Any
    controls: Any

    def control(self, t: Any) -> Any:
        share = (t - self.times[0]) / (self.times[1] - self.times[0])
        return jax.tree.map(lambda u: u[0] + share * (u[1] - u[0]), self.controls)


class _Burst(NamedTuple):
    """Steps from `start` towards `end`, of which the first has the length `step`.

    `stiffness` is None for the explicit method, and `rtol` is None if every step is as the first.
    """

    start: Any
    end: Any
    step: Any
    atol: Any
    rtol: Any
    stiffness: Any


@dataclass(frozen=True)
class Integrator:
    """Each step errs by at most `rtol` of each variable's own scale, in the mean square.

    `stiff` forces or forbids the stiff method. Studies of order fix `substeps` between nodes.
    """

    rtol: float = 1e-6
    stiff: bool | None = None
    substeps: int | None = None

    def march(
        self,
        flow: Flow,
        times: np.ndarray,
        start: np.ndarray,
        controls: Any,
        monitor: Monitor,
        breakpoints: ArrayLike = (),
        variables: np.ndarray | None = None,
        owners: Owners = (),
    ) -> Marched:
        """Follow `flow` from `start`. `controls` has the nodes first, and is linear between.

        No step crosses a node or one of the `breakpoints`. `variables` numbers the variable of
        each entry of the state. Without it each row is a field, and its modes show any stiffness.
        `owners` says which rows are components of one field.
        """
        march = _March(self, flow, times, start, variables, owners)
        path, stops = [start], np.asarray(breakpoints)
        with monitor.bar("simulating", len(times) - 1) as bar:
            for k in range(len(times) - 1):
                span = slice(k, k + 2)
                interval = _Interval(times[span], jax.tree.map(lambda u, s=span: u[s], controls))
                for end in (*stops[(stops > times[k]) & (stops < times[k + 1])], times[k + 1]):
                    if not march.reach(end, interval):
                        raise SolveError(_diverged(k, times, self.stiff is False))
                path.append(march.state)
                bar.update()
        return Marched(np.stack(path), march.cost, *march.counts)


class _March:
    """An integration in progress."""

    def __init__(
        self,
        options: Integrator,
        flow: Flow,
        times: np.ndarray,
        start: np.ndarray,
        variables: np.ndarray | None,
        owners: Owners,
    ) -> None:
        self.options, self.flow, self.horizon = options, flow, times[-1]
        self.t, self.state, self.cost, self.step = times[0], start, 0.0, np.inf
        labels = np.indices(start.shape)[0] if variables is None else variables
        self.scales = Scales(labels, start, options.rtol, owners)
        self.counts, self.tested_at = [0, 0], 0
        self.stiff = bool(options.stiff)
        if options.stiff is None and variables is None:
            self.stiff = bool(flow.stiffness(self.t, start).max() * np.ptp(times) > _STIFF)

    def reach(self, end: float, interval: _Interval) -> bool:
        """Advance to the time `end`, and say whether that succeeded."""
        for _ in range(_MOST_STEPS // _BURST):
            may_turn = self.options.stiff is None and not self.stiff
            burst = self._burst(end, interval)
            found, *progress = map(np.asarray, _advance(self.flow, self.state, interval, burst))
            length, steps = float(progress[0]), int(progress[1])
            arrived = length >= end - self.t
            if not np.isfinite(found).all() or not (arrived or length > 16 * _EPSILON * self.t):
                if not may_turn:
                    return False
                self.stiff = True
                continue
            state = found[:-1].reshape(self.state.shape)
            if self.scales.overestimated(state) and not self.options.substeps:
                continue
            self.scales.include(state)
            self.t = end if arrived else self.t + length
            self.state, self.cost = state, self.cost + float(found[-1])
            self.counts[self.stiff] += steps
            self.step = 2 * (length / steps if steps > 1 else max(length, self.step / 2))
            if not arrived or (may_turn and sum(self.counts) > self.tested_at + 4 * _BURST):
                self._diagnose(interval, length / steps, may_turn)
            if arrived:
                return True
        return False

    def _burst(self, end: float, interval: _Interval) -> _Burst:
        substeps, rtol = self.options.substeps, self.options.rtol
        absolute, relative = self.scales.tolerances()
        step = np.ptp(interval.times) / substeps if substeps else self.step
        return _Burst(
            np.float64(self.t),
            np.float64(end),
            np.float64(min(step, end - self.t)),
            np.append(absolute, rtol * max(abs(self.cost), 1e-3)),
            None if substeps else np.append(relative, rtol),
            self.flow.stiffness(self.t, self.state) if self.stiff else None,
        )

    def _diagnose(self, interval: _Interval, step: float, may_turn: bool) -> None:
        """Find whether stability or round-off keeps the steps short, by the power method."""
        self.tested_at = sum(self.counts)

        def rate(state: np.ndarray) -> np.ndarray:
            return np.asarray(_rate(self.flow, np.float64(self.t), state, interval))

        base, unit = rate(self.state), self.scales.sizes()
        direction = random = np.random.default_rng(0).standard_normal(self.state.shape)
        growths = []
        with np.errstate(all="ignore"):
            for _ in range(_POWER_ITERATIONS):
                direction = direction / np.linalg.norm(direction)
                direction = (rate(self.state + 1e-7 * unit * direction) - base) / (1e-7 * unit)
                growths.append(np.linalg.norm(direction))
            radius = np.nan_to_num(np.exp(np.mean(np.log(growths[_POWER_ITERATIONS // 2 :]))))
            noise = np.abs(rate(self.state * (1 + 16 * _EPSILON * random)) - base)
        self.scales.allow(np.nan_to_num(noise) / max(radius, 1 / np.ptp(interval.times)))
        if may_turn and radius * step > _HELD_BACK and radius * (self.horizon - self.t) > _STIFF:
            self.stiff = True


# These take their first step from `args`. Diffrax checks one that is given as `dt0` by a call back
# to Python, and JAX never stores compiled code that has such a call.
class _Constant(diffrax.ConstantStepSize):
    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *rest: Any) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, args, args, *rest)


class _Adaptive(diffrax.PIDController):
    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *rest: Any) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, args, args, *rest)


@compiled_stencil
def _rate(flow: Flow, t: Array, state: Array, interval: _Interval) -> Array:
    return flow.rates(t, state, interval.control(t))[0]


@compiled_stencil
def _advance(
    flow: Flow, state: Array, interval: _Interval, burst: _Burst
) -> tuple[Array, Array, Array]:
    """The flat state with the burst's cost after it, the time covered, and the steps taken."""
    length = burst.end - burst.start
    # The model may jump at either end, so it is read just inside them.
    inset = jnp.minimum(8 * _EPSILON * jnp.abs(jnp.array([burst.start, burst.end])), length / 4)
    inset = jnp.maximum(inset, _EPSILON**2 * length)

    def field(elapsed: Any, y: Array, _: Any) -> Array:
        t = burst.start + inset[0] + elapsed * (1 - inset.sum() / length)
        rate, cost = flow.rates(t, y[:-1].reshape(state.shape), interval.control(t))
        return jnp.append(rate, jax.lax.stop_gradient(cost))

    def precondition(reach: Array, y: Array) -> Array:
        factors = 1 / (1 + reach * burst.stiffness)
        return jnp.append(flow.damped(factors, y[:-1].reshape(state.shape)), y[-1])

    solver: Any = diffrax.Tsit5()
    longest = None
    if flow.is_limited and burst.stiffness is None:
        rates = (
            flow.crossing_rate(t, state, interval.control(t)) for t in (burst.start, burst.end)
        )
        solver, longest = ShuOsher(), jnp.minimum(COURANT / jnp.maximum(*rates), length)
    if burst.stiffness is not None:
        solver = Rosenbrock(precondition, burst.atol, 0.0 if burst.rtol is None else burst.rtol)
    adaptive = burst.rtol is not None
    controller: Any = _Constant()
    if adaptive:
        controller = _Adaptive(burst.rtol, burst.atol, dtmax=longest)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        length,
        None,
        jnp.append(state, 0.0),
        args=burst.step,
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=_BURST if adaptive else _MOST_STEPS,
        throw=False,
    )
    return solution.ys[-1], solution.ts[-1], solution.stats["num_accepted_steps"]


def _diverged(step: int, times: np.ndarray, explicit_only: bool) -> str:
    remedy = "Allow the stiff solver" if explicit_only else "Shorten the horizon"
    return (
        f"the simulation diverged or stalled on step {step}, between t = {times[step]:.4g} and "
        f"{times[step + 1]:.4g}. The model may blow up or be ill-posed there. {remedy}, raise "
        "control.steps, or keep the state away from singularities and negative mobilities."
    )
