"""Find where a path crosses a jump of the model's drift or cost.

Differentiation misses the impulse that the costate gets at a jump. A path across one then looks
stationary when it is not, and a sampled adjoint is biased. A corner that leaves these terms
continuous, as in Max(x, 0)², does no harm. Nor does a jump in time or in a field's coordinates.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem.problem import Problem
from bridge_theory.calculus.jets import Jet, to_jets
from bridge_theory.calculus.operators import components, explicit
from bridge_theory.models import FieldModel, LandscapeModel, Model
from bridge_theory.models.symbols import BODY_COUNT, TIME

_STEPS = (sp.Heaviside, sp.sign, sp.DiracDelta)
_CORNERS = (*_STEPS, sp.Abs, sp.Max, sp.Min, sp.Piecewise)
# After so many bisections even a square root changes by under this share of its size.
_BISECTIONS, _NOTABLE = 45, 1e-5
_MOST_CROSSINGS = 10_000
_REACH, _PROBES, _PROBED_NODES = 4.0, 16, 9


class _Term(NamedTuple):
    """`exprs` are functions of `variables`, and can jump only where one of `switches` is zero."""

    kind: str
    exprs: tuple[sp.Expr, ...]
    switches: tuple[sp.Expr, ...]
    variables: tuple[sp.Symbol, ...]
    jets: tuple[Jet, ...]


def may_jump(problem: Problem) -> bool:
    """Whether any term of the model switches on the state."""
    return bool(_terms(problem.model))


def jump_on(problem: Problem, t: np.ndarray, state: np.ndarray) -> str:
    """Why a path, shaped as a run's, cannot be trusted, or "" if it crosses no jump."""
    if not may_jump(problem):
        return ""
    nodes = np.array(state, dtype=float)
    nodes[[0, -1]] += 1e-9 * (nodes[[1, -2]] - nodes[[0, -1]])  # An end may rest on a jump.
    terms = [term for term in _terms(problem.model) if term.kind != "terminal"]
    return _first(problem, terms, (t[1:] + t[:-1]) / 2, nodes[:-1], nodes[1:], "the path crosses")


def jump_near(problem: Problem, t: np.ndarray, state: np.ndarray) -> str:
    """The same for noisy paths about this one, which reach a few standard deviations further."""
    if not may_jump(problem):
        return ""
    if crossed := jump_on(problem, t, state):
        return crossed
    nodes = np.repeat(np.linspace(0, len(t) - 1, _PROBED_NODES).astype(int), _PROBES)
    spread = np.sqrt(2 * max(problem.noise, problem.reaction_noise) * (t[-1] - t[0]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], state[nodes].shape)
    probes = (t[nodes], state[nodes], state[nodes] + _REACH * spread * signs)
    return _first(problem, _terms(problem.model), *probes, "sampled paths reach")


def _first(
    problem: Problem,
    terms: Sequence[_Term],
    t: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    subject: str,
) -> str:
    for term in terms:
        ends = (_arguments(problem, term, t, states) for states in (start, end))
        if (when := _crossing(problem, term, *ends)) is not None:
            return (
                f"{subject} a jump in the model's drift or cost near t = {when:.3g}, where its "
                "derivatives miss an impulse. Smooth it: write sqrt(x^2 + 0.01) for Abs(x), and "
                "(1 + tanh(x/0.1))/2 for a step."
            )
    return ""


