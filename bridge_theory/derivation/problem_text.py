"""The passages that the derivations of all kinds of model share."""

from collections.abc import Iterable, Sequence

import sympy as sp

from bridge_theory.calculus.derivatives import size, substitute
from bridge_theory.calculus.operators import total
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.system import OptimalitySystem, Statement, starred
from bridge_theory.latex.notation import NU, POINT, PSI
from bridge_theory.latex.text import Row, Text

NECESSARY = "These conditions are necessary. A solution may still be a saddle of the cost."
_MOST_LISTED, _LONGEST_END = 6, 100  # Names, and nodes.


def listing(items: Iterable[str]) -> str:
    """a, b and c. A long list keeps only its ends."""
    items = list(items)
    if len(items) > _MOST_LISTED:
        return rf"{items[0]}, $\dots$, {items[-1]}"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def inline(text: Text, exprs: Iterable[sp.Expr]) -> str:
    """A list of symbols, for a sentence."""
    return listing(f"${text.tex(expr)}$" for expr in exprs)


def over_time(system: OptimalitySystem, body: sp.Expr) -> sp.Expr:
    """∫₀ᵀ `body` dt."""
    return total(rf"\int_0^{{{system.notation.own('T')}}}", body, r"\, \mathrm{d}t")


def show_cost(system: OptimalitySystem, out: Display, running: sp.Expr, final: sp.Expr) -> None:
    """The objective, from the costs per unit time and at the end, and the end conditions."""
    text, ends, own = out.text, system.ends, system.notation.own
    cost, end, psi = own(r"\mathcal{C}"), own("T"), own(PSI)
    mean = " the mean of" * system.noisy
    text.say(f"From a given state at $t = 0$, the control is to minimise{mean}")
    at_end = system.placeholder(rf"{psi}\rvert_{{t={end}}}") if final != 0 else 0
    rows = [Statement("", cost, over_time(system, running) + at_end)]
    out.show(rows + [Statement("end", psi, final)] * (final != 0), "cost")
    free = [x for k, x in enumerate(system.unknowns) if ends.is_free(k)]
    if system.exact and len(free) < len(system.unknowns):
        but = f", except in {inline(text, free)}" * bool(free)
        text.say(f"At $t = {end}$ the state must equal the target{but}.")
    elif system.terminal_weight != 0:
        nearest = ", which for each body is the nearest of the given sites" * ends.nearest_site
        text.say(f"A star marks the target{nearest}.")
    elif final == 0:
        text.say("The final state is free.")
    if system.stated and ends.has_target and not (system.exact or system.terminal_weight != 0):
        text.say("The stated target has no weight, and only measures the error.")
    values = {end: ends.horizon, text.tex(system.terminal_weight): ends.terminal_weight}
    stated = [f"${name} = {number(x)}$" for name, x in values.items() if x is not None]
    if stated:
        text.say(f"Here {listing(stated)}.")
    _show_end_states(system, out)
    bounds = []
    for each in (each for each in system.inputs if each.bounded):
        low, high = (None if x.is_finite is False else text.tex(x) for x in each.bounds)
        bounds.append((r" \le ".join(filter(None, (low, text.tex(each.variable), high))),))
    if bounds:
        text.say("The control is bounded:")
        out.show(bounds, "bounds")


def _show_end_states(system: OptimalitySystem, out: Display) -> None:
    """The start and the target, as far as they are short formulas. Numbers stand in one row."""
    ends, glyphs = system.ends, [out.text.tex(x) for x in system.unknowns]
    target = ends.target if system.exact or system.terminal_weight != 0 else None
    rows: list[Row] = []
    for lefts, values in (
        ([f"{x}(0)" for x in glyphs], ends.initial),
        (map(starred, glyphs), target),
    ):
        given = {x: y for x, y in zip(lefts, values or (), strict=False) if y is not None}
        if len(given) > _MOST_LISTED or sum(map(size, given.values())) > _LONGEST_END:
            continue
        if len(given) > 1 and all(x.is_number for x in given.values()):
            rights = map(out.text.tex, given.values())
            rows.append((f"({', '.join(given)})", f"({', '.join(rights)})"))
        else:
            rows += given.items()
    if rows:
        out.text.say(f"The {'start and the target are' if target else 'start is'} given by")
        out.show(rows, "end-states")


def number(value: float) -> str:
    """A number of the problem file, to six digits."""
    mantissa, _, exponent = f"{value:.6g}".partition("e")
    power = f"10^{{{int(exponent or 0)}}}"
    return mantissa if not exponent else power if mantissa == "1" else rf"{mantissa} \times {power}"


def start_variation(system: OptimalitySystem, text: Text) -> None:
    """Open the section on the first variation, which is that of the problem without noise."""
    text.heading("First variation")
    if system.noisy:
        text.say("This section and the next treat the problem without its noise.")


