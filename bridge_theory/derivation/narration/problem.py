"""The first section of a derivation: the dynamics, their noise, the cost and the end states."""

import math

import sympy as sp

from bridge_theory.calculus.derivatives import size
from bridge_theory.calculus.operators import total
from bridge_theory.derivation.measures import Bodies, Split
from bridge_theory.derivation.narration.auxiliary import show_equations
from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.latex.notation import PSI, XI, starred
from bridge_theory.latex.prose import MOST_LISTED, inline, listing, number
from bridge_theory.latex.text import Row
from bridge_theory.models.constraints import is_local
from bridge_theory.models.symbols import HORIZON, TIME

_LONGEST_END = 100  # Nodes. Longer end states would fill the page, and are in the user's file.
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}


def show_problem(view: Presentation, out: Display) -> None:
    """State the problem, and define each of its parts before it is used."""
    system, text = view.system, out.text
    text.heading("Problem")
    view.introduce(out)
    controls = system.form.controls
    if "dynamics" not in system.withdrawn:
        names = system.notation.gathered(each.variable for each in controls)
        noun = "controls" if len(names) > 1 else "control"
        text.say(f"Under the {noun} {inline(text, names)}, the dynamics are")
        out.show(view.rows("dynamics"), "dynamics")
    show_equations(view, out)
    if uniform := [each.variable for each in controls if each.uniform and not each.static]:
        verb = "is" if len(uniform) == 1 else "are each"
        text.say(f"Of the controls, {inline(text, uniform)} {verb} one function of time.")
    if static := [each.variable for each in controls if each.static]:
        text.say(f"Of the controls, {inline(text, static)} must be constant in time.")
    if single := [each.variable for each in controls if each.static and each.uniform]:
        text.say(f"The value of {inline(text, single)} is also the same everywhere.")
    if walls := view.state_walls():
        text.say("On the walls,")
        out.show_together([each._replace(name="") for each in walls])
    if system.noisy:
        _show_noise(view, out)
    if system.leaves_out_noise:
        text.say("The problem states a noise, which is left out of all that follows.")
    _show_cost(view, out)
    _show_end_states(system, out)
    _show_bounds(system, out)
    _show_constraints(view, out)


def _show_noise(view: Presentation, out: Display) -> None:
    system, text, xi = view.system, out.text, view.own(XI)
    alike: dict[sp.Expr, list[sp.Expr]] = {}
    for each in system.form.controls:
        alike.setdefault(each.noise, []).append(each.variable)
    added = (
        rf"${text.tex(sp.sqrt(2 * noise, evaluate=False))}\, {xi}$ to {inline(text, controls)}"
        for noise, controls in alike.items()
        if noise != 0
    )
    white = view.white
    if white != "in time" and any(each.uniform for each in system.form.controls):
        white += ", or for a uniform input in time alone"
    levels = system.physics.noise_levels.items()
    stated = (f"${text.tex(x)} = {number(y)}$" for x, y in levels if sp.Tuple(*alike).has(x))
    text.say(
        rf"""Noise enters where the controls do, in the sense of It\^o. It adds
        {", and ".join(added)}. Each component has its own unit noise ${xi}$, which is white
        {white}. Here {listing(stated)}."""
    )


