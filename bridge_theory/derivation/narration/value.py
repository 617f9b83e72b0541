"""The passages on the value function: its equation, and under noise the path integral for it."""

import math

import sympy as sp

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.derivation.narration.auxiliary import say_in_the_value
from bridge_theory.derivation.narration.display import Display
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.latex.layout import bracketed
from bridge_theory.latex.notation import PSI, XI
from bridge_theory.latex.prose import listing


def show_hjb(view: Presentation, out: Display) -> None:
    """The HJB equation, with what holds at the end."""
    system, text, own = view.system, out.text, view.own
    if {"hjb", "hamiltonian", "wall_hamiltonian"} & system.withdrawn.keys():
        return
    function, end = system.value.function, own("T")
    value = text.tex(system.measure.bare(function))
    name = "Stationary Hamilton-Jacobi" if system.is_stationary else "Hamilton-Jacobi-Bellman"
    text.heading(f"{name} equation")
    _define_trace(view, out)
    say_in_the_value(view, out)
    if fixed := "; ".join(system.value.held_fixed):
        text.say(f"Here {fixed}.")
    free = [text.tex(each.variable) for each in system.laws.free if not each.static]
    if free:
        role = "is at its optimum" if system.laws.are_mixed else "ranges over its allowed values"
        text.say(f"Each input that has no law {role}.")
    text.say(f"The least {'expected ' if system.noisy else ''}cost to go, ${value}$, obeys")
    equation = _with_noise(view, system.hjb[0].right, function)
    if free and not system.laws.are_mixed:
        equation = rf"\min_{{{', '.join(free)}}} {bracketed(out.written(equation))}"
    out.show([(equation, "0")], "hjb")
    etas = (x.left for x in system.wall_costate if text.tex(x.right) == x.left)
    if names := listing(f"${eta}$" for eta in dict.fromkeys(etas)):
        text.say(f"Here {names} is the part of its gradient that is concentrated on the wall.")
    if system.is_stationary:
        _show_stationary_value(view, out, value)
        return
    if any(each.kind == "final" for each in system.form.constraints):
        there = f"${own(PSI)}$" if system.has_final_cost else "zero"
        text.say(
            f"At $t = {end}$ it is {there} on the states that are allowed, and infinite elsewhere."
        )
    elif not system.exact:
        text.say(f"At $t = {end}$ it equals ${own(PSI) if system.has_final_cost else 0}$.")
    elif system.noisy:
        text.say(
            """With noise, meeting a target exactly has an infinite expected cost, so this equation
            has no finite solution. It has one if a terminal weight replaces the exact target."""
        )
    else:
        there = f"${own(PSI)}$" if system.has_final_cost else "zero"
        text.say(f"At $t = {end}$ it is {there} on the target, and infinite elsewhere.")
    if system.noisy:
        text.say(
            f"""The optimal feedback is the control law above, with the gradient of ${value}$ in
            place of the costate. That gradient is not the costate of the problem without noise,
            which it approaches only as the noise vanishes."""
        )
    else:
        inputs = ", and each input is its law above for that costate"
        if not system.model.inputs or system.laws.free:
            inputs = ""
        text.say(f"Where it is smooth, its gradient along an optimal path is the costate{inputs}.")


def _show_stationary_value(view: Presentation, out: Display, value: str) -> None:
    system = view.system
    if any(each.channel == "input" for each in system.laws.formulas):
        out.text.say(f"Each law above has the gradient of ${value}$ in place of the costate.")
    if system.has_final_cost:
        out.text.say(f"This holds where ${value}$ is below the cost of stopping at once.")
    out.text.say("Where it is smooth, its gradient along an optimal path is the costate.")
    if system.exact and not system.has_final_cost and not system.form.constraints:
        out.text.say(
            f"""It is zero on the target. The least cost from the start to a state obeys the same
            equation, with the opposite sign on each derivative of ${value}$."""
        )


