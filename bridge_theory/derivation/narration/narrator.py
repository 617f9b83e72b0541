"""The words between the steps of a derivation, for every kind of model."""

import sympy as sp

from bridge_theory.derivation.narration import auxiliary, general
from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.narration.problem import show_problem
from bridge_theory.derivation.narration.value import show_cole_hopf, show_hjb
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.latex.notation import NU, PSI, dotted, starred, subscripted
from bridge_theory.latex.prose import inline
from bridge_theory.latex.text import Row, Text

_MOST_ROWS = 2  # For the unknowns at each end. More such rows would bury the equations.
_OF_THE_GRADIENT = ("gradient", "adjoint", "adjoint_boundary", "auxiliary_adjoint")
_OF_THE_VARIATION = ("costate", "boundary", "auxiliary_costate", *_OF_THE_GRADIENT)


def narrate(view: Presentation, text: Text) -> Display:
    """The problem, its first variation, the optimality system, and the value function.

    A result that failed its check is not shown.
    """
    out = view.display(text)
    show_problem(view, out)
    if not any(name in view.system.withdrawn for name in _OF_THE_VARIATION):
        _variation(view, out)
    _optimality_system(view, out)
    _hamiltonian(view, out)
    if view.system.is_general:
        general.show_switching(view, out)
        general.show_constraints(view, out)
        general.show_horizon(view, out)
    _reduced_gradient(view, out)
    _effective_potential(view, out)
    show_hjb(view, out)
    show_cole_hopf(view, out)
    return out


def _variation(view: Presentation, out: Display) -> None:
    system, text, own = view.system, out.text, view.own
    (q, p, c), h, end, lagrangian = view.letters(), own("h"), own("T"), own(r"\mathcal{L}")
    text.heading("First variation")
    if system.noisy:
        text.say("Up to the Hamilton-Jacobi-Bellman equation, the noise is left out.")
    holds = f"${q}$ hold the state, " if q not in map(view.tex, system.unknowns) else ""
    text.say(
        rf"""Let {holds}${c}$ {"" if holds else "hold "}the controls, and
        $\langle\cdot,\cdot\rangle$ be {view.product}. Adjoin the dynamics to the cost with a
        costate ${p}$."""
    )
    auxiliary.say_adjoined(view, out)
    ending_cost = _adjoin_constraints(view, out)
    view.show_by_parts(out, before_variation=True)
    adjoined = any(each.kind != "final" for each in system.form.constraints)
    solved = auxiliary.varied_letters(view)
    more = " and the adjoined auxiliary equations" if solved else ""
    text.say(
        f"""The cost per unit time{", with its constraints" if adjoined else ""}, plus the product
        of ${p}$ with the state's rate{more}, is"""
    )
    out.show([(h, view.integrand())], "integrand", ",")
    text.say("so the Lagrangian is")
    over, rate = rf"\int_0^{{{end}}}", system.measure.rate_label
    final = rf"{ending_cost}\rvert_{{t={end}}} + " if ending_cost else ""
    integral = rf"{final}{over} \bigl({h} - {_pair(p, rate(q))}\bigr)\, \mathrm{{d}}t"
    limits = -sp.Add(*(each.multiplier * each.limit for each in system.form.constraints))
    out.show([(lagrangian, integral + out.added(limits))], "lagrangian")
    view.show_by_parts(out, before_variation=False)
    if len(system.form.auxiliary) > 1:
        text.say(
            f"Let ${solved[0]}$ hold the auxiliary fields, and ${solved[1]}$ their multipliers."
        )
    has_free_start = any(system.ends.free_initial)
    since = rf"Since $\delta {q} = 0$ at $t = 0$, the" if not has_free_start else "The"
    at_fixed = " at a fixed horizon" if system.has_free_horizon else ""
    text.say(f"Integrate by parts in time. {since} first variation{at_fixed} is")

    def slope(of: str, along: str) -> str:
        return rf"\frac{{\delta {of}}}{{\delta {along}}}"

    terms = [
        _pair(slope(h, c), rf"\delta {c}"),
        _pair(f"{slope(h, p)} - {rate(q)}", rf"\delta {p}"),
        _pair(f"{slope(h, q)} + {rate(p)}", rf"\delta {q}"),
        *(_pair(slope(h, letter), rf"\delta {letter}") for letter in solved),
        view.wall_term(),
    ]
    ending = "- " + _pair(p, rf"\delta {q}")
    if ending_cost:
        ending = "+ " + _pair(f"{slope(ending_cost, q)} - {p}", rf"\delta {q}")
    inside = " + ".join(filter(None, terms))
    variation = rf"{over} \biggl[{inside}\biggr]\, \mathrm{{d}}t {ending}_{{t={end}}}"
    if any(each.is_in(sp.Tuple(*system.final_cost)) for each in system.form.controls):
        variation += " + " + _pair(slope(ending_cost, c), rf"\delta {c}")
    if has_free_start:
        variation += " + " + _pair(p, rf"\delta {q}") + "_{t=0}"
    out.show([(rf"\delta{lagrangian}", variation)])
    view.show_wall_terms(out)


