"""The words between the steps of a field model's derivation."""

from collections.abc import Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Convolve, Named, Vector, WallIntegral
from bridge_theory.derivation import problem_text, smoothed
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.problem_text import NECESSARY, inline, listing, number, over_time
from bridge_theory.derivation.system import Statement
from bridge_theory.derivation.walls_text import WallText
from bridge_theory.latex.layout import LINE, width
from bridge_theory.latex.notation import OMEGA, PSI
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import TIME


def narrate(system: FieldSystem, text: Text) -> Display:
    """The problem, its first variation, the optimality system, and the HJB equation."""
    model, space, walls = system.model, system.space, WallText(system)
    steps = [] if system.given_physics else walls.variations()
    stated = (model.transport_energy, model.reaction_energy, model.terminal_cost)
    main = [space.compact(x) for x in stated if x is not None]
    main += [label.value for label in system.physics.labels]
    main += [x.right for x in system.shown_costate + system.control + system.terminal]
    main += [x.value for x in system.weak.multipliers] if steps else []
    out = Display(system, text, main, space.compact)
    _problem(system, out, walls)
    _variation(system, out, walls, steps)
    _optimality(system, out, walls)
    _closed_forms(system, out)
    _hjb(system, out)
    if system.smoothed:
        smoothed.narrate(system, text)
    return out


def _problem(system: FieldSystem, out: Display, walls: WallText) -> None:
    text, model, physics, own = out.text, system.model, system.physics, system.notation.own
    text.heading("Problem")
    names = [f"${text.tex(x)}$" for x in physics.weights]
    names += [f"${text.tex(each.variable)}$" for each in system.inputs]
    box = r" \times ".join(
        f"[{text.tex(low)}, {text.tex(high)}]" for low, high, _ in system.space.box
    )
    domain = f"the domain ${own(OMEGA)} = {box}$" if system.ends.box else f"a box ${own(OMEGA)}$"
    text.say(
        f"""On {domain}, under the control{"s" * (len(names) > 1)} {listing(names)}, the
        {"fields obey" if len(model.fields) > 1 else "field obeys"}"""
    )
    out.show([_dynamics(system, k) for k in range(len(model.fields))], "dynamics")
    _physics(system, out)
    if uniform := [each.variable for each in system.inputs if each.uniform]:
        text.say(f"Of the inputs, {inline(text, uniform)} cannot vary with the place.")
    if model.data:
        text.say(f"The data {inline(text, model.data)} may vary with time and place.")
    if system.weak.density.has(Convolve):
        text.say(r"In a convolution $\ast$, the kernel's coordinates stand for the displacement.")
    walls.show_conditions(out)
    if system.noisy:
        levels = {channel: system.ends.noise_on(channel) for channel in model.controls}
        levels |= {"input": system.ends.noise} if system.inputs else {}
        each = listing(f"${number(x)}$ for the {name}" for name, x in levels.items())
        text.say(f"White noise enters where the controls do. Its diffusion constant is {each}.")
    misses = sp.Add(*(system.miss(k, field) ** 2 for k, field in enumerate(model.fields)))
    final = system.space.compact(model.terminal_cost or sp.S.Zero)
    final = physics.integral(final + system.terminal_weight * misses / 2)
    running = physics.integral(physics.unlabelled(physics.cost)) + system.uniform_cost
    problem_text.show_cost(system, out, running, final)


def _dynamics(system: FieldSystem, index: int) -> tuple[sp.Expr, sp.Expr]:
    physics = system.physics
    moved = physics.unlabelled(physics.transport(index, physics.fluxes[index]))
    made = physics.reactions[index] + physics.sources[index]
    return derivative(system.model.fields[index], TIME) + moved, made


