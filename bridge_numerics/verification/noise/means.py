"""The laws that say that some residual has no conditional mean.

    the dynamics:    E[dy − (b + Gu) dt | x] = 0, for a given u, or where no control acts
    optimality:      E[dy − f(t, x, λ) dt | x] = 0, which is the stochastic minimum principle
    the control:     E[Gu − (f − b) | x] = 0,      the costate:    E[p − λ | x] = 0

Each is tested against functions of the state and time. The functions of time alone give the law of
the mean acceleration in its integrated form, and the others test the feedback.
"""

import math

import numpy as np

from bridge_numerics.verification.noise.costates import Costates
from bridge_numerics.verification.noise.findings import Finding
from bridge_numerics.verification.noise.projections import FEEDBACK, MEAN, Projections
from bridge_numerics.verification.noise.record import Record


def dynamics(record: Record, forcing: np.ndarray | float | None, rtol: float) -> list[Finding]:
    """Whether the paths move at b + `forcing`, or if that is None, at b where no control acts."""
    y, dt, nodes = record.y, record.dt, record.thinned
    kept = record.directions[1] if forcing is None else np.eye(y.shape[2])
    if not kept.any():
        return []
    pushes = np.zeros_like(y) + (0.0 if forcing is None else forcing)
    rate = record.drift + pushes
    # Each variable is measured against its own mean rate.
    squares = np.mean((record.weights @ rate @ kept) ** 2, axis=0)
    kept = kept * _inverse_sizes(record, squares + (record.spans / record.duration) ** 2 @ kept**2)
    residual = _residual(record.t, y, rate)
    coarse = _residual(record.t[nodes], y[nodes], rate[nodes])
    increments = {
        "residual": residual @ kept,
        "rate": dt * rate[:-1] @ kept,
        "quadrature": record.thinning_error(residual, coarse) @ kept,
    }
    found = Projections(record, increments, _schemes(record, pushes, kept), len(dt))
    found.narrow("rate", 1.0, 1.0, rtol)
    fault = "The paths do not obey the dynamics: their mean velocity is off by {}."
    if forcing is None:
        fault = "Where no control acts, the paths' mean velocity differs from the drift by {}."
    return [found.finding("dynamics", "residual", fault, 1.0, rtol)]


def optimality(
    record: Record,
    solved: tuple[Costates, Costates],
    settled: int,
    forcing: np.ndarray | None,
    costate: np.ndarray | None,
    rtol: float,
) -> list[Finding]:
    """Whether the paths, and any given `forcing` Gu and `costate`, are those of the optimum.

    `solved` has the costates on all the nodes, and on every other one. Errors are fractions of the
    optimal control, in the metric of the noise.
    """
    (fine, coarse), dt, whitening = solved, record.dt, record.directions[0]
    optimal = fine.rate - record.drift
    increments = {
        "residual": fine.residual @ whitening,
        "optimal": dt * optimal[:-1] @ whitening,
        "quadrature": record.thinning_error(fine.residual, coarse.residual) @ whitening,
    }
    # The feedback may be taken at the end of each step, and not at its start.
    biases = _schemes(record, optimal, whitening)
    biases["lag"] = dt**2 * optimal[:-1] @ (fine.gain.mT @ whitening)
    if forcing is not None:
        increments["control"] = dt * (forcing - optimal)[:-1] @ whitening
    if costate is not None:
        # Each variable's costate counts against its own size. A conserved wave's has no meaning.
        counted = whitening.any(axis=0) | (not record.problem.on_grid)
        units = counted * _inverse_sizes(record, counted * record.mean_square(fine.costate[:-1]))
        increments["costate"] = dt * units * (costate - fine.costate)[:-1]
        increments["costate's step"] = dt * units * np.diff(fine.costate, axis=0)
    if record.problem.exact_target:  # The last step is spent on finding the multiplier.
        for values in increments.values():
            values[-1] = 0
    found = Projections(record, increments, biases, settled)

    def sizes() -> tuple[float, float]:
        """Weak noise makes the feedback cheap, but it still shapes the spread of the paths."""
        whole, feedback = found.norm("optimal").value, found.norm("optimal", FEEDBACK).value
        return whole, min(whole, math.hypot(feedback, record.duration**-0.5))

    found.narrow("optimal", *sizes(), rtol)
    size, feedback = sizes()
    fault = "The paths are not those of the optimal control: their %s differs from it by {}."
    findings = [
        found.finding(name, "residual", fault % name, scale, rtol, part)
        for name, scale, part in (("mean control", size, MEAN), ("feedback", feedback, FEEDBACK))
    ]
    if forcing is not None:
        fault = "The control differs from the optimal one at the same states by {}."
        findings.append(found.finding("control law", "control", fault, size, rtol))
    if costate is not None:
        fault = "The costate differs from the one that its equation gives along the paths by {}."
        # λ is uncertain by the same fraction as the control, and may be a step early or late.
        found.estimates["costate"] *= size
        finding = found.finding("costate", "costate", fault, size, rtol)
        shift = found.norm("costate's step", settled=True).measured
        findings.append(finding._replace(allowance=finding.allowance + shift))
    return findings


def _schemes(record: Record, forcing: np.ndarray, units: np.ndarray) -> dict[str, np.ndarray]:
    """What Euler's rule and the trapezoidal differ by, and what two grids may."""
    found = {
        "drift": record.dt * np.diff(record.drift, axis=0) @ (units / 2),
        "forcing": record.dt * np.diff(forcing, axis=0) @ (units / 2),
    }
    if record.problem.on_grid:
        found["space"] = record.dt * record.process.space_error * record.drift[:-1] @ units
    return found


def _inverse_sizes(record: Record, squares: np.ndarray) -> np.ndarray:
    """For each coordinate, 1 over the root of the sum of `squares` over its variable, or 0."""
    variables = record.process.variables
    sizes = np.sqrt(np.bincount(variables, squares))[variables]
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _residual(t: np.ndarray, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return np.diff(y, axis=0) - np.diff(t)[:, None, None] * (rate[1:] + rate[:-1]) / 2
