"""Find where a path crosses a jump of the model's drift or cost.

Differentiation misses the impulse that the costate gets at a jump. A path across one then looks
stationary when it is not, and a sampled adjoint is biased. A corner that leaves these terms
continuous, as in Max(x, 0)², does no harm. Nor does a jump in time or in a field's coordinates.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify
from bridge_numerics.problem.problem import Problem, stated_expressions
from bridge_theory.calculus.derivatives import Operator, substitute
from bridge_theory.calculus.jets import Jet, to_jets
from bridge_theory.calculus.operators import (
    Nonlocal,
)
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel, Wall
from bridge_theory.models.symbols import BODY_COUNT, TIME

_STEPS = (sp.Heaviside, sp.sign, sp.DiracDelta)
_CORNERS = (*_STEPS, sp.Abs, sp.Max, sp.Min, sp.Piecewise)
# After so many bisections even a square root changes by under this share of its size.
_BISECTIONS, _NOTABLE = 45, 1e-5
_MOST_CROSSINGS = 10_000
_REACH, _PROBES, _PROBED_NODES = 4.0, 16, 9


class _Term(NamedTuple):
    """`exprs` are functions of `variables`, and can jump only where one of `switches` is zero.

    A field's `jets` count all its fields, its data and then the `integrals`, innermost first.
    """

    kind: str
    exprs: tuple[sp.Expr, ...]
    switches: tuple[sp.Expr, ...]
    variables: tuple[sp.Symbol, ...]
    jets: tuple[Jet, ...] = ()
    integrals: tuple[sp.Expr, ...] = ()
    wall: Wall | None = None


def may_jump(problem: Problem) -> bool:
    """Whether any term of the model switches on the state."""
    return bool(_terms(problem.model))


def jump_on(
    problem: Problem, t: np.ndarray, state: np.ndarray, inputs: Iterable[np.ndarray] = ()
) -> str:
    """Why a path, shaped as a run's, cannot be trusted, or "" if it crosses no jump.

    The values of the `inputs` matter only where they drive an auxiliary field.
    """
    if not may_jump(problem):
        return ""
    nodes = _with_auxiliary(problem, t, np.array(state, dtype=float), inputs)
    nodes[[0, -1]] += 1e-9 * (nodes[[1, -2]] - nodes[[0, -1]])  # An end may rest on a jump.
    terms = [term for term in _terms(problem.model) if term.kind != "terminal"]
    return _first(problem, terms, (t[1:] + t[:-1]) / 2, nodes[:-1], nodes[1:], "the path crosses")


def jump_near(
    problem: Problem, t: np.ndarray, state: np.ndarray, inputs: Collection[np.ndarray] = ()
) -> str:
    """The same for noisy paths about this one, which reach a few standard deviations further."""
    if not may_jump(problem):
        return ""
    if crossed := jump_on(problem, t, state, inputs):
        return crossed
    nodes = np.repeat(np.linspace(0, len(t) - 1, _PROBED_NODES).astype(int), _PROBES)
    spread = np.sqrt(2 * max(problem.noise, problem.reaction_noise) * (t[-1] - t[0]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], state[nodes].shape)
    ends = (state[nodes], state[nodes] + _REACH * spread * signs)
    start, end = (_with_auxiliary(problem, t[nodes], x, (a[nodes] for a in inputs)) for x in ends)
    return _first(problem, _terms(problem.model), t[nodes], start, end, "sampled paths reach")


def _with_auxiliary(
    problem: Problem, t: np.ndarray, state: np.ndarray, inputs: Iterable[np.ndarray]
) -> np.ndarray:
    """`state`, with any auxiliary fields after the fields."""
    if not getattr(problem.model, "auxiliary", ()):
        return state
    # They switch where they do on the solvers' own grid, which needs JAX.
    from bridge_numerics.discretise.grid.auxiliary.values import auxiliary_values

    found = np.stack(list(auxiliary_values(problem, t, state, list(inputs)).values()), axis=1)
    return np.hstack([state.reshape(len(t), -1, *found.shape[2:]), found])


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
    data = list(problem.data_at(t).values())
    if isinstance(problem.model, FieldModel):
        assert problem.domain is not None
        known = [*state.reshape(len(t), -1, *problem.domain.shape).swapaxes(0, 1), *data]
        for integral in term.integrals:
            known.append(_integrated(problem, integral, t, known))
        columns = _on_cells(problem, t, known, term.jets)
        if wall := term.wall:
            columns = [x.take([-wall.side], 1 + wall.axis) for x in columns]
    else:
        columns = list(np.moveaxis(state, -1, 0))
        if term.kind == "pair":
            own, other = np.nonzero(~np.eye(state.shape[1], dtype=bool))
            columns = [*(x[:, own] for x in columns), *(x[:, other] for x in columns)]
        timed = [x.reshape(-1, *[1] * (state.ndim - 2)) for x in (t, *data)]
        columns = list(np.broadcast_arrays(*timed, *columns))
    return np.stack([x.ravel() for x in columns])


def _on_cells(
    problem: Problem, t: np.ndarray, known: list[np.ndarray], jets: Iterable[Jet]
) -> list[np.ndarray]:
    """The time, the coordinates and the `jets` of the `known` functions, each (times, *grid)."""
    assert problem.domain is not None
    columns = [t.reshape(-1, *[1] * len(problem.domain.shape)), *problem.domain.mesh()]
    for index, orders in jets:
        values = known[index]
        for axis in np.repeat(np.arange(len(orders)), orders):
            values = np.gradient(values, problem.domain.spacing[axis], axis=1 + axis)
        columns.append(values)
    return list(np.broadcast_arrays(*columns))


def _integrated(
    problem: Problem, integral: sp.Expr, t: np.ndarray, known: list[np.ndarray]
) -> np.ndarray:
    """An integral or a convolution of the `known` functions, (times, *grid)."""
    from scipy.signal import fftconvolve

    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    z, axes = model.coordinates, tuple(range(1, 1 + len(domain.shape)))
    parts = [model.space.explicit(part) for part in (sp.S.One, *integral.args)[-2:]]
    (kernel, body), jets = to_jets(parts, _functions(model, len(known)), z)
    columns = _on_cells(problem, t, known, jets)
    offsets = []
    for n, step, periodic in zip(domain.shape, domain.spacing, domain.periodic, strict=True):
        apart = np.arange(1 - n, n)
        offsets.append(step * ((apart + n // 2) % n - n // 2 if periodic else apart))
    displaced = [columns[0][:, *[slice(1)] * len(z)], *np.meshgrid(*offsets, indexing="ij")]
    symbols, numbers = problem.parameter_symbols, problem.parameter_values
    with np.errstate(all="ignore"):
        weights = lambdify([kernel], (TIME, *z), symbols, backend="numpy")(displaced, numbers)[0]
        formula = lambdify([body], (TIME, *z, *jets.values()), symbols, backend="numpy")
        values = domain.volumes * formula(columns, numbers)[0]
    return fftconvolve(*(np.where(np.isfinite(x), x, 0) for x in (weights, values)), "valid", axes)


def _functions(model: FieldModel, count: int) -> list[sp.Expr]:
    """The fields, the data, and stand-ins for integrals: `count` functions in all."""
    given = [*model.all_fields, *model.data]
    names = (f"integral {index}" for index in range(len(given), count))
    return given + [sp.Function(name, real=True)(TIME, *model.coordinates) for name in names]


@lru_cache(maxsize=64)
def _terms(model: Model) -> tuple[_Term, ...]:
    if not any(expr.has(*_CORNERS) for expr in stated_expressions(model)):
        return ()
    terms = []
    for term, state in _field_terms(model) if isinstance(model, FieldModel) else _body_terms(model):
        every = sp.Tuple(*term.exprs)
        zeros = {step.args[0] for step in every.atoms(*_STEPS)}
        zeros |= {test.lhs - test.rhs for test in every.atoms(sp.Rel)}
        if switches := tuple(sp.ordered(zero for zero in zeros if zero.has(*state))):
            terms.append(term._replace(switches=switches))
    return tuple(terms)


def _input_values(model: Model) -> dict[sp.Basic, sp.Basic]:
    """An unrelated number for each input, so that a jump in its gain shows in the drift."""
    return {each.variable: sp.log(2 + index) for index, each in enumerate(model.inputs)}


def _integrands(model: Model) -> list[sp.Expr]:
    """What is integrated over time: the running cost, the inputs' weights and the totals."""
    weights = [
        x for each in model.inputs for x in (each.weight, each.sparsity, each.gradient_weight)
    ]
    totals = [each.expr for each in model.constraints if each.kind == "total"]
    return [model.running_cost, *weights, *totals]


