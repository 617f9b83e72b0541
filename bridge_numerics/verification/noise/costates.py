"""The costate along each path of an ensemble, from the states alone.

Along the optimally controlled process, p + ∫F dt is a martingale that ends at ∇Ψ. The adjoint
λ of each path therefore has p as its conditional mean. So has the solution of

    dλ = −F(t, x, λ) dt + P (dy − f(t, x, λ) dt),    λ(T) = ∇Ψ,

for any P, since the last term is then a martingale: it is a control variate. If P is the slope of p
in y, then λ = p on every path, under any control and however unstable the physics. Here P is found
by least squares over the paths, and the equation is solved backwards by the trapezoidal rule.
"""

from typing import NamedTuple

import numpy as np

from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.noise.features import features, fitted, standardised
from bridge_numerics.verification.noise.process import Bodies
from bridge_numerics.verification.noise.record import Record

# With two of Newton's steps, the error of the implicit rule is of third order in a step.
_ITERATIONS = 2
# Equations that are not linear in p are linearised by a difference over this fraction of λ − p.
_NUDGE = 1e-4
# An exact target is out of the controls' direct reach if A's correlation matrix is this singular.
_SINGULAR = 1e-6


class Costates(NamedTuple):
    """λ and f at each node, and on each step the `residual` Δy − ∫f dt and the `gain` A P."""

    costate: np.ndarray
    rate: np.ndarray
    residual: np.ndarray
    gain: np.ndarray


def why_no_costates(record: Record) -> str:
    """Why the paths do not give their costates, if they do not."""
    problem = record.problem
    if record.t[0] > 0 or record.t[-1] < problem.horizon:
        return f"the times do not run from 0 to the horizon. Include 0 and {problem.horizon:.12g}."
    if problem.on_grid and record.noise_varies:
        return (
            "the noise depends on the field, so the optimum depends on the shortest waves. "
            "Use --forward to judge the dynamics and the noise."
        )
    if not problem.exact_target:
        return ""
    held = record.process.goal(record.x[-1, :1])[1]
    response = record.response(len(record.t) - 1)[np.ix_(held, held)]
    sizes = np.sqrt(np.diag(response))
    direct = (
        sizes.all() and (np.linalg.eigvalsh(response / np.outer(sizes, sizes)) > _SINGULAR).all()
    )
    if direct and not any(each.bounded for each in problem.model.inputs):
        return ""
    return (
        "the target is exact, but a control that is bounded, or that does not act on it directly, "
        "leaves its multiplier unknown. Set control.terminal_weight."
    )


def costates(record: Record, nodes: np.ndarray, coarse: bool, monitor: Monitor) -> Costates | None:
    """The costates on these `nodes`, unless the time limit comes first.

    If `coarse`, every other approximation is made worse too, so that the change shows their error.
    """
    t, y = record.t[nodes], record.y[nodes]
    costate, rate = np.empty((2, *y.shape))
    residual, gain = np.empty_like(y[1:]), np.empty((len(t) - 1, y.shape[2], y.shape[2]))
    y[-1], costate[-1] = _final(record, nodes, coarse)
    later = record.process.terms(t[-1], record.x[-1], costate[-1], coarse)
    rate[-1] = later[0]
    for k in reversed(range(len(t) - 1)):
        if monitor.expired:
            return None
        dt, step, after = t[k + 1] - t[k], y[k + 1] - y[k], costate[k + 1]
        if not np.isfinite(after**2).all():
            return Costates(*(np.full_like(x, np.nan) for x in (costate, rate, residual, gain)))
        slope, response = _slope(after, y[k + 1], record.weights), record.response(nodes[k])
        gain[k] = response @ slope
        newton = np.linalg.inv(np.eye(len(slope)) + dt / 2 * response @ slope)
        equations = _Equations(record, nodes[k], coarse)
        start = after + equations.noise_force(after, step - dt * record.drift[nodes[k]])
        current = after
        for _ in range(_ITERATIONS):
            terms = later if current is after else equations.terms(current)
            middle = dt * (terms + later) / 2
            change = (start + middle[1] - (step - middle[0]) @ slope - current) @ newton
            current = current + change
        later = equations.terms(current)
        costate[k], rate[k] = current, later[0]
        residual[k] = step - dt * (rate[k] + rate[k + 1]) / 2
    return Costates(costate, rate, residual, gain)


def _slope(costate: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """P, by ridge regression. Its error costs only precision.

    Negative curvature is dropped, since along paths far from the optimum it makes λ blow up.
    """
    z, factor = standardised(y, weights)
    weighted, deviation = z.T * weights, 1 / np.where(factor > 0, factor, np.inf)
    ridge = len(factor) * (weights @ weights) * np.eye(len(factor))
    slope = np.linalg.solve(weighted @ z + ridge, weighted @ costate) * deviation
    values, vectors = np.linalg.eigh(slope + slope.T)
    return (vectors * values.clip(0) / 2) @ vectors.T * np.outer(factor, factor)


def _final(record: Record, nodes: np.ndarray, coarse: bool) -> tuple[np.ndarray, np.ndarray]:
    """y and λ at the horizon. An exact target's λ is the one that reaches it in the last step."""
    process, (before, last) = record.process, nodes[-2:]
    costate = process.terminal_slope(record.x[last])
    if not record.problem.exact_target:
        return record.y[last], costate
    target, held = process.goal(record.x[last])
    end = np.where(held, process.coordinates(target), record.y[last])
    velocity = (end - record.y[before]) / (record.t[last] - record.t[before])
    inverse = np.linalg.inv(record.response(last)[np.ix_(held, held)])
    for _ in range(_ITERATIONS):
        rates = [process.terms(record.t[k], record.x[k], costate, coarse)[0] for k in nodes[-2:]]
        costate[:, held] += (np.mean(rates, axis=0) - velocity)[:, held] @ inverse
    return end, costate


class _Equations:
    """f and F at one node, as functions of λ whose conditional means are f(p) and F(p).

    Under bounds, or a gain that depends on the state, they are not linear in p. They are then
    linearised about a least-squares estimate of p, whose error enters only in second order.
    """

    def __init__(self, record: Record, k: int, coarse: bool) -> None:
        self.record, self.t, self.x, self.coarse = record, record.t[k], record.x[k], coarse
        bounded = any(each.bounded for each in record.problem.model.inputs)
        self.basis = None
        if bounded or record.response_varies or record.noise_varies:
            self.basis = features(record.y[k], record.weights, nonlinear=not coarse)

    def terms(self, costate: np.ndarray) -> np.ndarray:
        process = self.record.process
        if self.basis is None:
            return process.terms(self.t, self.x, costate, self.coarse)
        mean = costate - self._surprise(costate)
        base = process.terms(self.t, self.x, mean, self.coarse)
        nudged = process.terms(self.t, self.x, mean + _NUDGE * (costate - mean), self.coarse)
        return base + (nudged - base) / _NUDGE

    def noise_force(self, costate: np.ndarray, step: np.ndarray) -> np.ndarray | float:
        """What a noise that depends on the state adds to the costate over the step."""
        process = self.record.process
        if not (self.record.noise_varies and isinstance(process, Bodies)):
            return 0.0
        return process.noise_force(self.t, self.x, self._surprise(costate), self._surprise(step))

    def _surprise(self, values: np.ndarray) -> np.ndarray:
        assert self.basis is not None
        return values - fitted(values, self.basis, self.record.weights)
