"""The words between the steps of a particle model's derivation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import sympy as sp

from bridge_theory.calculus.derivatives import size, substitute
from bridge_theory.calculus.operators import named
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.derivation.landscape import dotted
from bridge_theory.derivation.system import Statement, rows
from bridge_theory.latex.notation import subscripted
from bridge_theory.latex.text import Text

if TYPE_CHECKING:
    from bridge_theory.derivation.particles import ParticleSystem


def narrate(system: "ParticleSystem", text: Text) -> None:
    """The problem, the optimality system, the characteristics and the HJB equation."""
    short = abbreviations(system)

    def show(statements: Sequence[Statement]) -> None:
        text.show(*rows([x._replace(right=substitute(x.right, short)) for x in statements]))

    _problem(system, text, short)
    text.heading("Optimality system")
    text.say(
        """Give each variable a costate. Each control minimises its cost plus its product with
        that costate:"""
    )
    show(system.control)
    text.say("The least value, summed over the bodies, is the Hamiltonian")
    show(system.hamiltonian)
    text.say("Without noise, its derivatives with respect to the costates give the state equations")
    show(system.state)
    twice = " A body is differentiated in both places of a pair." * (system.model.pair_energy != 0)
    text.say(f"Each costate evolves by minus the derivative along its variable.{twice} Thus")
    show(system.costate)
    text.say("These conditions are necessary. A solution may still be a saddle of the cost.")
    if system.terminal:
        text.say("The terminal cost fixes the final costates:")
        show(system.terminal)
    if system.effective_potential:
        text.heading("Characteristics")
        equal = r"If $\gamma_u = \gamma_v$, an" if system.model.states else "An"
        text.say(
            f"""The drift is a gradient. {equal} optimal path is the motion of a unit mass through
            the whole configuration space, in the potential"""
        )
        show(system.effective_potential)
    text.heading("Hamilton-Jacobi-Bellman equation")
    text.say(
        f"""The least expected cost to go, ${system.notation.own("F")}$, depends on all the bodies
        and equals the terminal cost at the end. Its gradient is the costate, and it obeys"""
    )
    show(system.hjb)


def _problem(system: "ParticleSystem", text: Text, short: dict[sp.Expr, sp.Expr]) -> None:
    model, tex, own = system.model, system.tex, system.notation.own
    i, j = system.i, system.j
    text.heading("Problem")
    energy = system.on_bodies(model.energy) + system.summed(
        j, system.on_bodies(even_signs(model.pair_energy))
    )
    text.say(f"There are ${tex(system.count)}$ bodies, and every sum runs over all of them.")
    if energy != 0:
        text.say("They descend the energy")
        text.show(
            (own("E"), substitute(system.summed(i, energy), short)), end="," if short else "."
        )
    if short:
        text.say("where")
        text.show(*((label, value) for value, label in short.items()))
    forces = [force for force in system.pair_drift if force != 0]
    if forces:
        text.say(f"Body ${tex(j)}$ therefore adds to the drift of body ${tex(i)}$ the terms")
        text.show(*((force, substitute(force.value, short)) for force in forces))
    noise, controls, laws, cost = own(r"\xi"), iter(system.control), [], sp.S.Zero
    text.say(f"With the controls, and independent white noises ${noise}$, the dynamics are")
    for k, x in enumerate(system.variables):
        drift = system.own_drift[k] + system.summed(j, system.pair_drift[k])
        terms = [tex(drift)] if drift != 0 else []
        if system.gains[k]:
            terms.append(next(controls).left)
            cost += system.weights[k] * named(terms[-1], sp.S.One) ** 2 / 2
        kick = subscripted(subscripted(noise, tex(model.variables[k])), tex(i))
        terms.append(rf"\sqrt{{2{tex(system.noises[k])}}}\, {kick}")
        laws.append((dotted(tex(x)), " + ".join(terms)))
    text.show(*laws)
    text.say("The controls are to minimise the mean of")
    terminal = model.terminal_cost
    if terminal is not None:
        terminal = system.summed(i, system.on_bodies(terminal))
    system.show_cost(text, system.summed(i, cost + system.on_bodies(model.running_cost)), terminal)


def abbreviations(system: "ParticleSystem") -> dict[sp.Expr, sp.Expr]:
    """A letter for each long exponential of the pair energy, since every derivative repeats it."""
    energy = system.on_bodies(even_signs(system.model.pair_energy))
    found = sorted((x for x in energy.atoms(sp.exp) if size(x) > 12), key=system.tex)
    pair = system.tex(system.i) + system.tex(system.j)
    return {
        value: named(system.notation.own("g", f"{k},{pair}" if len(found) > 1 else pair), value)
        for k, value in enumerate(found, 1)
    }
