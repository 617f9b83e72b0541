"""Put a solution into the equations that `derive` gives for its model."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.catalogue.solution import Solution
from bridge_theory.deriving import Derivation, derive
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME


def derived(solution: Solution, name: str) -> list[sp.Expr]:
    """The right sides of the equation `name` along the solution, one for each unknown."""
    derivation, control = derive(solution.model), solution.tables["control"]
    weights = {GAMMA_U: control.get("gamma_u", 1), GAMMA_V: control.get("gamma_v", 1)}
    sides = derivation.equations[name].sympy
    sides = [side.subs(weights) for side in (sides if isinstance(sides, list) else [sides])]
    if isinstance(solution.model, ParticleModel):
        return _on_bodies(solution, derivation, sides)
    model = solution.model
    unknowns = model.fields if isinstance(model, FieldModel) else model.coordinates
    known = dict(zip((*unknowns, *derivation.costates), _pair(solution), strict=True))
    return [side.xreplace(known).doit() for side in sides]


def residuals(solution: Solution) -> dict[str, sp.Expr]:
    """What is left of each condition of optimality. All vanish for a true solution."""
    if solution.value is not None:
        return _value_residuals(solution)
    found = {}
    for name, path in (("state", solution.state), ("costate", solution.costate)):
        for index, (unknown, rate) in enumerate(zip(path, derived(solution, name), strict=True)):
            found[f"{name} {index}"] = _rate(solution, unknown) - rate
    control = solution.tables["control"]
    if "terminal_weight" in control:
        ends = zip(
            solution.state, solution.costate, solution.tables["states"]["target"], strict=True
        )
        for index, (state, costate, target) in enumerate(ends):
            miss = costate - control["terminal_weight"] * (state - target)
            found[f"terminal {index}"] = miss.subs(TIME, control["horizon"])
    return found


def running_cost(solution: Solution) -> sp.Expr:
    """The cost per unit time, and per unit volume for a field: H − p·∂H/∂p, by Euler's theorem.

    H is a polynomial of degree two in the costate, so scaling that by s gives H − s ∂H/∂s at s = 1.
    """
    scale = sp.Dummy("s", real=True)
    scaled = Solution(
        *(solution.name, solution.summary, solution.parameters, solution.tables, solution.state),
        costate=tuple(scale * costate for costate in solution.costate),
    )
    energy = derived(scaled, "hamiltonian")[0]
    return (energy - energy.diff(scale)).subs(scale, 1)


def feedback(solution: Solution) -> list[sp.Expr]:
    """The optimal control of a noisy landscape, as a function of time and place."""
    derivation = derive(solution.model)
    slopes = [sp.diff(solution.value, x) for x in solution.model.coordinates]
    known = dict(zip(derivation.costates, slopes, strict=True))
    known[GAMMA_U] = solution.tables["control"]["gamma_u"]
    return [control.xreplace(known) for control in derivation.equations["control"].sympy]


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
    hjb = derive(model).equations["hjb"].sympy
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
