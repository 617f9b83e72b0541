"""The comment at the head of a program: how to use it, and what was checked."""

from collections.abc import Iterable, Iterator

from bridge_theory.checking import Outcome
from bridge_theory.deriving import Derivation
from bridge_theory.models.symbols import name_of
from bridge_theory.programs.languages import Language
from bridge_theory.programs.layouts import Layout


def header(
    language: Language,
    derivation: Derivation,
    paragraphs: Iterable[str],
    sources: Iterable[str],
    notes: Iterable[str],
) -> str:
    """Its first two lines are our own words, since Python reads an encoding from them."""
    comment = language.comment
    opening = "Written by hbridge derive. It needs nothing of that package."
    blocks = [comment(text) for text in (opening, f"{derivation.title}.", *paragraphs)]
    findings = {found.name: found for found in derivation.checks}
    checks = [comment("The equations that it uses, and their checks on this very model:")]
    for name in sources:
        found = findings[name]
        verdict = f"passed ({found.method})"
        if found.outcome is not Outcome.PASSED:
            verdict = f"not checked, since {found.reason.rstrip('.')}"
        if assumption := derivation.components[name].assumption:
            verdict += f". Assumption: {assumption.rstrip('.')}"
        checks.append(comment(f"- {name}: {verdict}.", hang="  "))
    return f"\n{comment('')}\n".join([*blocks, "\n".join(checks), *map(comment, notes)])


def usage(layout: Layout, function: str, solves: bool) -> Iterator[str]:
    """What the arguments hold, and how to run it. Only MATLAB's program is one `function`."""
    shapes = {
        "landscape": "a vector",
        "bodies": "an array with a row for each body",
        "field": f"an array with the grid's axes {'first' if function else 'last'}",
    }
    unknowns = ", ".join(map(name_of, layout.unknowns))
    controls = ", ".join(name_of(slot.variable) for slot in layout.slots)
    held = "a vector" if layout.all_uniform else "laid out likewise"
    yield (
        f"`{layout.state}` is {shapes[layout.kind]}, and holds {unknowns}. `{layout.costate}` "
        f"holds the costates. `{layout.controls}` is {held}, and holds {controls}."
    )
    start = "Run as a script, with or without a FILE, it"
    if function:
        yield f"`model = {function}()` gives the functions, as `model.state_rate` and so on."
        start = f"Called with no output, as `{function}` or `{function}(FILE)`, it"
    if solves:
        yield (
            f"{start} solves the problem, and saves a path that `hbridge verify` reads. The "
            "conditions are only necessary, so that path may be a saddle of the cost. Another "
            "GUESS may then find a minimum."
        )
