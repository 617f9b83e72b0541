"""Write a linear problem in finitely many amplitudes: coordinates, or the modes of a field.

A field qualifies if its coefficients are constant, and its end states and forcing are finite sums
of the sines and cosines that fit its walls. In a ball or a shell Δφ = ∂ᵣ²(r φ)/r, so the same holds
for r φ, if the physics has no operator but Δ and the field vanishes on the walls.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.analysis.common import Study, exact
from bridge_theory.analysis.conditions import (
    Conditions,
    Values,
    is_never_negative,
    principal_minors,
    sufficient,
)
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.elimination import Symbol
from bridge_theory.analysis.fourier import (
    MEAN,
    NONLINEAR,
    VARYING,
    Linearisation,
    each_entry,
    has_operator,
    whole,
)
from bridge_theory.analysis.linear_problem import NOT_CONVEX, LinearProblem
from bridge_theory.analysis.signals import Signal, Wave
from bridge_theory.calculus.derivatives import Operator, gradient, substitute
from bridge_theory.calculus.geometry import Geometry
from bridge_theory.calculus.operators import Convolve, DomainIntegral, Laplacian
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.models.symbols import TIME

MOST_COORDINATES, MOST_MODES = 32, 8
_FITS = 1e-12  # How nearly a wave must meet the walls, for a box that is given in decimals.
_COUPLED = "the walls couple the sines and cosines to each other"
_NO_MODES = "an end state or a forcing is no finite sum of the waves that fit the domain"

Mode = tuple[Wave, ...]  # One sine or cosine along each axis, from the low wall.


class Amplitudes(NamedTuple):
    """Each amplitude of `problem` multiplies one of `shapes` in the unknown that `owners` names.

    The problem's cost counts `norm` times, which is the integral of a shape's square.
    """

    problem: LinearProblem
    owners: Sequence[int]
    shapes: Sequence[sp.Expr]
    norm: sp.Expr


class Decomposition(NamedTuple):
    """The amplitudes, the cost per unit time at the zero state, and the final cost there.

    The `conditions` make the cost convex in whatever the amplitudes leave out.
    """

    parts: list[Amplitudes]
    running: sp.Expr
    final: sp.Expr
    conditions: Sequence[sp.Basic] = ()


def end_states(study: Study, pinned: Values) -> tuple[list[sp.Expr], list[sp.Expr | None]]:
    """The initial state, and the target with None wherever it has no part in the cost."""
    stated, count = study.stated, len(study.system.unknowns)
    aimed = study.system.exact or stated.terminal_weight is not None
    wanted = [aimed and not stated.is_free(k) for k in range(count)]
    initial, target = stated.initial or [None], stated.target or [None] * count
    if None in initial or any(x is None and used for x, used in zip(target, wanted, strict=True)):
        raise NoClosedFormError("the end states are not stated as numbers or formulas")
    aims = [substitute(x, pinned) if used else None for x, used in zip(target, wanted, strict=True)]
    return [substitute(x, pinned) for x in initial], aims


def terminal_weight(study: Study) -> sp.Expr | None:
    """The weight of a soft target."""
    weight = study.stated.terminal_weight
    return None if weight is None else exact(weight)


def of_landscape(study: Study, pinned: Values) -> Decomposition:
    """The problem itself, if Hamilton's equations are linear with constant coefficients."""
    system, x = study.system, study.model.coordinates
    if len(x) > MOST_COORDINATES:
        raise NoClosedFormError(f"there are more than {MOST_COORDINATES} coordinates")
    (initial, target), both = end_states(study, pinned), (*x, *system.costates)

    def affine(
        exprs: Sequence[sp.Expr], variables: Sequence[sp.Expr]
    ) -> tuple[sp.Matrix, sp.Matrix]:
        plain = [substitute(system.space.explicit(expr), pinned) for expr in exprs]
        slopes = sp.Matrix([list(map(tidy, gradient(expr, variables))) for expr in plain])
        if slopes.has(*both) or sp.Tuple(*plain).has(sp.Piecewise):
            raise NoClosedFormError(NONLINEAR)
        if slopes.has(TIME):
            raise NoClosedFormError(VARYING)
        return slopes, sp.Matrix(
            [substitute(expr, dict.fromkeys(both, sp.S.Zero)) for expr in plain]
        )

    flow, forcing = affine([law.right for law in system.state + system.costate], both)
    final = substitute(study.model.terminal_cost or sp.S.Zero, {**pinned, TIME: study.horizon})
    hessian, slope = affine(gradient(final, x), x)
    problem = LinearProblem(
        flow, forcing, sp.Matrix(initial), target, terminal_weight(study), hessian, slope
    )
    running = substitute(study.model.running_cost, pinned)
    constants = (substitute(cost, dict.fromkeys(x, sp.S.Zero)) for cost in (running, final))
    if running.has(sp.Piecewise) or final.has(sp.Piecewise):
        raise NoClosedFormError("the cost is defined piecewise")
    return Decomposition(
        [Amplitudes(problem, range(len(x)), [sp.S.One] * len(x), sp.S.One)], *constants
    )