def _adjoin_constraints(view: Presentation, out: Display) -> str:
    """Introduce the multipliers. Return the letter for all that is paid at the end, if any."""
    system, text, psi = view.system, out.text, view.own(PSI)
    roles = {
        "path": "along the path with a multiplier that varies in time",
        "total": "on a total with a constant multiplier",
        "final": "at the end with a constant multiplier",
    }
    if system.form.constraints:
        text.say("Sign each constraint so that its expression is at most, or exactly, its limit.")
    for kind, role in roles.items():
        if multipliers := [x.multiplier for x in system.form.constraints if x.kind == kind]:
            text.say(f"Adjoin each constraint {role}: {inline(text, multipliers)}.")
    final = [x for x in system.form.constraints if x.kind == "final"]
    single = sp.Add(*(x.multiplier * x.expr for x in final if x.is_single))
    local = system.adjoin(x for x in final if not x.is_single)
    if (adjoined := single + system.measure.whole(local)) == 0:
        return psi if system.has_final_cost else ""
    letter = subscripted(psi, view.own(NU))
    text.say("The cost at the end becomes")
    paid = placeholder(psi) if system.has_final_cost else 0
    out.show([(letter, paid + view.scalar(adjoined))], "adjoined-cost")
    return letter


def _pair(first: str, second: str) -> str:
    if r"\frac" in first:
        return rf"\biggl\langle {first},\ {second}\biggr\rangle"
    return rf"\langle {first},\ {second}\rangle"


def _optimality_system(view: Presentation, out: Display) -> None:
    """Every condition, in one display."""
    system, text, own = view.system, out.text, view.own
    text.heading("Optimality system")
    text.say("Each term of the first variation gives one condition.")
    if system.is_general:
        varying = " that vary in time" if any(x.static for x in system.form.controls) else ""
        if any(system.solves.drives(each.variable) for each in system.form.controls):
            text.say(
                f"""With the auxiliary fields and their multipliers held, no small change of the
                controls{varying} that is allowed lowers ${own("h")}$ to first order."""
            )
        elif not all(each.static for each in system.form.controls):
            but = ", without the terms of the path constraints," if system.laws.are_mixed else ""
            text.say(
                f"""By the minimum principle, the controls{varying} make ${own("h")}${but} least at
                each time, among the values that are allowed."""
            )
        if any(each.sparsity != 0 for each in system.laws.formulas):
            text.say("The cost of a magnitude makes the law a soft threshold.")
    elif system.laws.are_implicit:
        text.say(
            """The inputs multiply each other on a wall, so their laws are implicit. The analyses
            that need them in closed form are left out."""
        )
    elif len(system.control) == len(system.form.controls):
        text.say(f"In each control, ${own('h')}$ is a convex parabola, and is least at its vertex.")
    if not system.is_general and any(each.bounded for each in system.form.controls):
        text.say("Where a bound excludes that point, the least value is on the bound.")
    if system.given_physics:
        text.say(
            """The passive velocity and reaction are taken as given fields, and are not varied.
            This is exact only if they do not depend on the state, so the analyses that rest on the
            costate are left out."""
        )
    if not (system.ends.free_initial and all(system.ends.free_initial)):
        text.say("A circle marks the given initial state.")
    text.say("Together,")
    groups = [Group(name, view.rows(name)) for name in ("control", "state", "costate")]
    if system.is_general:
        groups[:1] = [*general.laws(view, out), *general.free_controls(view)]
    groups += auxiliary.at_the_optimum(view)
    groups += [*view.state_walls(), *view.costate_walls("boundary"), *_ends(view)]
    standing = [each for each in groups if each.name not in system.withdrawn]
    out.show_together(standing, provided=system.laws.conditions)
    if system.is_general:
        general.explain_free_controls(view, out)
    if any(map(system.is_held, range(len(system.unknowns)))):
        text.say(
            f"""An exact target allows no variation at $t = {own("T")}$, so its final costate is
            not prescribed. It is a multiplier ${own(NU)}$, with the value that meets the target."""
        )
    auxiliary.show_at_the_end(view, out)
    view.remark(out)
    if system.is_general:
        text.say("The optimum is taken to be normal, so that the cost's own multiplier is 1.")
    text.say("These conditions are necessary. A solution may still be a saddle of the cost.")


