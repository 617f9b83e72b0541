"""The words between the steps of a landscape model's derivation."""

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, size
from bridge_theory.calculus.operators import Named, named
from bridge_theory.derivation import problem_text
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.landscape import LandscapeSystem
from bridge_theory.derivation.problem_text import NECESSARY, inline, number
from bridge_theory.derivation.system import Statement, dotted
from bridge_theory.latex.notation import POINT, XI, subscripted
from bridge_theory.latex.text import Text
from bridge_theory.models.symbols import GAMMA_U, TIME

_SHORT = 400  # Nodes in a costate equation. The acceleration is several times longer.
_FEW = 3  # Coordinates. A sum over more is written as a norm or a dot product.


def narrate(system: LandscapeSystem, text: Text) -> Display:
    """The problem, its first variation, Hamilton's equations, and the HJB equation."""
    own, drift = system.notation.own, [b.value if isinstance(b, Named) else b for b in system.drift]
    main = [system.model.potential or sp.S.Zero, *drift, *(x.right for x in system.costate)]
    out = Display(system, text, main, lambda expr: expr)
    running = _problem(system, out)
    pairing = running + _paired(system)
    problem_text.show_variation(system, out, pairing, "the coordinates")
    problem_text.show_control(system, out, system.control)
    text.say(f"The least value of ${own('h')}$ is the Hamiltonian")
    out.show(system.hamiltonian, "hamiltonian")
    text.say("The terms in the variations of the costate and of the state give")
    out.show(system.state, "state", end=",")
    out.show(system.costate, "costate")
    problem_text.show_final_costate(system, out, system.transversality)
    text.say(NECESSARY)
    _characteristics(system, out)
    problem_text.show_hjb(system, out, text.tex(system.value), system.hjb)
    return out


def _problem(system: LandscapeSystem, out: Display) -> sp.Expr:
    """State the problem, and return its cost per unit time."""
    text, own, model = out.text, system.notation.own, system.model
    text.heading("Problem")
    u, inputs = own(r"\mathbf{u}"), [each.variable for each in system.inputs]
    controls = [f"a control ${u}$"] * system.steered
    controls += [f"the input{'s' * (len(inputs) > 1)} {inline(text, inputs)}"] * bool(inputs)
    noun = "coordinates" if len(system.x) > 1 else "coordinate"
    text.say(
        f"A point with the {noun} {inline(text, system.x)} is steered by {' and '.join(controls)}."
    )
    if model.potential is not None:
        text.say("It descends the potential")
        out.show([(own("U"), model.potential)], "potential")
    text.say("Its dynamics are")
    rates = zip(system.x, _rates(system, system.noisy), strict=True)
    out.show([Statement(x.name, dotted(text.tex(x)), rate) for x, rate in rates], "dynamics")
    if labels := [b for b in system.drift if isinstance(b, Named)]:
        text.say("The drift is")
        out.show([(b, b.value) for b in labels], "drift")
    if system.noisy:
        text.say(
            rf"""Each control has its own unit white noise ${own(XI)}$, in the sense of It\^o, and
            ${text.tex(system.noise)} = {number(system.ends.noise)}$."""
        )
    pushes = [system.placeholder(own("u", text.tex(x))) for x in system.x]
    running = system.steered * GAMMA_U * _square(pushes, u) / 2 + model.running_cost
    running += sp.Add(*(each.weight * each.variable**2 / 2 for each in system.inputs))
    misses = [system.miss(k, x) for k, x in enumerate(system.x)]
    q = system.notation.unused(*POINT)
    square = _square(misses, f"{q} - {q}^{{*}}" if all(misses) else "")
    final = (model.terminal_cost or 0) + system.terminal_weight * square / 2
    problem_text.show_cost(system, out, running, final)
    return running


def _rates(system: LandscapeSystem, noisy: bool = False) -> list[sp.Expr]:
    """b + G (u + √(2D) ξ), with the controls free."""
    own, tex = system.notation.own, system.tex

    def driven(control: sp.Expr, index: str) -> sp.Expr:
        kick = rf"\sqrt{{2{tex(system.noise)}}}\, {subscripted(own(XI), index)}"
        return control + (system.placeholder(kick) if noisy else 0)

    rates = []
    for k, (x, b) in enumerate(zip(system.x, system.drift, strict=True)):
        push = driven(system.placeholder(own("u", tex(x))), tex(x))
        inputs = (
            gain[k] * driven(each.variable, tex(each.variable))
            for each, gain in zip(system.inputs, system.gains, strict=True)
        )
        rates.append(sp.Add(b, system.steered * push, *inputs))
    return rates


def _paired(system: LandscapeSystem) -> sp.Expr:
    """p·ẋ."""
    if len(system.x) <= _FEW or system.inputs:
        return sp.Add(*map(sp.Mul, system.costates, _rates(system)))
    p, u = (system.notation.own(rf"\mathbf{{{letter}}}") for letter in "pu")
    return sp.Add(
        *map(sp.Mul, system.costates, system.drift), system.placeholder(rf"{p} \cdot {u}")
    )


def _square(parts: list[sp.Expr], vector: str) -> sp.Expr:
    """Σ part², as the norm of `vector` if that is shorter."""
    square = sp.Add(*(part**2 for part in parts))
    return named(rf"\lVert {vector}\rVert^{{2}}", square) if vector and len(parts) > 1 else square


def _characteristics(system: LandscapeSystem, out: Display) -> None:
    text = out.text
    printable = max(size(law.right) for law in system.costate) < _SHORT and system.acceleration
    if not printable and not system.effective_potential:
        return
    text.heading("Characteristics")
    if printable:
        text.say("Differentiating the state equation and eliminating the costate gives")
        out.show(system.acceleration, "acceleration")
    for potential in system.effective_potential:
        q = system.notation.unused(*POINT)
        text.say(
            rf"""The drift is a gradient, so an optimal path is the motion of a unit mass, with
            $\ddot{{{q}}} = -\nabla {potential.left}$ in the potential"""
        )
        sides = dict.fromkeys((_in_general(system), potential.right))
        out.show([(potential.left, *sides)], "effective-potential")


def _in_general(system: LandscapeSystem) -> sp.Expr:
    """V_eff in terms of ∇U, or as it is where no potential is given."""
    own, potential = system.notation.own, system.model.potential
    if potential is None:
        return system.effective_potential[0].right
    square = named(rf"\lVert \nabla {own('U')}\rVert^{{2}}", sp.Add(*(b**2 for b in system.drift)))
    rate = named(rf"\partial_{{t}} {own('U')}", derivative(potential, TIME))
    return system.potential_of(square, rate)
