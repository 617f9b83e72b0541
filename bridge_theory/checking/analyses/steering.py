"""What it costs to steer a wave, and which waves are out of reach, from the numerical A and G."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from bridge_theory.checking.analyses.collocation import fastest_rate
from bridge_theory.checking.analyses.formulas import Arrays
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.profiles import open_fields
from bridge_theory.checking.analyses.quadrature import legendre_rule
from bridge_theory.checking.analyses.trials import Trial, judged, relative
from bridge_theory.checking.analyses.values import Values, meets, shown
from bridge_theory.checking.analyses.waves import Linearised, Waves
from bridge_theory.checking.claims import Claim, Finding
from bridge_theory.checking.reference import UndecidedError
from bridge_theory.models import FieldModel

METHOD = "the Gramian and the rank of the numerically linearised rates"
# The factor by which a cost may amplify the errors of A and G, for which their tolerance allows.
_AMPLIFICATION = 1e4
# The same with a kernel, whose tolerance is far wider than its usual error.
_KERNEL_AMPLIFICATION = 1e2
_ROUND_OFF = 1e-15
# A drawn horizon is cut to this many of the fastest time, so that no exponential overflows.
_LONGEST_HORIZON = 8.0
# The first step of the Gramian, in fastest times. Twelve terms of exp then leave 1e-17.
_FIRST_STEP, _TERMS = 0.2, 12
# The rank is surely full if a minor is this many tolerances of the size of its terms.
_FULL_RANK = 1e3


def check_steering_cost(principle: Pontryagin, claim: Claim) -> Finding:
    """a†W⁻¹a/4, with the Gramian W = ∫ exp(At) G exp(A†t) dt."""
    waves, horizon = Waves(principle, claim), principle.parameters.horizon
    draws = waves.drawn()
    rates = fastest_rate(waves.linearised(draws).growth[0][:, 0])
    for k, (values, rate) in enumerate(zip(draws, rates, strict=True)):
        shorter = values | {horizon: min(values[horizon], float(_LONGEST_HORIZON / rate))}
        if meets(claim.conditions, shorter):
            draws[k] = shorter

    def compare(claimed: np.ndarray, found: Linearised, k: int) -> tuple[float, float]:
        (growth, sizes), gain = (x[k, -1] for x in found.growth), found.gain[0][k, -1]
        gramian = _gramian(growth, gain, draws[k][horizon])
        lengths = np.sqrt(abs(gramian.diagonal()))
        scaled = gramian / np.outer(lengths, lengths)
        if not np.isfinite(scaled).all() or (condition := np.linalg.cond(scaled)) * _ROUND_OFF > 1:
            return math.nan, math.nan
        amplitudes = np.array([draws[k][name] for name in waves.hats]) / lengths
        cost = amplitudes @ np.linalg.solve(scaled, amplitudes) / 4
        error = _ROUND_OFF * condition * (1 + fastest_rate(sizes) * draws[k][horizon])
        return relative(claimed - cost, abs(cost)), error

    tolerance = waves.tolerance * (_KERNEL_AMPLIFICATION if waves.has_kernel else _AMPLIFICATION)
    trials = waves.trials(draws, compare, tolerance)
    return judged(claim.name, METHOD, trials, tolerance, "the cost of steering a small wave")


def check_unsteerable(principle: Pontryagin, claim: Claim) -> Finding:
    """Kalman's matrix loses rank where an entry vanishes, and keeps it at other drawn waves.

    The mean is also steered by whatever crosses the real walls.
    """
    waves = Waves(principle, claim)
    draws, tolerance, model = waves.drawn(), waves.tolerance, principle.problem.model
    assert isinstance(model, FieldModel)

    def deficient(draws: Sequence[Values], fault: str, is_open: Sequence[bool] = ()) -> list[Trial]:
        ranks = _ranks(waves.linearised(draws), is_open)
        if waves.has_kernel:
            ranks = np.minimum(ranks, _ranks(waves.linearised(draws, True), is_open))
        named = (shown(each, claim.compact, principle.problem) for each in draws)
        return [Trial(x, rank, 0 * rank, fault) for x, rank in zip(named, ranks, strict=True)]

    trials = deficient(draws, "it names a wave that can be steered")
    if 0 not in claim.compact:
        trials = _full_somewhere(trials, tolerance, "no drawn wave can be steered")
        means = [each | dict.fromkeys(waves.numbers, 0.0) for each in draws]
        named = [x for x in means if any(Arrays(x)(entry) == 0 for entry in claim.compact)]
        if named:
            trials += deficient(named, "the mean can be steered")
            if model.walls:
                is_open = open_fields(principle, named)
                trials += deficient(named, "flux crosses a wall, and steers the mean", is_open)
        elif not model.walls:
            fault = "it omits the mean, which cannot be steered"
            trials += _full_somewhere(deficient(means, ""), tolerance, fault)
        for entry in claim.compact:
            if Arrays(means[0])(entry) != 0:
                trials += deficient(_roots(waves, entry), "it names a wave that can be steered")
    return judged(claim.name, METHOD, trials, tolerance, "Kalman's condition")


def _roots(waves: Waves, entry: sp.Expr) -> list[Values]:
    """Draws at which `entry` vanishes. There may be none, as for a root that is not real."""
    try:
        return waves.drawn([sp.Eq(entry, 0, evaluate=False)])
    except UndecidedError:
        raise UndecidedError("no wave was found at which it vanishes") from None


def _full_somewhere(trials: Sequence[Trial], tolerance: float, fault: str) -> list[Trial]:
    """A failure if the rank is deficient at every draw that has one."""
    ranks = [each.defect for each in trials if not math.isnan(each.defect)]
    if not ranks or tolerance < max(ranks) < _FULL_RANK * tolerance:
        raise UndecidedError("the rank is too close to deficient to tell")
    return [Trial({}, float(max(ranks) <= tolerance), fault=fault)]


def _ranks(found: Linearised, is_open: Sequence[bool] = ()) -> np.ndarray:
    """For each draw, the largest minor of (G, AG, ...) as a fraction of its terms.

    That depends on no units. A field that `is_open` has a control of its own.
    """
    reaches = []
    for growth, gain in zip(found.growth, found.gain, strict=True):
        count = growth.shape[-1]
        blocks = [gain[:, 0]]
        if any(is_open):
            own = np.eye(count)[:, list(is_open)]
            blocks = [np.concatenate([gain[:, 0], np.tile(own, (len(gain), 1, 1))], axis=2)]
        for _ in range(count - 1):
            blocks.append(growth[:, 0] @ blocks[-1])
        reaches.append(np.concatenate(blocks, axis=2))
    used = np.flatnonzero(reaches[1].any(axis=(0, 1)))
    columns = np.array(list(itertools.combinations(used, count)), int).reshape(-1, count)
    minors = sizes = np.zeros((len(reaches[0]), len(columns)))
    for order in itertools.permutations(range(count)):
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
        terms, bounds = (x[:, list(order), columns].prod(axis=-1) for x in reaches)
        minors, sizes = minors + sign * terms, sizes + bounds
    return np.array([relative(*each) for each in zip(minors, sizes, strict=True)])


def _gramian(growth: np.ndarray, gain: np.ndarray, horizon: float) -> np.ndarray:
    """By Gauss's rule over a short step, which is then doubled up to the horizon."""
    stiffness = fastest_rate(abs(growth)) * horizon
    doublings = math.ceil(math.log2(max(stiffness / _FIRST_STEP, 1)))
    step, (nodes, weights) = horizon / 2**doublings, legendre_rule(_TERMS // 2)
    exponents = np.append(nodes, 1)[:, None, None] * step * growth
    flows = unit = np.eye(len(growth))
    for order in range(_TERMS, 0, -1):
        flows = unit + exponents @ flows / order
    gramian = step * np.einsum("n,nij,jk,nlk->il", weights, flows[:-1], gain, flows[:-1].conj())
    flow = flows[-1]
    for _ in range(doublings):
        gramian, flow = gramian + flow @ gramian @ flow.conj().T, flow @ flow
    return gramian
