"""The words between the steps of a particle model's derivation."""

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Dot, Named, named
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.derivation import problem_text
from bridge_theory.derivation.display import Display
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.problem_text import NECESSARY, inline, listing, number
from bridge_theory.derivation.system import Statement, dotted, starred
from bridge_theory.derivation.vector_form import VectorForm
from bridge_theory.latex.notation import XI, subscripted
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import TIME, name_of


def narrate(system: ParticleSystem, text: Text) -> Display:
    """The problem, its first variation, the optimality system and the HJB equation."""
    form, own, tex = VectorForm(system), system.notation.own, text.tex
    pair, alone, costate = _pair_drifts(form), _own_drifts(form), form.costate()
    main = [x for row in pair + alone for x in row[1:] if not isinstance(x, str)]
    main += [each.right for each in costate + system.terminal] + [_final_cost(form), _energy(form)]
    out = Display(
        system,
        text,
        main,
        lambda expr: form.scalar(even_signs(system.on_bodies(expr))),
        (system.i, system.j, system.k, system.n),
        form.r,
        form.shortened,
    )
    controls = _controls(form)
    _bodies(form, out, pair, alone)
    running = _dynamics(form, out, controls)
    paired = sp.Add(
        *map(sp.Mul, system.costates, system.own_drift), *map(sp.Mul, system.costates, controls)
    )
    paired += system.over_others(sp.Add(*map(sp.Mul, system.costates, system.pair_drift)))
    pairing = system.summed(system.i, running + paired) + system.uniform_cost
    problem_text.show_variation(
        system, out, form.scalar(pairing), "the variables of all the bodies"
    )
    laws = system.control
    if system.gains[0]:
        laws = form.fold(laws, tex(form.vector("u", controls)))
    problem_text.show_control(system, out, laws)
    text.say(f"The least value of ${own('h')}$ is the Hamiltonian")
    out.show([x._replace(right=form.scalar(x.right)) for x in system.hamiltonian], "hamiltonian")
    text.say("The term in the variation of the costate gives the state equation")
    out.show(form.fold(system.state, dotted(tex(form.x))), "state")
    _costate(form, out, costate)
    final = form.fold(system.transversality, f"{tex(form.p)}({own('T')})")
    problem_text.show_final_costate(system, out, final)
    text.say(NECESSARY)
    _characteristics(form, out)
    problem_text.show_hjb(system, out, own("F"), _hjb(form))
    return out


def _bodies(form: VectorForm, out: Display, pair: list[Row], alone: list[Row]) -> None:
    system, text, model = form.system, out.text, form.system.model
    tex, position = text.tex, system.variables[: form.size]
    place = (
        f"{tex(form.x)} = ({', '.join(map(tex, position))})" if form.size > 1 else tex(position[0])
    )
    states = system.variables[form.size :]
    having = f" and the state{'s' * (len(states) > 1)} {inline(text, states)}" * bool(states)
    text.heading("Problem")
    text.say(f"Each of ${tex(system.count)}$ bodies has the position ${place}${having}.")
    if pair and form.size > 1:
        other = subscripted(r"\mathbf{x}", form.j)
        text.say(
            rf"""Write ${tex(form.offset)} = {tex(form.x)} - {other}$ and
            ${tex(form.r)} = \lVert {tex(form.offset)}\rVert$."""
        )
    if (energy := _energy(form)) != 0:
        text.say("The bodies descend the energy")
        out.show([(system.notation.own("E"), energy)], "energy")
    if pair:
        whole = f"A pair's energy ${form.name}$ counts both its orders. "
        text.say(
            f"""{whole * (form.potential is not None)}Body ${form.j}$ adds to the drift of body
            ${form.i}$ the term{"s" * (len(pair) > 1 and form.potential is None)}"""
        )
        out.show(pair, "pair")
    if alone:
        itself = (model.self_energy() - model.energy).has(*model.variables)
        text.say(f"On its own{', and paired with itself' * itself}, body ${form.i}$ has the drift")
        out.show(alone, "drift")


def _energy(form: VectorForm) -> sp.Expr:
    system, model = form.system, form.system.model
    pair = system.on_bodies(even_signs(model.pair_energy))
    pairs = system.summed(system.j, pair) if model.pair_includes_self else system.over_others(pair)
    return form.scalar(system.summed(system.i, system.on_bodies(model.energy) + pairs))


def _pair_drifts(form: VectorForm) -> list[Row]:
    """The definition of each label for the drift that one body gives another."""
    system, tex = form.system, form.system.tex
    labels = [f for f in system.pair_drift if f != 0]
    if form.potential is not None:
        name = form.name
        force = rf"-\nabla {name}({tex(form.offset)})"
        if not form.slopes:
            return [(form.force, force), (name, form.potential)]
        central = -form.slopes[0] * form.offset / form.r
        defined: list[Row] = [(f"{name}({tex(form.r)})", form.scalar(form.potential))]
        defined += [(x, x.value) for x in form.slopes if x != 0]
        return [(form.force, force, central), *defined * (not form.is_abstract)]
    if form.strength is None or form.force not in form.known:
        return [(f, form.scalar(f.value)) for f in labels]
    rest: list[Row] = [(f, form.scalar(f.value)) for f in labels[form.size :]]
    return [(form.force, form.strength * form.offset), *rest]


def _own_drifts(form: VectorForm) -> list[Row]:
    labels = [b for b in form.system.own_drift if isinstance(b, Named)]
    rows: list[Row] = [(b, form.scalar(b.value)) for b in labels]
    if form.drift not in form.known:
        return rows
    return [
        (form.drift, form.components([b.value for b in labels[: form.size]])),
        *rows[form.size :],
    ]