def show_variation(system: OptimalitySystem, out: Display, pairing: sp.Expr, state: str) -> None:
    """The Lagrangian of the variables that `state` describes, and its first variation."""
    text, own = out.text, system.notation.own
    q, p = system.notation.unused(*POINT), own(r"\mathbf{p}")
    c = system.notation.unused(*(rf"\mathbf{{{letter}}}" for letter in "caw"))
    h, end, lagrangian = own("h"), own("T"), own(r"\mathcal{L}")
    start_variation(system, text)
    text.say(
        f"""Let ${q}$ hold {state} and ${c}$ the controls. Adjoin the dynamics to the cost with a
        costate ${p}$. The Lagrangian is"""
    )
    over, final = rf"\int_0^{{{end}}}", system.has_final_cost
    psi = rf"{own(PSI)}\rvert_{{t={end}}} + " * final
    integral = rf"{psi}{over} ({h} - {p} \cdot \dot{{{q}}})\, \mathrm{{d}}t"
    out.show([(lagrangian, integral), (h, pairing)], "lagrangian")
    text.say(rf"Integrate by parts in time. Since $\delta{q} = 0$ at $t = 0$,")
    moved = (
        rf"[{p} \cdot \delta{q}]_{{t={end}}} - {over} \dot{{{p}}} \cdot \delta{q}\, \mathrm{{d}}t"
    )
    out.show([(rf"{over} {p} \cdot \delta\dot{{{q}}}\, \mathrm{{d}}t", moved)], end=",")
    text.say("so the first variation is")

    def slope(of: str, along: str) -> str:
        return rf"\frac{{\partial {of}}}{{\partial {along}}}"

    ending = rf"- [{p} \cdot \delta{q}]"
    if final:
        ending = rf"+ \biggl[\biggl({slope(own(PSI), q)} - {p}\biggr) \cdot \delta{q}\biggr]"
    variation = (
        rf"{over} \biggl[{slope(h, c)} \cdot \delta{c}"
        rf" + \biggl({slope(h, p)} - \dot{{{q}}}\biggr) \cdot \delta{p}"
        rf" + \biggl({slope(h, q)} + \dot{{{p}}}\biggr) \cdot \delta{q}\biggr]\, \mathrm{{d}}t"
        f" {ending}_{{t={end}}}"
    )
    out.show([(rf"\delta{lagrangian}", variation)])


def show_control(system: OptimalitySystem, out: Display, laws: Sequence[Statement]) -> None:
    """Open the section on the optimality system with the optimal controls."""
    out.text.heading("Optimality system")
    bounded = any(each.bounded for each in system.inputs)
    projected = " Where a bound excludes that point, the least value is on the bound." * bounded
    out.text.say(
        f"""Each term of the first variation gives one condition. The Lagrangian is a convex
        parabola in each control, and so is least where its slope vanishes.{projected} Thus"""
    )
    out.show(laws, "control")


def show_final_costate(system: OptimalitySystem, out: Display, laws: Sequence[Statement]) -> None:
    """The transversality condition."""
    text, own = out.text, system.notation.own
    free = [system.ends.is_free(k) for k in range(len(system.unknowns))]
    if system.exact and not any(free):
        text.say(
            f"""The target allows no variation at $t = {own("T")}$, so the final costate is not
            prescribed. It takes the value with which the path meets the target."""
        )
    else:
        multiplier = rf" A multiplier ${own(NU)}$ takes the value that meets the target."
        text.say(f"The term at $t = {own('T')}$ gives the transversality condition")
        out.show(laws, "transversality")
        text.say(multiplier * (system.exact and not all(free)))


def show_hjb(system: OptimalitySystem, out: Display, value: str, laws: Sequence[Statement]) -> None:
    """The HJB equation for the `value` function, with what holds at the end."""
    text, own = out.text, system.notation.own
    text.heading("Hamilton-Jacobi-Bellman equation")
    text.say(f"The least {'expected ' * system.noisy}cost to go, ${value}$, obeys")
    quiet = dict.fromkeys(() if system.noisy else system.noises, sp.S.Zero)
    out.show([each._replace(right=substitute(each.right, quiet)) for each in laws], "hjb")
    if not system.exact:
        text.say(f"At $t = {own('T')}$ it equals ${own(PSI) if system.has_final_cost else 0}$.")
    elif system.noisy:
        text.say(
            """With noise, meeting a target exactly has an infinite expected cost, so this equation
            has no finite solution. It has one if a terminal weight replaces the exact target."""
        )
    else:
        there = f"${own(PSI)}$" if system.has_final_cost else "zero"
        text.say(f"At $t = {own('T')}$ it is {there} on the target, and infinite elsewhere.")
    if system.noisy:
        text.say(
            f"""The optimal feedback is the control law above, with the gradient of ${value}$ in
            place of the costate. That gradient is not the costate of the problem without noise,
            which it approaches only as the noise vanishes."""
        )
    else:
        inputs = ", and each input is its law above for that costate" * bool(system.inputs)
        text.say(f"Where it is smooth, its gradient along an optimal path is the costate{inputs}.")