def _physics(system: FieldSystem, out: Display) -> None:
    text, model, physics, own = out.text, system.model, system.physics, system.notation.own
    both = model.transport_energy is not None and model.reaction_energy is not None
    for energy, index, parts, sign, role in (
        (model.transport_energy, "1", physics.potentials, "", "chemical potential"),
        (model.reaction_energy, "2", physics.reactions, "-", "reaction"),
    ):
        if energy is None:
            continue
        name, further = own("E", index if both else ""), sign and model.reaction
        text.say(f"The {role} comes {'in part ' * bool(further)}from the energy")
        out.show([(name, physics.integral(system.space.compact(energy)))], "energy", ",")
        varied: list[Row] = []
        for k, (field, part) in enumerate(zip(model.fields, parts, strict=True)):
            slope = system.placeholder(physics.variation(name, field))
            given = system.space.compact(model.reaction[k]) if sign and model.reaction else 0
            varied += [(part, (-slope if sign else slope) + given, part.value)] if part != 0 else []
        text.say("whose variation gives" if varied else "whose variation vanishes.")
        out.show(varied, role.split()[-1])
    for stated, parts, role in (
        (model.velocity, physics.velocities, "velocity"),
        (model.reaction if model.reaction_energy is None else None, physics.reactions, "reaction"),
    ):
        labels = [part for part in dict.fromkeys(parts) if isinstance(part, Named)]
        if stated is not None and labels:
            text.say(f"The {role} is")
            out.show([(label, label.value) for label in labels], role)


def _variation(system: FieldSystem, out: Display, walls: WallText, steps: list[Row]) -> None:
    text, physics, own, tex = out.text, system.physics, system.notation.own, out.text.tex
    fields, sides = system.model.fields, system.weak.sides
    lagrangian, h, end, domain = own(r"\mathcal{L}"), own("h"), own("T"), own(OMEGA)
    problem_text.start_variation(system, text)
    text.say(
        f"""Adjoin the dynamics to the cost with the costate{"s" * (len(fields) > 1)}
        {inline(text, system.costates)}. The Lagrangian is"""
    )
    residuals = (left - right for left, right in (_dynamics(system, k) for k in range(len(fields))))
    adjoined = physics.integral(sp.Add(*map(sp.Mul, system.costates, residuals)))
    cost = system.placeholder(own(r"\mathcal{C}"))
    out.show([(lagrangian, cost - over_time(system, adjoined))], "lagrangian")
    if divergences := [] if system.given_physics else walls.divergences():
        cancel = "" if sides else " The terms on opposite sides of the domain cancel."
        text.say(f"Move each divergence onto the costate, by parts.{cancel} Thus")
        out.show(divergences)
    text.say(r"Without the terms in $\partial_t$, the integrand over the domain is")
    density = physics.unlabelled(system.pairing) if system.given_physics else system.weak.density
    out.show([(h, density)], "integrand")
    if steps:
        text.say("Vary it, and move each derivative off the variation in turn:")
        out.show(steps)
        if multipliers := system.weak.multipliers:
            text.say("The long multipliers here are")
            out.show([(x, x.value) for x in multipliers], "multiplier")
    several = len(fields) > 1
    field, costate = (
        (system.notation.unused(r"\phi", r"\psi", "q"), own(r"\Lambda"))
        if several
        else (tex(fields[0]), tex(system.costates[0]))
    )
    c, total = system.notation.unused(*"caw"), own("I")
    uniform = ", plus the cost of the uniform inputs" * (system.uniform_cost != 0)
    each = f", and ${field}$ for each field" * several
    text.say(
        rf"""Let ${total}$ be the integral of ${h}$ over the domain{uniform}. Let ${c}$ stand for
        each control{each}. One more integration by parts, in time, with $\delta {field} = 0$ at
        $t = 0$, gives the first variation"""
    )
    over, inside = rf"\int_0^{{{end}}}\!\!", rf"\int_{{{domain}}}"

    def slope(of: str, along: str) -> str:
        return rf"\frac{{\delta {of}}}{{\delta {along}}}"

    ending = rf"- {inside} [{costate}\, \delta {field}]"
    if system.has_final_cost:
        pull = rf"\biggl({slope(own(PSI), field)} - {costate}\biggr)"
        ending = rf"+ {inside} \biggl[{pull}\, \delta {field}\biggr]"
    walled = bool(sides) and not system.given_physics
    variation = (
        rf"{over}{inside} \biggl[{slope(total, c)}\, \delta {c}"
        rf" + \biggl({slope(total, costate)} - \partial_{{t}} {field}\biggr)\, \delta {costate}"
        rf" + \biggl({slope(total, field)} + \partial_{{t}} {costate}\biggr)\, \delta {field}"
        rf"\biggr] {ending}_{{t={end}}}"
    ) + rf" + {over}\oint_{{\partial {domain}}} {own('B')}" * walled
    out.show([(rf"\delta{lagrangian}", variation)])
    if walled and system.weak.failure:
        text.say(f"The conditions that remove ${own('B')}$ were not found: {system.weak.failure}")
    elif walled:
        walls.show_terms(out)