def _crossing(problem: Problem, term: _Term, start: np.ndarray, end: np.ndarray) -> float | None:
    """The time of a segment on which `term` jumps. Rows are its variables, with time first."""
    groups = (term.variables, (*problem.parameter_symbols, BODY_COUNT))
    constants = [*problem.parameter_values, problem.count or 1]
    values = lambdify(term.exprs, *groups, backend="numpy")
    for switch in term.switches:
        side = lambdify([switch], *groups, backend="numpy")
        with np.errstate(all="ignore"):
            first = side(start, constants)[0] > 0
            crossed = np.flatnonzero(first != (side(end, constants)[0] > 0))
            crossed = crossed[:: 1 + len(crossed) // _MOST_CROSSINGS]
            low, high = start[:, crossed], end[:, crossed]
            size = np.abs(values(low, constants)) + np.abs(values(high, constants))
            # The bracket is widened a little at last, so that neither side is the zero itself.
            margin = (high - low) * 2.0**-_BISECTIONS
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                before = (side(middle, constants)[0] > 0) == first[crossed]
                low, high = np.where(before, middle, low), np.where(before, high, middle)
            gap = np.abs(values(high + margin, constants) - values(low - margin, constants))
            jumps = (gap > _NOTABLE * size.max(axis=1, initial=0, keepdims=True)).any(axis=0)
        if jumps.any():
            return float(low[0, jumps].min())
    return None


def _arguments(problem: Problem, term: _Term, t: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The variables of `term`, one to a row, at each time and each cell, body or pair."""
    if isinstance(problem.model, FieldModel):
        domain = problem.domain
        assert domain is not None
        fields, columns = state.reshape(len(t), -1, *domain.shape), list(domain.mesh()[:, None])
        for index, orders in term.jets:
            values = fields[:, index]
            for axis in np.repeat(np.arange(len(orders)), orders):
                values = np.gradient(values, domain.spacing[axis], axis=1 + axis)
            columns.append(values)
    else:
        columns = list(np.moveaxis(state, -1, 0))
        if term.kind == "pair":
            columns = [*(x[:, :, None] for x in columns), *(x[:, None] for x in columns)]
    time = t.reshape(-1, *[1] * (columns[-1].ndim - 1))
    return np.stack([x.ravel() for x in np.broadcast_arrays(time, *columns)])


@lru_cache(maxsize=64)
def _terms(model: Model) -> tuple[_Term, ...]:
    stated = [x for value in vars(model).values() for x in sp.flatten([value])]
    if not any(isinstance(x, sp.Basic) and x.has(*_CORNERS) for x in stated):
        return ()
    terms = []
    for kind, exprs, state, jets in _continuous(model):
        every = sp.Tuple(*exprs)
        zeros = {step.args[0] for step in every.atoms(*_STEPS)}
        zeros |= {test.lhs - test.rhs for test in every.atoms(sp.Rel)}
        if switches := tuple(sp.ordered(zero for zero in zeros if zero.has(*state))):
            places = model.coordinates if isinstance(model, FieldModel) else ()
            terms.append(_Term(kind, tuple(exprs), switches, (TIME, *places, *state), jets))
    return tuple(terms)


def _continuous(
    model: Model,
) -> Iterator[tuple[str, list[sp.Expr], tuple[sp.Symbol, ...], tuple[Jet, ...]]]:
    """What must be continuous in the state: energies, drifts and costs, with their variables."""
    end = [] if model.terminal_cost is None else [model.terminal_cost]
    if isinstance(model, FieldModel):
        z = model.coordinates
        energies = [e for e in (model.transport_energy, model.reaction_energy) if e is not None]
        given = [*model.mobility, *model.reaction_weight, *(model.reaction or ())]
        given += [part for v in model.velocity or () for part in components(v, z)]
        for kind, exprs in (("own", [*energies, *given, model.running_cost]), ("terminal", end)):
            plain, jets = to_jets([explicit(expr, z) for expr in exprs], model.fields, z)
            slopes = [e.diff(x) for e in plain[: len(energies)] for x in jets.values()]
            yield kind, plain + slopes * (kind == "own"), tuple(jets.values()), tuple(jets)
        return
    if isinstance(model, LandscapeModel):
        state, own = model.coordinates, [*model.passive_drift(), model.potential or sp.S.Zero]
    else:
        state, own = model.variables, [*model.own_drift(), model.energy]
        pair = model.pair_variables("i") + model.pair_variables("j")
        yield "pair", [*model.pair_drift(), model.pair_energy], pair, ()
    yield "own", [*own, model.running_cost], state, ()
    yield "terminal", end, state, ()
