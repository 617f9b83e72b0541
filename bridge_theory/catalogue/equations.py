"""Put a standard solution into the equations that `derive` gives for its model."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from bridge_theory.analysis.signals import Signal
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.catalogue.solution import Solution
from bridge_theory.deriving import Derivation, derive
from bridge_theory.models import FieldModel, ParticleModel, StatedProblem, Wall
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME
from bridge_theory.models.walls import SIDES
from bridge_theory.reading.stated import FREE


def derived(solution: Solution, name: str) -> list[sp.Expr]:
    """The right sides of the equation `name` along the solution, one for each unknown."""
    derivation, control = _derivation(solution), solution.tables["control"]
    weights = {GAMMA_U: control.get("gamma_u", 1), GAMMA_V: control.get("gamma_v", 1)}
    sides = derivation.components[name].sympy
    sides = [side.subs(weights) for side in (sides if isinstance(sides, list) else [sides])]
    if isinstance(solution.model, ParticleModel):
        return _on_bodies(solution, derivation, sides)
    model = solution.model
    if isinstance(model, FieldModel):
        # Integrals and walls hold the fields at other places, so each is replaced as a function.
        paths = dict(zip((*model.fields, *derivation.costates), _pair(solution), strict=True))
        for label, path in solution.auxiliary.items():
            paths[sp.Function(label, real=True)(TIME, *model.coordinates)] = path
        for unknown, path in paths.items():
            sides = [side.replace(unknown.func, sp.Lambda(unknown.args, path)) for side in sides]
        if solution.features:
            sides = [side.replace(sp.Integral, _integrated) for side in sides]
        return [side.doit() for side in sides]
    known = dict(zip((*model.coordinates, *derivation.costates), _pair(solution), strict=True))
    return [substitute(side, known) for side in sides]


def residuals(solution: Solution) -> dict[str, sp.Expr]:
    """What is left of each condition of optimality. All vanish for a true solution."""
    if solution.value is not None:
        return _value_residuals(solution)
    found = {}
    for name, path in (("state", solution.state), ("costate", solution.costate)):
        for index, (unknown, rate) in enumerate(zip(path, derived(solution, name), strict=True)):
            found[f"{name} {index}"] = _rate(solution, unknown) - rate
    control, aims = solution.tables["control"], solution.tables.get("states", {}).get("target", ())
    for index, (state, costate, aim) in enumerate(
        zip(solution.state, solution.costate, aims, strict=False)
    ):
        if aim == FREE:
            miss = costate
        elif "terminal_weight" in control:
            miss = costate - control["terminal_weight"] * (state - aim)
        elif solution.flow:
            continue
        else:
            miss = state - aim
        if solution.switches:
            miss = _on_arc(solution, miss, 1)
        found[f"terminal {index}"] = miss.subs(TIME, control["horizon"])
    if isinstance(solution.model, FieldModel) and solution.model.auxiliary:
        for name in ("auxiliary", "auxiliary_adjoint"):
            found |= {f"{name} {k}": left for k, left in enumerate(derived(solution, name))}
    if isinstance(solution.model, FieldModel) and solution.model.walls:
        found |= _wall_residuals(solution, solution.model)
    return _arc_residuals(solution, found) if solution.switches else found


def running_cost(solution: Solution) -> sp.Expr:
    """The cost per unit time, and per unit volume for a field. Between walls it is their mean.

    Without inputs it is H − p·∂H/∂p. Scaling the costate by s gives that as H − s ∂H/∂s at s = 1.
    """
    model = solution.model
    walled = isinstance(model, FieldModel) and bool(model.walls)
    box = [(x, *ends) for x, ends in zip(model.coordinates, _box(solution) or (), strict=False)]
    weight = model.space.weight if isinstance(model, FieldModel) else sp.S.One
    volume = sp.integrate(weight, *box) if box else sp.S.One
    if model.inputs:
        assert not model.controls and model.running_cost == 0
        laws = zip(model.inputs, derived(solution, "control"), strict=True)
        cost = sp.Add(*(a.weight * law**2 / (2 * volume ** int(a.uniform)) for a, law in laws))
    else:
        scale = sp.Dummy("s", real=True)
        scaled = replace(solution, costate=tuple(scale * costate for costate in solution.costate))
        energy = derived(scaled, "hamiltonian")[0]
        cost = (energy - energy.diff(scale)).subs(scale, 1)
    return _integrated(weight * cost, *box) / volume if walled else cost


def feedback(solution: Solution) -> list[sp.Expr]:
    """The optimal control of a noisy landscape, as a function of time and place."""
    derivation = derive(solution.model)
    slopes = [sp.diff(solution.value, x) for x in solution.model.coordinates]
    known = dict(zip(derivation.costates, slopes, strict=True))
    known[GAMMA_U] = solution.tables["control"]["gamma_u"]
    return [control.xreplace(known) for control in derivation.components["control"].sympy]


def _box(solution: Solution) -> tuple[tuple[sp.Expr, sp.Expr], ...] | None:
    """The domain, where walls or integrals need it."""
    if not solution.features or "domain" not in solution.tables:
        return None
    return tuple((sp.Rational(a), sp.Rational(b)) for a, b in solution.tables["domain"]["bounds"])


def _derivation(solution: Solution) -> Derivation:
    box = _box(solution)
    return derive(solution.model, stated=StatedProblem(box=box) if box else None)


def _integrated(body: sp.Expr, *limits: Sequence[sp.Expr]) -> sp.Expr:
    """A definite integral of sines, cosines and exponentials."""
    for x, low, high in limits:
        whole = Signal.of(body.doit(), x).integral()
        body = whole.at(high) - whole.at(low)
    return body


def _wall_residuals(solution: Solution, model: FieldModel) -> dict[str, sp.Expr]:
    """The stated conditions on the fields, and the derived ones on the costates, on each wall.

    An unlisted wall is taken to have no slope, which is no flux for the heat equation.
    """
    equations, bounds = _derivation(solution).components, solution.tables["domain"]["bounds"]
    known = dict(zip(model.fields, solution.state, strict=True))
    known |= dict(
        zip((a.variable for a in model.inputs), derived(solution, "control"), strict=False)
    )
    costate = list(zip(equations["boundary"].unknowns, derived(solution, "boundary"), strict=True))
    stated, found = {(w.field, w.axis, w.side): w for w in model.walls}, {}
    for (axis, x), (side, end) in itertools.product(enumerate(model.coordinates), enumerate(SIDES)):
        misses = [miss for name, miss in costate if name == f"{x.name}_{end}"]
        for index, state in enumerate(solution.state):
            wall = stated.get((index, axis, side), Wall(index, axis, side, "gradient"))
            held = state if wall.kind == "value" else (2 * side - 1) * state.diff(x)
            misses.append(held - wall.expr.xreplace(known))
        for count, miss in enumerate(misses):
            place = sp.Rational(bounds[axis][side])
            is_axis = model.space.is_radius(x) and place == 0
            value = _on_the_axis(miss, x) if is_axis else miss.subs(x, place)
            found[f"{x.name}_{end} {count}"] = value
    return found


def _on_the_axis(expr: sp.Expr, radius: sp.Symbol) -> sp.Expr:
    """The limit of `expr` at r = 0. That of each factor in r alone is far quicker to find."""
    factor, rest = sp.factor_terms(expr).as_independent(radius, as_Add=False)
    return factor * sp.limit(rest, radius, 0)


def _arc_residuals(solution: Solution, found: dict[str, sp.Expr]) -> dict[str, sp.Expr]:
    """Each residual before and after the switch, and the jump of the path there."""
    arcs = {
        f"{key} {name}": _on_arc(solution, left, side)
        for key, left in found.items()
        for name, side in (("before", -1), ("after", 1))
    }
    for index, path in enumerate(_pair(solution)):
        jump = _on_arc(solution, path, 1) - _on_arc(solution, path, -1)
        arcs[f"jump {index}"] = jump.subs(TIME, *solution.switches)
    return arcs


def _on_arc(solution: Solution, expr: sp.Expr, side: int) -> sp.Expr:
    """`expr` after the switch (1) or before it (−1), with each choice that can be proved there.

    A difference has a sign if it has that sign at the switch, or none, and then moves that way.
    """
    (switch,) = solution.switches
    since, early = sp.Dummy(positive=True), (switch > TIME).canonical
    positive = [
        x
        for x in expr.free_symbols
        if x.name in solution.parameters and solution.parameters[x.name].low > 0
    ]
    signed = {x: sp.Dummy(positive=True) for x in positive}

    def exceeds(first: sp.Expr, second: sp.Expr) -> bool:
        gap = sp.expand((first - second).subs(TIME, switch + side * since)).xreplace(signed)
        rising = gap.subs(since, 0).is_nonnegative and gap.diff(since).is_nonnegative
        return bool(gap.is_nonnegative or rising)

    def chosen(node: sp.Expr) -> sp.Expr:
        if isinstance(node, sp.Piecewise):
            return node.args[side > 0].expr if node.args[0].cond.canonical == early else node
        for arg in node.args:
            pairs = [(arg, other)[:: 1 if isinstance(node, sp.Max) else -1] for other in node.args]
            if all(itertools.starmap(exceeds, pairs)):
                return arg
        return node

    return expr.replace(lambda x: isinstance(x, sp.Piecewise | sp.Max | sp.Min), chosen)


def _pair(solution: Solution) -> tuple[sp.Expr, ...]:
    return (*solution.state, *solution.costate)


def _rate(solution: Solution, expr: sp.Expr) -> sp.Expr:
    carried = zip(solution.model.coordinates, solution.flow, strict=False)
    return expr.diff(TIME) + sp.Add(*(expr.diff(x) * speed for x, speed in carried))


def _on_bodies(
    solution: Solution, derivation: Derivation, sides: Sequence[sp.Expr]
) -> list[sp.Expr]:
    """Equations for body i, written out for each body in turn."""
    assert isinstance(solution.model, ParticleModel)
    count, (index,) = solution.tables["particles"]["count"], derivation.costates[0].args
    kinds = (
        [sp.Function(x.name, real=True) for x in solution.model.variables],
        [costate.func for costate in derivation.costates],
    )
    unknowns = [each(body) for kind in kinds for body in range(1, count + 1) for each in kind]
    known = dict(zip(unknowns, _pair(solution), strict=True))
    return [
        side.subs(derivation.symbols["N"], count).doit().subs(index, body).xreplace(known)
        for body in range(1, count + 1)
        for side in sides
    ]


def _value_residuals(solution: Solution) -> dict[str, sp.Expr]:
    model, control = solution.model, solution.tables["control"]
    hjb = derive(model).components["hjb"].sympy
    (value,) = hjb.atoms(sp.core.function.AppliedUndef)
    own = hjb.free_symbols - {TIME, GAMMA_U, *model.coordinates}
    (noise,) = (x for x in own if x.name == "D" or x.name not in solution.parameters)
    known = {value: solution.value, GAMMA_U: control["gamma_u"], noise: control["noise"]}
    terminal = model.terminal_cost or sp.S.Zero
    for x, target in zip(
        model.coordinates, solution.tables["states"].get("target", ()), strict=False
    ):
        terminal += control["terminal_weight"] * (x - target) ** 2 / 2
    return {
        "hjb": hjb.xreplace(known).doit(),
        "terminal": sp.sympify(solution.value, strict=True).subs(TIME, control["horizon"])
        - terminal,
    }