def wave_parameters(study: Study) -> set[sp.Symbol]:
    """The parameters in wave numbers. Only their stated values fit the domain."""
    model, stated = study.model, study.stated
    exprs = [
        *(stated.initial or ()),
        *(stated.target or ()),
        *(model.reaction or ()),
        model.running_cost,
    ]
    waves = sp.Tuple(*(x for x in exprs if x is not None)).atoms(sp.sin, sp.cos)
    slopes = [slope for x in waves for slope in gradient(x.args[0], model.coordinates)]
    return sp.Tuple(*slopes).free_symbols & study.numbers.keys()


def of_field(linear: Linearisation, pinned: Values) -> Decomposition:
    """One problem for each wave number that the end states or the forcing hold."""
    study, model, system = linear.study, linear.model, linear.system
    count, zero = len(model.fields), dict.fromkeys(linear.bars, sp.S.Zero)
    initial, target = end_states(study, pinned)
    if study.stated.box is None:
        raise NoClosedFormError("the domain's bounds are not stated")
    if model.terminal_cost not in (None, 0):
        raise NoClosedFormError("the field has a terminal cost of its own")
    if model.geometry.is_round:
        _require_spherical_waves(linear)
    plains = [substitute(linear.local(law.right), pinned) for law in system.state]
    linear.symbol(plains, model.fields, linear=True)  # Most models are refused here, cheaply.
    given = [_modes(x, linear) for x in (*initial, *(x or sp.S.Zero for x in target))]
    plains += [substitute(linear.local(law.right), pinned) for law in system.costate]
    symbol = {
        p: each_entry(x, pinned) for p, x in linear.symbol(plains, linear.unknowns, True).items()
    }
    solved = sp.Tuple(*linear.instantaneous.values())
    if any(x.has(*linear.bars) for x in symbol.values()) or sp.Tuple(*plains, solved).has(
        sp.Piecewise
    ):
        raise NoClosedFormError(NONLINEAR)
    if any(not is_zero(linear.at_rest(x)) for x in solved):
        raise NoClosedFormError("an auxiliary equation or its adjoint has a source of its own")
    kinds = [_wall_kinds(linear, symbol, axis) for axis in range(len(linear.axes))]
    given += [_modes(substitute(linear.uniform(x), zero), linear) for x in plains]
    groups: dict[tuple[sp.Expr, ...], None] = {}
    for mode in (mode for each in given for mode in each):
        if not all(map(_fits, mode, linear.space.box, kinds)):
            raise NoClosedFormError(_NO_MODES)
        groups[tuple(wave.frequency for wave in mode)] = None
    nonlocal_mean = any(x.has(MEAN) for x in symbol.values())
    if len(groups) > MOST_MODES:
        raise NoClosedFormError(f"the problem holds more than {MOST_MODES} wave numbers")
    if nonlocal_mean and any("value" in (x or ()) for x in kinds):
        raise NoClosedFormError(_COUPLED)
    parts = []
    for numbers in sorted(groups, key=lambda ks: [float(k) for k in ks]):
        choices = [
            [Wave(frequency=k, sine=s) for s in ((False, True) if k != 0 else (False,))]
            for k in numbers
        ]
        modes = list(itertools.product(*choices))
        at = dict(zip(linear.k, numbers, strict=True)) | {MEAN: sp.Integer(not any(numbers))}
        flow = sum(
            (sp.kronecker_product(each_entry(x, at), _turned(modes, p)) for p, x in symbol.items()),
            sp.zeros(2 * count * len(modes)),
        )
        data = [x.get(mode, sp.S.Zero) for x in given for mode in modes]
        size = count * len(modes)
        owners = [k for k in range(count) for _ in modes]
        aims = [None if target[k] is None else x for k, x in zip(owners, data[size:], strict=False)]
        problem = LinearProblem(
            flow.applyfunc(tidy),
            sp.Matrix(data[2 * size :]),
            sp.Matrix(data[:size]),
            aims,
            terminal_weight(study),
            sp.zeros(size),
            sp.zeros(size, 1),
        )
        box = list(zip(linear.axes, linear.space.box, strict=True))
        shapes = [
            sp.Mul(*(w.at(x - a.low) for w, (x, a) in zip(mode, box, strict=True)))
            / _spreading(linear)
            for mode in modes
        ]
        norm = model.geometry.full_angle * sp.Mul(
            *(
                (a.high - a.low) / (2 if k != 0 else 1)
                for k, (_, a) in zip(numbers, box, strict=True)
            )
        )
        parts.append(Amplitudes(problem, owners, shapes * count, norm))
    running = substitute(linear.uniform(linear.local(model.running_cost)), {**zero, **pinned})
    needs = linear.tails + _convex_in_every_wave(linear, symbol)
    return Decomposition(parts, _integral(running, linear), sp.S.Zero, needs)


