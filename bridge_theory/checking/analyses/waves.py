"""Growth rates and the matrices behind them, against the typed rates' response to a plane wave.

The amplitudes obey ȧ = A a + B u. The cheapest controls make that ȧ = A a − G λ, with G = B W⁻¹ B†
for the controls' weights W.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from bridge_theory.checking.analyses.auxiliary import plane_waves
from bridge_theory.checking.analyses.collocation import fastest_rate
from bridge_theory.checking.analyses.formulas import precisely
from bridge_theory.checking.analyses.fourier import PlaneWaves, has_kernel
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.trials import Trial, either, judged, relative
from bridge_theory.checking.analyses.values import CANDIDATES, Values, candidates, names_in, shown
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import Draws, evaluate

METHOD = "the stated rates, linearised numerically on a plane wave"
# Round-off is about 1e-16 of the terms, and a decimal has 15 digits. The size is only estimated.
_TOLERANCE = 1e-11
# Ten times the error that a kernel's transform may have.
_KERNEL_TOLERANCE = 1e-7
_ROUND_OFF = 1e-15
# The stated values, a pair from each regime, and the first of those again.
_DRAWS = 11
# The same where a kernel must be integrated over more than a line.
_FEW_DRAWS = 5
# A state that is not steady is followed until it has changed by this fraction.
_DRIFT = 0.1
# A direction that lies in no plane of symmetry.
_DIRECTION = np.array([0.83, -0.47, 0.31])
_UNSTEADY = "the uniform state need not be steady, and the result changes as that state drifts"


class Linearised:
    """A and G by draw and point, about the uniform `states`, with the sizes of their terms."""

    def __init__(self, principle: Pontryagin, waves: PlaneWaves, states: np.ndarray) -> None:
        self.principle, self.waves, self.states = principle, waves, states
        self.problem = principle.problem
        self._uniform = dict(zip(self.problem.state, states.T, strict=True))
        self._uniform |= dict.fromkeys(principle.controls, np.zeros(1))

    @cached_property
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the uniform state itself."""
        return self.waves.values(self.problem.rates, self._uniform)

    @cached_property
    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """A."""
        return self.waves.response(self.problem.rates, self.problem.state, self._uniform)

    @cached_property
    def gain(self) -> tuple[np.ndarray, np.ndarray]:
        """G. It is NaN where a control would have a negative cost."""
        problem, waves = self.problem, self.waves
        pushes, sizes = waves.response(problem.rates, self.principle.controls, self._uniform)
        weights = waves.values(
            [x for each in problem.controls for x in each.weights], self._uniform
        )
        inverses = np.where(weights[0].real > 0, 1 / weights[0].real, np.nan)
        is_uniform = np.array([each.is_uniform for each in problem.controls for _ in each.leaves])
        on_mean = np.where(
            waves.vectors.any(axis=1), 0, math.prod(x.length for x in waves.points.box)
        )
        inverses = (inverses * np.where(is_uniform, on_mean[:, None, None], 1))[:, :, None]
        value, size = ((x * inverses) @ np.swapaxes(x, 2, 3).conj() for x in (pushes, sizes))
        return value, size

    def drifted(self) -> "Linearised | None":
        """The same a little later, or None if every state is steady."""
        rates, sizes = self.rates
        rates = np.nan_to_num(np.where(abs(rates) > _TOLERANCE * sizes, rates.real, 0.0)[:, 0])
        if not rates.any():
            return None
        horizons = [each[self.principle.parameters.horizon] for each in self.waves.draws]
        spans = np.where(rates * self.states != 0, _DRIFT * abs(self.states / rates), np.inf)
        later = self.states + rates * np.minimum(spans.min(axis=1), horizons)[:, None]
        return Linearised(self.principle, self.waves, later)


