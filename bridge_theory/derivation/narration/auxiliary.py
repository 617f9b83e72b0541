"""The passages of a derivation on its auxiliary fields. Each is silent if there are none."""

from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.latex.notation import escaped
from bridge_theory.latex.prose import inline, listing


def show_formulas(view: Presentation, out: Display) -> None:
    """The fields that their equations give explicitly, where those are put in."""
    if "auxiliary_formula" in view.system.withdrawn:
        return
    if rows := view.rows("auxiliary_formula"):
        names = [each.left for each in rows]
        parts = [each.left for each in view.system.statements("auxiliary_formula")]
        out.defined.update(label for label in out.given if label.label in parts)
        out.text.say(
            f"""The auxiliary {_plural("equation", len(rows))} can be solved for
            {listing(f"${name}$" for name in names)} at each place. So no multiplier is needed, and
            all that follows has"""
        )
        out.text.show(*((each.left, out.text.tex(each.right)) for each in rows))


def show_equations(view: Presentation, out: Display) -> None:
    """The equations, and the zero means that complete them."""
    system, text = view.system, out.text
    fields = system.notation.gathered(each.field for each in system.form.auxiliary)
    if not fields or "auxiliary" in system.withdrawn:
        return
    subject = "fields {} solve" if len(fields) > 1 else "field {} solves"
    text.say(f"At each time the auxiliary {subject.format(inline(text, fields))}")
    out.show(view.rows("auxiliary"), "auxiliary")
    if floating := system.solves.floating:
        text.say(
            f"""A constant could be added to {inline(text, floating)}. Such a field is given the
            mean zero, and the mean of its equation is removed, so that there is a solution."""
        )


def say_adjoined(view: Presentation, out: Display) -> None:
    """Introduce the multipliers."""
    system, text = view.system, out.text
    if not (multipliers := system.measure.multipliers):
        return
    count = len(system.notation.gathered(multipliers))
    text.say(
        f"""Adjoin the auxiliary {_plural("equation", count)} likewise, with the
        {_plural("multiplier", count)} {inline(text, multipliers)}."""
    )
    if floating := [
        x.multiplier for x in system.form.auxiliary if x.field in system.solves.floating
    ]:
        text.say(
            f"""An equation whose mean is removed needs only a multiplier of mean zero, which is
            taken for {inline(text, floating)}."""
        )
    if final := [each.final_multiplier for each in system.solves.final]:
        fields = inline(text, [each.field for each in system.solves.final])
        text.say(
            f"""The cost at the end depends on {fields}. So wherever it is varied, it has the same
            {_plural("equation", len(final))} adjoined, with {inline(text, final)}."""
        )


def varied_letters(view: Presentation) -> list[str]:
    """The letter for the auxiliary fields, and that for their multipliers."""
    equations = view.system.form.auxiliary
    if len(equations) < 2:
        return [view.tex(x) for each in equations for x in (each.field, each.multiplier)]
    letter = view.system.notation.letter("auxiliary fields", r"\psi", r"\chi", "z")
    return [letter, view.own(r"\Lambda", letter)]


def at_the_optimum(view: Presentation) -> list[Group]:
    """The equations and their adjoints, with the zero means of both."""
    if not view.system.form.auxiliary:
        return []
    names = (
        optimal if view.system.statements(optimal) else free
        for optimal, free in (
            ("auxiliary_state", "auxiliary"),
            ("auxiliary_costate", "auxiliary_adjoint"),
        )
    )
    standing = (x for x in (*names, "auxiliary_mean") if x not in view.system.withdrawn)
    groups = [Group(name, view.rows(name)) for name in standing]
    # The problem's section has shown the first under that label.
    return [x._replace(name="auxiliary_state") if x.name == "auxiliary" else x for x in groups]


def show_at_the_end(view: Presentation, out: Display) -> None:
    """The adjoint solve behind the final costate."""
    system, text = view.system, out.text
    if system.solves.obstacle:
        text.say(f"The final costate is left out: {escaped(system.solves.obstacle)}.")
    elif system.solves.final and not {"terminal_adjoint", "terminal_boundary"} & {
        *system.withdrawn
    }:
        text.say(f"The final costate needs one more adjoint solve. At $t = {view.own('T')}$,")
        equations = Group("terminal_adjoint", view.rows("terminal_adjoint"))
        out.show_together([equations, *view.costate_walls("terminal_boundary")])


def say_in_the_value(view: Presentation, out: Display) -> None:
    """What the auxiliary fields stand for in the HJB equation."""
    system, text = view.system, out.text
    if not system.form.auxiliary:
        return
    text.say("Each auxiliary field is the solution of its equation for the present state.")
    if held := list(filter(system.hjb[0].right.has, system.measure.multipliers)):
        text.say(
            f"""The inputs act on that solution, so their laws need {inline(text, held)}. Each of
            those solves its adjoint equation, with the gradient of the value for the costate."""
        )


def _plural(noun: str, count: int) -> str:
    return f"{noun}s" if count > 1 else noun