def _spreading(linear: Linearisation) -> sp.Expr:
    """What a wave is divided by to make a mode: r in a ball, and 1 in a box."""
    return linear.axes[0] if linear.model.geometry.is_round else sp.S.One


def _require_spherical_waves(linear: Linearisation) -> None:
    """Make sure that sin(k r)/r is a mode of every field and every costate."""
    model, system = linear.model, linear.system
    if model.geometry is not Geometry.SPHERICAL:
        raise NoClosedFormError(
            "the modes of a cylinder are Bessel functions, which are not sought"
        )
    laws = sp.Tuple(*(system.space.compact(x.right) for x in system.state + system.costate))
    if not all(isinstance(x, Laplacian) for x in laws.atoms(Operator)):
        raise NoClosedFormError("in a ball it is derived only for physics in the Laplacian alone")
    valued = [wall for wall in model.walls if wall.kind == "value"]
    if len(valued) != len(model.fields) * len(linear.study.system.edge.sides):
        raise NoClosedFormError("in a ball it is derived only for fields that vanish on the walls")


def _convex_in_every_wave(linear: Linearisation, symbol: Symbol) -> Conditions:
    """A wave that the end states lack could still lower a cost that is not convex in it."""
    count, found = len(linear.bars), Conditions()
    real, imaginary = (-x[count:, :count] for x in whole(symbol))
    hermitian = real + sp.I * imaginary
    mean = dict.fromkeys(linear.k, sp.S.Zero) | {MEAN: sp.S.One}
    for values in ({MEAN: sp.S.Zero}, mean):
        for minor in principal_minors(each_entry(hermitian, values)):
            minor = sp.expand(minor) if minor.has(sp.I) else minor
            if linear.model.auxiliary:  # A power of k may divide it.
                minor = sp.Mul(*minor.as_numer_denom())
            found += sufficient(is_never_negative, minor, linear.study.numbers, NOT_CONVEX)
    return found