def _body_terms(model: LandscapeModel | ParticleModel) -> Iterator[tuple[_Term, Sequence[sp.Expr]]]:
    """What must be continuous, energies, drifts and costs, and the variables that are state."""
    data = {datum: sp.Dummy(real=True) for datum in model.data}

    def term(kind: str, exprs: list[sp.Expr], state: tuple[sp.Symbol, ...]) -> Any:
        plain = tuple(substitute(expr, data | _input_values(model)) for expr in exprs)
        return _Term(kind, plain, (), (TIME, *data.values(), *state)), state

    if isinstance(model, LandscapeModel):
        state, own = model.coordinates, [*model.passive_drift(), model.potential or sp.S.Zero]
    else:
        state, own = model.variables, [*model.self_drift(), model.energy]
        pair = model.pair_variables("i") + model.pair_variables("j")
        yield term("pair", [*model.neighbour_drift(), model.pair_energy], pair)
    yield term("own", [*own, *_integrands(model)], state)
    yield term("terminal", [model.terminal_cost or sp.S.Zero], state)


def _field_terms(model: FieldModel) -> Iterator[tuple[_Term, Sequence[sp.Expr]]]:
    """The same for a field. An energy's slopes and what is integrated must be continuous too."""
    z, count = model.coordinates, len(model.all_fields) + len(model.data)

    def term(kind: str, exprs: list[sp.Expr], varied: int = 0, wall: Wall | None = None) -> Any:
        exprs, integrals = [substitute(expr, _input_values(model)) for expr in exprs], []
        while nodes := sp.Tuple(*exprs).atoms(Nonlocal):
            integrals.append(min(nodes, key=lambda x: (len(x.atoms(Operator)), str(x))))
            stand_in = {integrals[-1]: _functions(model, count + len(integrals))[-1]}
            exprs = [substitute(expr, stand_in) for expr in exprs] + [integrals[-1].integrand]
        parts = sp.flatten(map(model.space.explicit, exprs), cls=sp.Tuple)
        plain, jets = to_jets(parts, _functions(model, count + len(integrals)), z)
        state = [x for jet, x in jets.items() if not len(model.all_fields) <= jet.field < count]
        plain += [e.diff(x) for e in plain[:varied] for x in state]
        variables = (TIME, *z, *jets.values())
        return _Term(kind, tuple(plain), (), variables, tuple(jets), tuple(integrals), wall), state

    energies = [e for e in (model.transport_energy, model.reaction_energy) if e is not None]
    given = [*model.mobility, *model.reaction_weight, *(model.reaction or ())]
    given += [*(model.velocity or ()), *_integrands(model), *(x.equation for x in model.auxiliary)]
    yield term("own", energies + given, len(energies))
    yield term("terminal", [model.terminal_cost or sp.S.Zero])
    for wall in model.all_walls:
        yield term("own", [wall.expr], wall=wall)