def _optimality(system: FieldSystem, out: Display, walls: WallText) -> None:
    text, own = out.text, system.notation.own
    problem_text.show_control(system, out, system.control)
    crossed = " plus the terms on the walls that a flux crosses" * system.weak.is_crossed
    text.say(
        f"The Hamiltonian ${own('H')}$ is the least value of ${own('I')}${crossed}. Its density is"
    )
    out.show(system.hamiltonian, "hamiltonian")
    if system.assumption("hamiltonian"):
        text.say("This leaves out a term on the walls that the velocity crosses.")
    text.say("The term in the variation of the costate gives the state equation")
    out.show(_unlabelled_if_short(system, system.statements("state")), "state")
    if system.given_physics:
        reading = """The passive velocity and reaction are taken as given fields, and are not
            varied. This is exact only if they do not depend on the state."""
    else:
        reading = "The passive physics is varied too, wherever it depends on the state."
    text.say(f"The term in the variation of the state gives the costate equation. {reading} Thus")
    out.show(system.shown_costate, "costate")
    if any(x.args[0] != 1 for each in system.costate for x in each.right.atoms(WallIntegral)):
        text.say("A convolution with a subscript is taken over that wall alone.")
    walls.show_costate(out)
    problem_text.show_final_costate(system, out, system.transversality)
    walls.show_final_terms(out)
    text.say(NECESSARY)


def _closed_forms(system: FieldSystem, out: Display) -> None:
    text = out.text
    dependent = any(reaction.has(*system.model.fields) for reaction in system.physics.reactions)
    reaches_target = system.exact and not any(system.ends.free)
    if system.interpolant and not dependent and reaches_target:
        text.heading("Interpolant")
        text.say(
            r"""The reaction is a given function of time and place, so the costate and the control
            are constant in time. The path from the initial state ($\circ$) to the target ($*$)
            is"""
        )
        out.show(system.interpolant, "interpolant")
    for potential in system.effective_potential:
        text.heading("Characteristics")
        text.say(
            rf"""The mobility is proportional to the density and the velocity is a static gradient.
            So the path of each parcel obeys $\ddot{{\mathbf{{x}}}} = -\nabla {potential.left}$, as
            for a unit mass in the potential"""
        )
        out.show([potential], "effective-potential")


def _hjb(system: FieldSystem, out: Display) -> None:
    (law,), value, own = system.hjb, out.text.tex(system.value), system.notation.own
    if not system.noisy:
        problem_text.show_hjb(system, out, value, [law])
        return
    spreading = system.placeholder(rf"\operatorname{{tr}}({own('Q')}\, \delta^{{2}} {value})")
    problem_text.show_hjb(system, out, value, [law._replace(right=law.right + spreading)])
    out.text.say(
        f"""The operator ${own("Q")}$ is half the covariance that the noise gives the state per unit
        time. For white noise its trace is formal: it is finite on a grid, or on particles."""
    )


def _unlabelled_if_short(system: FieldSystem, statements: Sequence[Statement]) -> list[Statement]:
    found = []
    for statement in statements:
        inputs = system.optimal_inputs.values()
        whole = system.space.compact(statement.right, keep=lambda label: label in inputs)  # noqa: B023
        short = width(statement.left + "=" + system.tex(whole)) < LINE - 10
        found.append(
            statement._replace(right=whole) if short and not whole.has(Vector) else statement
        )
    return found
