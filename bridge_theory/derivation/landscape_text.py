"""The words between the steps of a landscape model's derivation."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, size, substitute
from bridge_theory.calculus.operators import Named, named
from bridge_theory.derivation.abbreviation import Abbreviations
from bridge_theory.derivation.landscape import LandscapeSystem
from bridge_theory.derivation.system import NECESSARY, Statement
from bridge_theory.latex.text import Text
from bridge_theory.models.symbols import GAMMA_U, TIME

_SHORT = 400  # Nodes in a costate equation. The acceleration is several times longer.


def narrate(system: LandscapeSystem, text: Text) -> None:
    """The problem, Hamilton's equations, the characteristics and the HJB equation."""
    model, own = system.model, system.notation.own
    short = Abbreviations(text, [model.potential] if model.drift is None else model.drift)
    p, b, u, q = (own(rf"\mathbf{{{letter}}}") for letter in "pbuq")
    _problem(system, text, short)
    text.heading("Optimality system")
    text.say(
        rf"""The control minimises $\gamma_u \lVert {u}\rVert^2/2 + {p}\cdot({b} + {u})$, where
        ${p}$ is the costate:"""
    )
    short.show(system.control)
    text.say("The least value, with any running cost, is the Hamiltonian")
    short.show(system.hamiltonian)
    text.say(
        rf"""Without noise, the state moves by $\partial {own("H")}/\partial {p}$ and the costate
        by $-\partial {own("H")}/\partial {q}$:"""
    )
    short.show(system.state + system.costate)
    text.say(NECESSARY)
    system.show_terminal(text)
    _characteristics(system, text, short)
    text.heading("Hamilton-Jacobi-Bellman equation")
    value = system.tex(system.value)
    text.say(
        rf"""The least expected cost to go, ${value}(t, {q})$, equals the terminal cost at the end.
        Its gradient is the costate, and it obeys"""
    )
    short.show(system.hjb)


def _problem(system: LandscapeSystem, text: Text, short: Abbreviations) -> None:
    own, model, tex = system.notation.own, system.model, system.tex
    b, u, q, w = (own(rf"\mathbf{{{letter}}}") for letter in "buqW")
    names = [tex(x) for x in system.x]
    listed = ", ".join(names if len(names) < 7 else [names[0], r"\dots", names[-1]])
    text.heading("Problem")
    text.say(f"A point ${q} = ({listed})$ follows a drift ${b}$, a control ${u}$ and noise,")
    noise = rf"\sqrt{{2{tex(system.noise)}}}\, \mathrm{{d}}{w}"
    text.show((rf"\mathrm{{d}}{q}", rf"({b} + {u})\, \mathrm{{d}}t + {noise}"))
    parts = [
        Statement("", own("b", name), part.value if isinstance(part, Named) else part)
        for name, part in zip(names, system.drift, strict=True)
    ]
    if model.potential is not None:
        text.say(rf"The drift is ${b} = -\nabla {own('U')}$ for the potential")
        short.introduce([Statement("", own("U"), model.potential)])
    text.say("In each coordinate the drift is")
    (short.introduce if model.potential is None else short.show)(parts)
    text.say(f"The control is to minimise, over the horizon ${own('T')}$, the mean of")
    running = GAMMA_U * named(rf"\lVert {u}\rVert", sp.S.One) ** 2 / 2 + model.running_cost
    system.show_cost(text, running, model.terminal_cost)


def _characteristics(system: LandscapeSystem, text: Text, short: Abbreviations) -> None:
    printable = max(size(law.right) for law in system.costate) < _SHORT
    if not printable and not system.effective_potential:
        return
    text.heading("Characteristics")
    if printable:
        text.say("Differentiating the state equation and eliminating the costate gives")
        short.show(system.acceleration)
    for potential in system.effective_potential:
        q = system.notation.own(r"\mathbf{q}")
        text.say(
            rf"""The drift is a gradient, so an optimal path is the motion of a unit mass, with
            $\ddot{{{q}}} = -\nabla {potential.left}$ in the potential"""
        )
        sides: Sequence[sp.Expr] = (_in_general(system), substitute(potential.right, short.labels))
        text.show((potential.left, *dict.fromkeys(sides)))


def _in_general(system: LandscapeSystem) -> sp.Expr:
    """V_eff in terms of ∇U, or of b where no potential is given."""
    own, potential = system.notation.own, system.model.potential
    force = own(r"\mathbf{b}") if potential is None else rf"\nabla {own('U')}"
    square = named(rf"\lVert {force}\rVert^{{2}}", sp.Add(*(b**2 for b in system.drift)))
    rate = sp.S.Zero if potential is None else derivative(potential, TIME)
    return system.potential_of(square, named(rf"\partial_{{t}} {own('U')}", rate))