class Waves:
    """Draws of the parameters, a uniform state and a wave, for one `claim`."""

    def __init__(self, principle: Pontryagin, claim: Claim) -> None:
        self.principle, self.claim = principle, claim
        problem = self.problem = principle.problem
        self.bars, self.hats = (
            [problem.own(f"{x.detail}_{mark}") for x in problem.state] for mark in ("bar", "hat")
        )
        self.numbers = [problem.own(f"k_{x.name}") for x in problem.model.coordinates]
        if names_in([*claim.compact, *claim.conditions]).isdisjoint(self.numbers):
            self.numbers = [problem.own("k")]
        self.has_kernel = has_kernel(problem)
        self.tolerance = _KERNEL_TOLERANCE if self.has_kernel else _TOLERANCE

    def drawn(self, more: Sequence[sp.Basic] = ()) -> list[Values]:
        """Values that meet the claim's conditions, and some `more`."""
        problem = self.problem
        levels = evaluate(problem.state, Draws(problem).sample)[..., 0]
        free = {x: np.resize(row, CANDIDATES) for x, row in zip(self.bars, levels, strict=True)}
        longest = 2 * np.pi / max(each.length for each in problem.space.points.box)
        free |= {name: candidates(name, longest) for name in self.numbers}
        free |= {name: candidates(name, 1.0) for name in self.hats}
        count = _FEW_DRAWS if self.has_kernel and problem.space.dimension > 1 else _DRAWS
        return self.principle.parameters.drawn([*self.claim.conditions, *more], count, free)

    def linearised(self, draws: Sequence[Values], is_unbounded: bool = False) -> Linearised:
        """About the uniform state of each draw, for its wave."""
        vectors = np.array([[each[name] for name in self.numbers] for each in draws])
        direction = _DIRECTION[: self.problem.space.dimension]
        if len(self.numbers) < len(direction):
            vectors = vectors * direction / np.linalg.norm(direction)
        states = np.array([[each[name] for name in self.bars] for each in draws])
        waves = plane_waves(self.principle, draws, vectors, is_unbounded)
        return Linearised(self.principle, waves, states)

    def trials(
        self,
        draws: Sequence[Values],
        compare: Callable[[np.ndarray, Linearised, int], tuple[float, float]],
        tolerance: float,
        is_steady: bool = True,
    ) -> list[Trial]:
        """`compare` gives the defect and the error of the claimed values at one draw.

        If the result `is_steady`, it must still hold once the uniform state has drifted.
        """
        claimed = [precisely(self.claim.compact, each) for each in draws]
        named = [shown(each, self.claim.compact, self.problem) for each in draws]

        def under(is_unbounded: bool) -> list[Trial]:
            now = self.linearised(draws, is_unbounded)
            found = [Trial(x, *compare(claimed[k], now, k)) for k, x in enumerate(named)]
            if is_steady and (later := now.drifted()):
                for k, trial in enumerate(found):
                    again = Trial(trial.values, *compare(claimed[k], later, k), _UNSTEADY)
                    if trial.defect <= tolerance < again.defect and again.is_decided(tolerance):
                        found[k] = again
            return found

        found = under(False)
        if self.has_kernel and any(each.defect > _TOLERANCE for each in found):
            return either(found, under(True), tolerance)
        return found


def check_uniform_state(principle: Pontryagin, claim: Claim) -> Finding:
    """The entries are the rates of the uniform state, but for those that vanish."""
    fields = [x.detail for x in principle.problem.state]

    def compare(claimed: np.ndarray, found: Linearised, k: int) -> tuple[float, float]:
        entries = dict(zip(claim.unknowns, claimed, strict=True))
        return _defect(np.array([entries.get(x, 0) for x in fields]), *(x[k] for x in found.rates))

    return _checked(principle, claim, compare, "the rate of a uniform state", is_steady=False)


def check_growth_rate(principle: Pontryagin, claim: Claim) -> Finding:
    """For one field it is the real part of A, and for several they are its eigenvalues."""

    def compare(claimed: np.ndarray, found: Linearised, k: int) -> tuple[float, float]:
        matrices, sizes = (x[k] for x in found.growth)
        if len(principle.problem.state) == 1:
            return _defect(claimed, matrices.real, sizes)
        # Sums of powers fix the eigenvalues, and unlike them they are well conditioned.
        orders = range(1, matrices.shape[-1] + 1)
        traces = (
            np.stack([np.linalg.matrix_power(x, n).trace(axis1=1, axis2=2) for n in orders], axis=1)
            for x in (matrices, sizes)
        )
        return _defect(np.array([(claimed**n).sum() for n in orders]), *traces)

    return _checked(principle, claim, compare, "the growth of a small wave")


def check_frequency(principle: Pontryagin, claim: Claim) -> Finding:
    """Each ω is minus the imaginary part of an eigenvalue of A."""

    def compare(claimed: np.ndarray, found: Linearised, k: int) -> tuple[float, float]:
        matrices, sizes = (x[k] for x in found.growth)
        if not np.isfinite(sizes).all():
            return math.nan, math.nan
        noise = _ROUND_OFF * sizes * np.random.default_rng(0).normal(size=sizes.shape)
        exact, shaken = (np.sort(-np.linalg.eigvals(x).imag) for x in (matrices, matrices + noise))
        scale = fastest_rate(sizes)[:, None]
        return relative(np.sort(claimed) - exact, scale), relative(shaken - exact, scale)

    return _checked(principle, claim, compare, "the frequency of a small wave")


def check_matrix(principle: Pontryagin, claim: Claim) -> Finding:
    """A or G, row by row."""

    def compare(claimed: np.ndarray, found: Linearised, k: int) -> tuple[float, float]:
        matrices, sizes = found.growth if claim.name == "growth_matrix" else found.gain
        return _defect(claimed.reshape(matrices.shape[2:]), matrices[k], sizes[k])

    return _checked(principle, claim, compare, "the response to a small wave")


def _checked(
    principle: Pontryagin,
    claim: Claim,
    compare: Callable[[np.ndarray, Linearised, int], tuple[float, float]],
    truth: str,
    is_steady: bool = True,
) -> Finding:
    waves = Waves(principle, claim)
    trials = waves.trials(waves.drawn(), compare, waves.tolerance, is_steady)
    return judged(claim.name, METHOD, trials, waves.tolerance, truth)


def _defect(claimed: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The defect and the error, which is NaN where the model has no value."""
    error = 0.0 if np.isfinite(sizes).all() else math.nan
    return relative(claimed - expected, sizes + abs(claimed)), error
