"""The words between the steps of a field model's derivation."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Named, Vector
from bridge_theory.derivation import smoothed
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.system import NECESSARY, Statement, rows
from bridge_theory.latex.layout import LINE, width
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import TIME

_PSI, _OMEGA = r"\Psi", r"\Omega"


def narrate(system: FieldSystem, text: Text) -> None:
    """The problem, the optimality system, any closed form, and the HJB equation."""
    _problem(system, text)
    _hamiltonian(system, text)
    _hamilton(system, text)
    _closed_forms(system, text)
    own, value = system.notation.own, system.tex(system.value)
    text.heading("Hamilton-Jacobi-Bellman equation")
    text.say(
        rf"""The least cost to go, ${value}$, is a functional of the state that equals
        ${own(_PSI)}$ at $t = {own("T")}$. Its variation is the costate, and it obeys"""
    )
    text.show(*rows(system.hjb))
    if system.smoothed:
        smoothed.narrate(system, text)


def _problem(system: FieldSystem, text: Text) -> None:
    model, physics = system.model, system.physics
    text.heading("Problem")
    text.say(
        f"""On a domain ${system.notation.own(_OMEGA)}$, under {" and ".join(model.controls)}
        control, the {"fields obey" if len(model.fields) > 1 else "field obeys"}"""
    )
    laws = []
    for index, field in enumerate(model.fields):
        moved = physics.unlabelled(physics.transport(index, physics.fluxes[index]))
        made = physics.reactions[index] + physics.sources[index]
        laws.append((derivative(field, TIME) + moved, made))
    text.show(*laws)
    _physics(system, text)
    text.say("The control is to minimise")
    terminal = model.terminal_cost
    if terminal is not None:
        terminal = physics.integral(system.space.compact(terminal))
    system.show_cost(text, physics.integral(physics.unlabelled(physics.cost)), terminal)


def _physics(system: FieldSystem, text: Text) -> None:
    model, physics, own = system.model, system.physics, system.notation.own
    both = model.transport_energy is not None and model.reaction_energy is not None
    for energy, index, parts, sign, role in (
        (model.transport_energy, "1", physics.potentials, "", "chemical potential"),
        (model.reaction_energy, "2", physics.reactions, "-", "reaction"),
    ):
        if energy is None:
            continue
        name = own("E", index if both else "")
        text.say(f"The {role} comes from the energy")
        text.show((name, physics.integral(system.space.compact(energy))), end=",")
        varied = [
            (part, sign + physics.variation(name, field), part.value)
            for field, part in zip(model.fields, parts, strict=True)
            if part != 0
        ]
        text.say("whose variation gives" if varied else "whose variation vanishes.")
        text.show(*varied)
    for stated, parts, role in (
        (model.velocity, physics.velocities, "velocity"),
        (model.reaction, physics.reactions, "reaction"),
    ):
        labels = [part for part in dict.fromkeys(parts) if isinstance(part, Named)]
        if stated is not None and labels:
            text.say(f"The passive {role} is")
            text.show(*((label, label.value) for label in labels))


def _hamiltonian(system: FieldSystem, text: Text) -> None:
    physics, own = system.physics, system.notation.own
    costates = ", ".join(f"${system.tex(costate)}$" for costate in system.costates)
    text.heading("Optimality system")
    text.say(
        f"""Adjoin the dynamics to the cost with the costate{"s" * (len(system.costates) > 1)}
        {costates}. Integrate by parts, assuming that the boundary terms vanish, as they do on a
        periodic domain. At each point the control must then minimise"""
    )
    text.show((physics.unlabelled(system.pairing),))
    text.say("This is quadratic in the control. Where its weights are positive it is least at")
    text.show(*rows(system.control))
    density = system.hamiltonian[0]
    text.say(f"The least value is the density of the Hamiltonian ${own('H')}$:")
    text.show(density.row)


def _hamilton(system: FieldSystem, text: Text) -> None:
    name = system.notation.own("H")
    text.say(f"Varying ${name}$ with respect to the costate gives the state equation")
    text.show(*_unlabelled_if_short(system, system.state))
    if system.given_physics:
        reading = """The passive velocity and reaction are taken as given fields, and are not
            varied. This is exact only if they do not depend on the state."""
    else:
        reading = "The passive physics is varied too, wherever it depends on the state."
    text.say(f"The costate evolves by minus the variation of ${name}$ with respect to the state.")
    text.say(f"{reading} The result is")
    text.show(*rows(system.costate))
    text.say(NECESSARY)
    system.show_terminal(text)


def _closed_forms(system: FieldSystem, text: Text) -> None:
    if system.interpolant:
        text.heading("Interpolant")
        text.say(
            r"""If the reaction is a given function of time and place, the costate and the control
            are constant in time. The path from the initial state ($\circ$) to the target ($*$)
            is then"""
        )
        text.show(*rows(system.interpolant))
        if any(reaction.has(*system.model.fields) for reaction in system.physics.reactions):
            text.say(
                """Here the reaction depends on the state, so this path reaches the target but is
                not the optimum. It approaches the optimum as the horizon shrinks."""
            )
    for potential in system.effective_potential:
        text.heading("Characteristics")
        text.say(
            rf"""The mobility is proportional to the density and the velocity is a static gradient.
            So the path of each parcel obeys $\ddot{{\mathbf{{x}}}} = -\nabla {potential.left}$, as
            for a unit mass in the potential"""
        )
        text.show(potential.row)


def _unlabelled_if_short(system: FieldSystem, statements: Sequence[Statement]) -> list[Row]:
    found: list[Row] = []
    for statement in statements:
        whole: sp.Expr = system.written_out(statement.right)
        short = width(statement.left + "=" + system.tex(whole)) < LINE - 10
        found.append((statement.left, whole) if short and not whole.has(Vector) else statement.row)
    return found