def show_cole_hopf(view: Presentation, out: Display) -> None:
    """The linear equation for the desirability, and the Feynman-Kac formula that APIC samples."""
    system, text, own = view.system, out.text, view.own
    value = system.value
    if value.obstacle or "cole_hopf" in system.withdrawn:
        return
    f, z = (text.tex(system.measure.bare(x)) for x in (value.function, value.desirability))
    theta, end = text.tex(value.temperature), own("T")
    text.heading("The path integral")
    text.say("The Cole-Hopf transform takes the value to the desirability, at a temperature:")
    definitions = [(theta, value.temperature.value), (z, rf"\mathrm{{e}}^{{-{f}/{theta}}}")]
    out.show(definitions, "desirability")
    text.say("The squares of the gradient then cancel, and leave the linear equation")
    equation = _with_noise(view, value.linear_equation, value.desirability)
    out.show([(equation, "0")], "cole-hopf", provided=value.conditions)
    if any(not _holds(view, condition) for condition in value.conditions):
        text.say("The stated weights and noises do not meet this.")
    if system.exact:
        text.say("What follows needs a terminal weight in place of the exact target.")

    letter = system.notation.letter
    action = letter("cost of a path", r"\mathcal{A}", r"\mathcal{I}")
    paid = rf"{own(PSI)}\rvert_{{t={end}}}" if system.has_final_cost or system.exact else ""
    over, element = rf"\int_t^{{{end}}}", r"\, \mathrm{d}t'"
    running = view.scalar(system.measure.total(system.running_cost))
    integral = f"{over} {out.bracketed(running)}{element}" if running != 0 else ""
    mean = rf"\mathbb{{E}}\, \mathrm{{e}}^{{-{action}/{theta}}}"
    text.say(
        """By the Feynman-Kac formula, its solution is a mean over the noisy paths that start from
        the present state at the time $t$, under no control:"""
    )
    cost = " + ".join(filter(None, (paid, integral))) or "0"
    out.show([(action, cost), (z, mean)], "feynman-kac")
    c, weight = view.letters()[2], letter("weight of a control", "w", r"\varpi")
    text.say(
        rf"""The paths may follow any feedback ${c}$ instead, whose weights are ${weight}$. By
        Girsanov's theorem the mean stays the same if ${action}$ gains"""
    )
    quadratic = rf"\frac{{1}}{{2}} \langle {c},\ {weight} {c}\rangle"
    linear = rf"\langle \sqrt{{{theta} {weight}}}\, {c},\ {own(XI)}\rangle"
    out.show([(rf"{over} \biggl({quadratic} + {linear}\biggr){element}",)], "girsanov")
    text.say(
        rf"""APIC samples this mean, and differentiates it along the paths. The optimal feedback is
        the control law with the gradient of $-{theta} \log {z}$ in place of the costate."""
    )


def _with_noise(view: Presentation, equation: sp.Expr, function: sp.Expr) -> sp.Expr:
    """An equation for `function`, with the noise's term just if the problem states a noise."""
    system = view.system
    if not system.noisy:
        quiet = dict.fromkeys(system.physics.noise_levels, sp.S.Zero)
        return view.scalar(substitute(equation, quiet))
    if system.value.spreading(function) is None:
        trace = rf"\operatorname{{tr}}({_covariance(view)}\, \delta^{{2}} {view.tex(function)})"
        equation += placeholder(trace)
    return view.scalar(equation)


def _define_trace(view: Presentation, out: Display) -> None:
    system = view.system
    if system.noisy and system.value.spreading(system.value.function) is None:
        out.text.say(
            f"""Let the operator ${_covariance(view)}$ be half the covariance that the noise gives
            the state per unit time. For white noise its trace is formal: it is finite on a grid,
            or on particles."""
        )


def _covariance(view: Presentation) -> str:
    return view.system.notation.letter("covariance", r"\Sigma", r"\Gamma")


def _holds(view: Presentation, condition: sp.Basic) -> bool:
    """Whether an equation may hold at the stated values."""
    system = view.system
    values = system.stated_values | system.physics.noise_levels
    ratio = substitute(condition.lhs / condition.rhs, {x: sp.Float(y) for x, y in values.items()})
    return not ratio.is_number or math.isclose(ratio, 1)
