"""The words between the steps of a particle model's derivation."""

import sympy as sp

from bridge_theory.calculus.operators import Named, named
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.derivation.abbreviation import Abbreviations
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.system import NECESSARY, Statement, dotted
from bridge_theory.latex.notation import subscripted
from bridge_theory.latex.text import Text


def narrate(system: ParticleSystem, text: Text) -> None:
    """The problem, the optimality system, the characteristics and the HJB equation."""
    short = abbreviations(system, text)
    show = short.show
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
    text.say(NECESSARY)
    system.show_terminal(text)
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


def _problem(system: ParticleSystem, text: Text, short: Abbreviations) -> None:
    model, tex, own = system.model, system.tex, system.notation.own
    i, j = system.i, system.j
    text.heading("Problem")
    energy = system.on_bodies(model.energy) + system.summed(
        j, system.on_bodies(even_signs(model.pair_energy))
    )
    text.say(f"There are ${tex(system.count)}$ bodies, and every sum runs over all of them.")
    if energy != 0:
        text.say("They descend the energy")
        short.introduce([Statement("", own("E"), system.summed(i, energy))])
    for parts, lead in (
        (system.pair_drift, f"Body ${tex(j)}$ therefore adds to the drift of body ${tex(i)}$"),
        (system.own_drift, f"On its own, body ${tex(i)}$ has the drift"),
    ):
        if labels := [part for part in parts if isinstance(part, Named)]:
            text.say(lead)
            short.show([Statement("", label.label, label.value) for label in labels])
    noise, controls, laws, cost = own(r"\xi"), iter(system.control), [], sp.S.Zero
    text.say(f"With the controls, and independent white noises ${noise}$, the dynamics are")
    for k, x in enumerate(system.variables):
        terms = [tex(system.own_drift[k])] if system.own_drift[k] != 0 else []
        if system.gains[k]:
            terms.append(next(controls).left)
            cost += system.weights[k] * named(terms[-1], sp.S.One) ** 2 / 2
        kick = subscripted(subscripted(noise, tex(model.variables[k])), tex(i))
        terms.append(rf"\sqrt{{2{tex(system.noises[k])}}}\, {kick}")
        if system.pair_drift[k] != 0:
            terms.append(tex(system.summed(j, system.pair_drift[k])))
        laws.append((dotted(tex(x)), " + ".join(terms)))
    text.show(*laws)
    text.say("The controls are to minimise the mean of")
    terminal = model.terminal_cost
    if terminal is not None:
        terminal = system.summed(i, system.on_bodies(terminal))
    system.show_cost(text, system.summed(i, cost + system.on_bodies(model.running_cost)), terminal)


def abbreviations(system: ParticleSystem, text: Text) -> Abbreviations:
    """Letters for the long exponentials of the pair energy."""
    energy = system.on_bodies(even_signs(system.model.pair_energy))
    return Abbreviations(text, [energy], system.tex(system.i) + system.tex(system.j))