def _modes(expr: sp.Expr, linear: Linearisation) -> dict[Mode, sp.Expr]:
    """The coefficient of each product of sines and cosines."""
    if linear.model.geometry.is_round:
        expr = sp.expand_mul(_spreading(linear) * expr)
    found: dict[Mode, sp.Expr] = {(): expr}
    for x, axis in zip(linear.axes, linear.space.box, strict=True):
        found = {
            (*mode, wave): coefficient
            for mode, rest in found.items()
            for wave, coefficient in Signal.of(substitute(rest, {x: x + axis.low}), x).terms.items()
        }
    for wave in (wave for mode in found for wave in mode):
        if wave.power or wave.rate != 0 or not wave.frequency.is_number:
            raise NoClosedFormError(_NO_MODES)
    return found


def _integral(expr: sp.Expr, linear: Linearisation) -> sp.Expr:
    if linear.model.geometry.is_round:
        expr = sp.expand(linear.model.space.weight * expr)
    for x, axis in zip(linear.axes, linear.space.box, strict=True):
        primitive = Signal.of(expr, x).integral()
        expr = primitive.at(axis.high) - primitive.at(axis.low)
    return expr


def _turned(modes: Sequence[Mode], parity: Sequence[int]) -> sp.Matrix:
    """The action on the amplitudes of ∂/k along each odd axis: sin → cos, and cos → −sin."""
    matrix = sp.zeros(len(modes))
    for column, mode in enumerate(modes):
        pairs = list(zip(mode, parity, strict=True))
        image = tuple(wave._replace(sine=wave.sine != bool(odd)) for wave, odd in pairs)
        if image in modes:
            matrix[modes.index(image), column] = (-1) ** sum(odd for w, odd in pairs if not w.sine)
    return matrix


def _wall_kinds(linear: Linearisation, symbol: Symbol, axis: int) -> tuple[str, str] | None:
    """What vanishes at each end of an axis, for every field and costate. None if it is periodic."""
    model, x = linear.model, linear.axes[axis]
    if model.is_periodic(axis):
        return None
    physics = linear.study.system.physics
    hidden = dict.fromkeys(
        (*model.all_fields, *(each.variable for each in model.inputs)), sp.Dummy()
    )
    pushed = [linear.space.compact(y) for y in (*physics.reactions, *physics.potentials)]
    # A flux that does not come from the fields' own slopes would pile up at a closed wall.
    inner = sp.Tuple(*pushed[len(model.fields) :], *(y for r in pushed for y in r.atoms(Operator)))
    odd = any(parity[axis] and any(y != 0 for y in part) for parity, part in symbol.items())
    if odd or inner.xreplace(hidden).has(x, Convolve) or any(v != 0 for v in model.velocity or ()):
        raise NoClosedFormError(_COUPLED)
    if has_operator(model.running_cost):
        raise NoClosedFormError(
            "between walls it is not derived for a running cost with a derivative or an integral"
        )
    if model.walls and inner.has(DomainIntegral):
        raise NoClosedFormError(_COUPLED)
    walls = [wall for wall in model.walls if wall.axis == axis]
    order = max((_degree(y, linear.k[axis]) for part in symbol.values() for y in part), default=0)
    if walls and (order > 2 or any(wall.expr != 0 for wall in walls)):
        raise NoClosedFormError(
            "a wall's condition is not zero, or the equation's order is above two"
        )
    if model.geometry.is_round:  # r φ vanishes at the centre too.
        return "value", "value"
    kinds: list[str] = []
    for side in (0, 1):
        stated = {wall.field: wall.kind for wall in walls if wall.side == side}
        each = {stated.get(k, "gradient") for k in range(len(model.fields))}
        if len(each) > 1:
            raise NoClosedFormError(_COUPLED)
        kinds += each
    return kinds[0], kinds[1]


def _degree(expr: sp.Expr, k: sp.Symbol) -> int:
    return max((int(x.exp) for x in expr.atoms(sp.Pow) if x.base == k), default=0)


def _fits(wave: Wave, axis: Sequence[sp.Expr], kinds: tuple[str, str] | None) -> bool:
    phase = float(wave.frequency * (axis[1] - axis[0]))
    if kinds is None:
        return bool(abs(sp.sin(phase / 2)) < _FITS)
    vanishing = sp.sin if wave.sine == (kinds[1] == "value") else sp.cos
    return wave.sine == (kinds[0] == "value") and bool(abs(vanishing(phase)) < _FITS)