def _ends(view: Presentation) -> list[Group]:
    """The conditions at both ends of time. Many unknowns share a row, if they can."""
    system, end = view.system, view.own("T")
    glyphs = list(map(view.tex, system.unknowns))
    held = [glyph for index, glyph in enumerate(glyphs) if system.is_held(index)]
    count = len(system.notation.gathered(system.unknowns))
    whole = glyphs if count <= _MOST_ROWS else [view.letters()[0]]
    given = [x for x, free in zip(glyphs, system.ends.free_initial, strict=False) if not free]
    first: list[Row] = [
        (f"{x}(0)", starred(x, r"\circ"))
        for x in (given if any(system.ends.free_initial) else whole)
    ]
    last: list[Row] = [(f"{x}({end})", starred(x)) for x in (whole if held == glyphs else held)]
    final = [] if held == glyphs else view.rows("transversality")
    start = Group("initial_costate", view.horizon.initial_costate)
    return [Group("initial", first), start, Group("target", last), Group("transversality", final)]


def _hamiltonian(view: Presentation, out: Display) -> None:
    system, own = view.system, view.own
    if {"hamiltonian", "wall_hamiltonian"} & system.withdrawn.keys():
        return
    fitting = ""
    if view.state_walls() and not system.given_physics:
        fitting = ", for a state and a costate that meet their conditions on the walls,"
    value = "At the optimal controls, the value" if system.is_general else "The least value"
    out.text.say(f"{value} of ${own('h')}${fitting} is the Hamiltonian")
    whole = view.scalar(system.measure.whole(system.whole_hamiltonian))
    out.show([(own("H"), whole)], "hamiltonian")


def _reduced_gradient(view: Presentation, out: Display) -> None:
    """What an adjoint code computes."""
    system, text = view.system, out.text
    if any(name in system.withdrawn for name in _OF_THE_GRADIENT):
        return

    def differs(free: str, optimal: str) -> bool:
        first, second = (
            [view.tex(each.right) for each in system.unshortened(name)] for name in (free, optimal)
        )
        return first != second

    text.heading("Reduced gradient")
    text.say("Take any control, optimal or not, and solve the dynamics forwards.")
    groups = []
    if differs("adjoint", "costate"):
        groups.append(Group("adjoint", view.rows("adjoint")))
    if system.solves.auxiliary_costate and differs("auxiliary_adjoint", "auxiliary_costate"):
        groups.append(Group("auxiliary_adjoint", view.rows("auxiliary_adjoint")))
    if differs("adjoint_boundary", "boundary"):
        groups += view.costate_walls("adjoint_boundary")
    if groups:
        text.say("Solve for the costate backwards from its final value, as above but with")
        out.show_together(groups)
    else:
        text.say("Solve the costate's equation above backwards, from its final value.")
    if system.form.auxiliary:
        text.say("At each time that takes a solve of the auxiliary adjoint equations.")
    held = ""
    if any(map(system.is_held, range(len(system.unknowns)))):
        held = f", with the exact target adjoined by its multiplier ${view.own(NU)}$,"
    if system.form.constraints:
        held = ", with every constraint adjoined at a fixed multiplier,"
    text.say(f"The derivative of the cost by the control{held} is then")
    out.show(view.rows("gradient"), "gradient")
    if any(each.static for each in system.form.controls):
        text.say(
            """That is the derivative by the value at one time. For a static input, it is integrated
            over time, and any derivative of the cost at the end is added."""
        )
    if any(each.sparsity != 0 for each in system.form.controls):
        text.say("The cost has no derivative where a sparse input is zero.")
    if view.input_walls():
        text.say("An input that does not meet its natural condition also leaves that on the wall.")


def _effective_potential(view: Presentation, out: Display) -> None:
    system = view.system
    if isinstance(flow := system.flow, str) or "effective_potential" in system.withdrawn:
        return
    name = system.effective_potential[0].left
    slope = rf"\partial {name}/\partial {view.position()}"
    out.text.heading("Characteristics")
    out.text.say(
        rf"""The drift is a gradient. So along an optimal path, {view.mass} moves as a unit mass
        does, with ${dotted(view.position(), "ddot")} = -{slope}$, in the potential"""
    )
    row = (name, *dict.fromkeys(view.potential_sides(flow)))
    out.show([row], "effective-potential", provided=flow.conditions)