def _show_cost(view: Presentation, out: Display) -> None:
    system, text, own = view.system, out.text, view.own
    ends, measure, end, psi = system.ends, system.measure, own("T"), own(PSI)
    paid = system.control_cost
    running = measure.whole(Split(paid.density + system.form.running_cost, paid.outside))
    if ends.terminal_weights is not None:
        soft = {x: k for k, x in enumerate(system.terminal_weights) if x * system.miss(k) != 0}
        if values := listing(f"${text.tex(x)} = {number(float(x.value))}$" for x in soft):
            text.say(f"A star marks the target, whose entries are weighted by {values}.")
    final = measure.total(system.stated_final_cost)
    free = [x for k, x in enumerate(system.unknowns) if not system.is_held(k)]
    if system.terminal_weight != 0:
        nearest = ", which for each body is the nearest of the given sites"
        text.say(
            f"""A star marks the target{nearest if ends.nearest_site else ""}, and its weight is
            ${text.tex(system.terminal_weight)} = {number(ends.terminal_weight or 0)}$."""
        )
    mean = " the mean of" if system.noisy else ""
    if ends.names_horizon and end != (typed := text.tex(HORIZON)):
        text.say(f"The model's ${typed}$ is the horizon, but is treated as a parameter below.")
    if ends.infinite_horizon:
        text.say(f"Over all controls and all horizons ${end}$, the infimum is sought of the cost")
    elif ends.horizon_limits is not None:
        low, high = ends.horizon_limits
        limits = rf"{end} \ge {number(low)}" if low > 0 else f"{end} > 0"
        if high < math.inf:
            limits = rf"{end} \in {'[' if low > 0 else '('}{number(low)}, {number(high)}]"
        text.say(f"The control and the horizon ${limits}$ are to minimise the cost")
    else:
        horizon = "" if ends.horizon is None else f" = {number(ends.horizon)}"
        text.say(f"Over the horizon ${end}{horizon}$, the control is to minimise{mean} the cost")
    cost = total(rf"\int_0^{{{end}}}", view.scalar(running), r"\, \mathrm{d}t")
    rows = [Statement("", own(r"\mathcal{C}"), cost)]
    if final != 0:
        rows[0] = rows[0]._replace(right=cost + placeholder(rf"{psi}\rvert_{{t={end}}}"))
        rows.append(Statement("end", psi, view.scalar(final)))
    out.show(rows, "cost")
    if system.exact and len(free) < len(system.unknowns):
        but = f", except in {inline(text, free)}" if free else ""
        text.say(f"At $t = {end}$ the state must equal the target{but}. A star marks the target.")
    elif final == 0 and all(each.kind != "final" for each in system.form.constraints):
        text.say("The final state is free.")
    if system.stated and ends.has_target and not (system.exact or any(system.terminal_weights)):
        text.say("The stated target has no weight, and only measures the error.")


def _show_bounds(system: OptimalitySystem, out: Display) -> None:
    tex, rows = out.text.tex, []
    for each in (each for each in system.form.controls if each.bounded):
        low, high = (None if x.is_finite is False else tex(x) for x in each.bounds)
        rows.append((r" \le ".join(filter(None, (low, tex(each.variable), high))),))
    if rows:
        out.text.say("The control is bounded:")
        out.show(rows, "bounds")


def _show_constraints(view: Presentation, out: Display) -> None:
    """Each as it was typed, with when it holds."""
    system, groups, end = view.system, [], view.own("T")
    for each in system.model.constraints:
        left, right = map(system.physics.written, (each.left, each.right))
        places = [out.text.tex(x) for x in system.unknowns[0].args if x != TIME]
        over = ["t"] if each.kind == "path" else []
        over += places if is_local(each, system.model) else []
        notes = [rf"\text{{at }} t = {end}"] if each.kind == "final" else []
        notes += [rf"\text{{for all }} {', '.join(over)}"] if over else []
        if each.kind == "total":
            left = view.constraints.over_time(system.measure.total(left))
        sides = out.written(view.scalar(left)), out.written(view.scalar(right))
        row = (f" {_RELATIONS[each.relation]} ".join(sides),)
        groups.append(Group(f"constraint-{each.name}", [row], r"\ ".join(notes)))
    if groups:
        out.text.say(f"The constraint{'s are' if len(groups) > 1 else ' is'}")
        out.show_together(groups)


def _show_end_states(system: OptimalitySystem, out: Display) -> None:
    """The start and the target, as far as they are short formulas. Numbers stand in one row."""
    ends, glyphs = system.ends, [out.text.tex(x) for x in system.unknowns]
    target = ends.target if system.exact or any(system.terminal_weights) else None
    rows: list[Row] = []
    for lefts, values in (
        ([f"{x}(0)" for x in glyphs], ends.initial),
        (map(starred, glyphs), target),
    ):
        given = {x: y for x, y in zip(lefts, values or (), strict=False) if y is not None}
        if len(given) > MOST_LISTED or sum(map(size, given.values())) > _LONGEST_END:
            continue
        if len(given) > 1 and all(x.is_number for x in given.values()):
            rights = map(out.text.tex, given.values())
            rows.append((f"({', '.join(given)})", f"({', '.join(rights)})"))
        else:
            rows += given.items()
    if rows:
        out.text.say(f"The {'start and the target are' if target else 'start is'} given by")
        out.show(rows, "end-states")
    if steady := listing("start" if x == "initial" else "the target" for x in ends.steady_ends):
        verb = "are steady states" if len(ends.steady_ends) > 1 else "is a steady state"
        out.text.say(f"The {steady.removeprefix('the ')} {verb} of the dynamics with no control.")
    if free := [
        x for x, is_free in zip(system.unknowns, ends.free_initial, strict=False) if is_free
    ]:
        on_bodies = (
            ", on those bodies for which the problem says so"
            if isinstance(system.measure, Bodies)
            else ""
        )
        out.text.say(f"The initial value of {inline(out.text, free)} is chosen too{on_bodies}.")
