"""The extremal that a path leads to, and the tests that make it the nearest minimum.

This is done on a grid and on steps that are coarse enough to keep a Krylov basis.
"""

import numpy as np

from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids.cells import relative, spans_of
from bridge_numerics.verification.reference.residuals.grids.equations import Equations, LinearMap
from bridge_numerics.verification.reference.residuals.grids.krylov import Gmres
from bridge_numerics.verification.reference.residuals.grids.settings import SETTINGS

# Two slopes that differ by under this fraction of the greatest are the same but for round-off.
_ROUND_OFF = 1e-10


class Newton:
    """Newton's method for G(z) = z on the nodes `t`."""

    def __init__(self, equations: Equations, t: np.ndarray) -> None:
        self.equations, self.t = equations, t

    def residual(self, path: np.ndarray) -> np.ndarray:
        """G(z) − z."""
        return self.equations.residual(self.t, path, self.equations.sources(self.t, path))

    def inverse(self, path: np.ndarray) -> LinearMap:
        """(I − G′)⁻¹ at `path`, which takes a residual to its correction."""
        derivative, weights = self.equations.derivative(self.t, path), self.equations.model.weights
        return lambda right: Gmres(derivative, right, weights).solution(SETTINGS.forcing_term)

    def held(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `states` with the costate that suits them best, and Newton's correction from there.

        The user's own costate is not used: it may be wrong while the path is right.
        """
        equations = self.equations
        path = equations.modes.amplitudes(np.stack([states, np.zeros_like(states)], axis=1))
        only_costate = np.array([[0.0], [1.0]])
        for _ in range(SETTINGS.held_steps):
            step = self.inverse(path)(self.residual(path))
            change, size = (equations.norm(only_costate * each) for each in (step, path))
            if change <= SETTINGS.settled_costate * size:
                break
            path = path + only_costate * step
        return path, step

    def extremal(
        self, path: np.ndarray, accuracy: float, step: np.ndarray | None = None
    ) -> np.ndarray:
        """The fixed point that damped steps reach from `path`. The first `step` may be known."""
        norm, residual = self.equations.norm, self.residual(path)
        for _ in range(SETTINGS.newton_steps):
            step = self.inverse(path)(residual) if step is None else step
            if self.length(step, path + step) <= accuracy:
                return path + step
            damping, before = 1.0, norm(residual)
            while not norm(residual := self.residual(path + damping * step)) < before:
                damping /= 2
                if damping < SETTINGS.least_damping:
                    raise Undecided("no extremal lies near the path")
            path, step = path + damping * step, None
        raise Undecided("no extremal lies near the path")

    def length(self, step: np.ndarray, path: np.ndarray) -> float:
        """The largest change of the state in `step`, over the span of `path`.

        A change of the costate counts too, as a fraction of the path in the norm of the equations.
        """
        modes, norm = self.equations.modes, self.equations.norm
        spans = spans_of(modes.values(path)[:, 0], self.equations.units)
        return max(relative(modes.values(step)[:, 0], spans), norm(step) / (norm(path) or 1.0))

    def is_only_candidate(
        self, path: np.ndarray, step: np.ndarray, spans: np.ndarray, radius: float
    ) -> bool:
        """Whether Newton's method from `path` would reach any extremal within `radius` of it.

        By Kantorovich's theorem it would if ω · radius ≤ 1/2, where ω is the Lipschitz constant of
        the derivative. As in Deuflhard's damping, ω is measured along the first `step`: if that is
        cut to the radius, the next correction departs from its linear prediction by ω · radius²/2.
        """
        values = self.equations.modes.values
        fraction = radius / max(relative(values(step)[:, 0], spans), radius)
        derivative = self.equations.derivative(self.t, path)
        predicted = self.residual(path) - fraction * (step - derivative(step))
        departure = self.inverse(path)(self.residual(path + fraction * step) - predicted)
        return relative(values(departure)[:, 0], spans) <= SETTINGS.kantorovich * radius / 2

    def is_convex(self, path: np.ndarray) -> bool:
        """Whether the dynamics are affine and the costs are convex quadratics, place by place.

        Then there is one minimum, whatever the inputs' bounds (Mangasarian's condition). The slopes
        in the state must be the same at `path` and at points that are drawn about it.
        """
        modes, generator = self.equations.modes, np.random.default_rng(0)
        values, fields = modes.values(path), modes.shape[0]
        sizes = np.abs(values).reshape(len(values), 2, fields, -1).max(axis=(0, 3))
        sizes[0] = np.maximum(sizes[0], self.equations.units)  # A field may be zero throughout.
        sizes = np.repeat(sizes, modes.size // fields, axis=1)
        change = sizes * generator.uniform(-1, 1, values.shape) * [[1], [0]]

        def slopes(at: np.ndarray) -> list[np.ndarray]:
            rates = modes.changes_in_cells(self.t, at, change)
            ends = zip(at[:, 0], change[:, 0], strict=True)
            bends = np.array([modes.terminal_in_cells(*each)[1][1] for each in ends])
            return [
                each.reshape(len(at), fields, -1) for each in (rates[:, 0], -rates[:, 1], bends)
            ]

        own, drawn = slopes(values), slopes(values + sizes * generator.uniform(-1, 1, values.shape))
        are_constant = all(
            (np.abs(a - b) <= _ROUND_OFF * np.abs(a).max(axis=(0, 2), keepdims=True)).all()
            for a, b in zip(own, drawn, strict=True)
        )
        forms = [np.sum(each * change[:, 0].reshape(each.shape), axis=1) for each in own[1:]]
        return are_constant and all(each.min() >= -_ROUND_OFF * each.max() for each in forms)

    def is_minimum(self, path: np.ndarray) -> bool:
        """Whether the second variation at the extremal `path` is positive, with a margin.

        I − sG′ is the Jacobi equation of a problem that goes from the convex model at s = 0 to the
        true one at s = 1. The Morse index changes only where that is singular. So it stays zero if
        G′ has no real eigenvalue of 1 or more.
        """
        equations = self.equations
        derivative = equations.derivative(self.t, path, SETTINGS.curvature_margin)
        weights = equations.model.weights
        noise = np.random.default_rng(0).normal(size=path.shape) / weights
        return Gmres(derivative, derivative(noise), weights).excludes_negative(
            SETTINGS.least_component
        )