def _controls(form: VectorForm) -> list[sp.Expr]:
    """The built-in control of each variable, as a free quantity, or 0."""
    system, laws = form.system, iter(form.system.control)
    controls = [system.placeholder(next(laws).left) if on else sp.S.Zero for on in system.gains]
    form.vector("u", controls)
    return controls


def _dynamics(form: VectorForm, out: Display, controls: list[sp.Expr]) -> sp.Expr:
    """State the dynamics and the cost, and return what one body pays per unit time."""
    system, text = form.system, out.text
    tex, xi, rows, kicks = text.tex, system.notation.own(XI), [], []
    noises: dict[sp.Symbol, float] = {}
    for k, x in enumerate(system.variables):
        level = system.ends.noise_on("flux" if system.moves[k] else "reaction")
        glyph = subscripted(subscripted(xi, tex(system.model.variables[k])), form.i)
        root = rf"\sqrt{{2{tex(system.noises[k])}}}\, "
        kicks.append(system.placeholder(root + glyph) if level and system.gains[k] else sp.S.Zero)
        noises |= {system.noises[k]: level} if kicks[k] != 0 else {}
        rate = system.own_drift[k] + controls[k] + kicks[k]
        rows.append(
            Statement(name_of(x), dotted(tex(x)), rate + system.over_others(system.pair_drift[k]))
        )
    form.labelled(rf"\sqrt{{2{tex(system.noises[0])}}}\, \boldsymbol{{{xi}}}_{{{form.i}}}", kicks)
    inputs = system.input_variables
    having = f"the input{'s' * (len(inputs) > 1)} {inline(text, inputs)}"
    steering = listing(["the controls"] * any(system.gains) + [having] * bool(inputs))
    text.say(f"With {steering}, the dynamics are")
    out.show(form.fold(rows, dotted(tex(form.x))), "dynamics")
    if system.noisy:
        noises |= {system.noises[0]: system.ends.noise} if inputs else {}
        levels = listing(f"${tex(name)} = {number(x)}$" for name, x in noises.items())
        added = (
            rf" Each input has the noise $\sqrt{{2{tex(system.noises[0])}}}\, {xi}$ added to it."
        )
        text.say(
            f"{added * bool(inputs)} The ${xi}$ are independent unit white noises, and {levels}."
        )
    running = sp.Add(*(w * u**2 / 2 for w, u in zip(system.weights, controls, strict=True)))
    running += system.own_cost
    whole = form.scalar(system.summed(system.i, running)) + system.uniform_cost
    problem_text.show_cost(system, out, whole, _final_cost(form))
    return running


def _final_cost(form: VectorForm) -> sp.Expr:
    system = form.system
    misses = [system.miss(k, x) for k, x in enumerate(system.variables)]
    square = sp.Add(*(miss**2 for miss in misses))
    if form.size > 1 and all(misses[: form.size]) and system.terminal_weight != 0:
        targets = list(map(system.target_of, system.variables[: form.size]))
        miss = form.x - form.labelled(starred(system.tex(form.x)), targets)
        square = sp.Add(Dot(miss, miss), *(x**2 for x in misses[form.size :]))
    stated = form.scalar(system.on_bodies(system.model.terminal_cost or sp.S.Zero))
    return system.summed(system.i, stated + system.terminal_weight * square / 2)


def _costate(form: VectorForm, out: Display, costate: list[Statement]) -> None:
    system, text = form.system, out.text
    twice = " A body stands in both places of a pair." * any(system.pair_drift)
    apart = " No two bodies are taken to meet." * bool(system.assumption("costate"))
    text.say(
        f"The term in the variation of the state gives the costate equation.{twice}{apart} Thus"
    )
    out.show(costate, "costate")
    if form.slopes and form.pair_terms and form.hessian_term is not None:
        text.say("The energy depends only on the distance, so")
        out.show([(form.hessian_term, form.pair_terms[0])], "hessian")


def _characteristics(form: VectorForm, out: Display) -> None:
    system = form.system
    for potential in system.effective_potential:
        out.text.heading("Characteristics")
        equal = r"If $\gamma_u = \gamma_v$, an" if system.model.states else "An"
        out.text.say(
            f"""The drift is a gradient. {equal} optimal path is the motion of a unit mass through
            the whole configuration space, in the potential"""
        )
        drifts = map(sp.Add, system.own_drift, map(system.over_others, system.pair_drift))
        parts = list(drifts)
        square = sp.Add(*(part**2 for part in parts[: form.size]))
        value = potential.right
        if form.size > 1 and square != 0:
            vector = form.components(parts[: form.size])
            whole = sp.Add(*(part**2 for part in parts))
            value = value.xreplace({whole: whole - square + Dot(vector, vector)})
        out.show([potential._replace(right=form.scalar(value))], "effective-potential")


def _hjb(form: VectorForm) -> list[Statement]:
    """The HJB equation, with ∇ᵢF and ΔᵢF for the derivatives along the position."""
    system, (law,) = form.system, form.system.hjb
    if form.size == 1:
        return [law]
    value, name = system.value(TIME, *system.variables), system.notation.own("F")
    position = system.variables[: form.size]
    form.labelled(rf"\nabla_{{{form.i}}} {name}", [derivative(value, x) for x in position])
    seconds = [system.noises[0] * derivative(value, x, x) for x in position]
    laplacian = system.noises[0] * named(
        rf"\Delta_{{{form.i}}} {name}", sp.Add(*seconds) / system.noises[0]
    )

    def folded(node: sp.Expr) -> sp.Expr:
        return node - sp.Add(*seconds) + laplacian

    right = law.right.replace(lambda x: x.is_Add and set(seconds) <= set(x.args), folded)
    return [law._replace(right=form.scalar(right))]
