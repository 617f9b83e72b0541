"""What a derivation says of itself: the checks that it passed, and the results that it lacks."""

from collections.abc import Iterable
from typing import Any

from bridge_theory.checking import Finding, Outcome
from bridge_theory.latex.notation import escaped
from bridge_theory.latex.prose import number
from bridge_theory.latex.text import Text
from bridge_theory.notation.results import PREFIX, TypedResults
from bridge_theory.vetting import Vetting

# What a document calls a result, where that is not its name with spaces.
_TITLES = {
    "hamiltonian": "Hamiltonian",
    "wall_hamiltonian": "Hamiltonian on the walls",
    "control": "control law",
    "state": "state equation",
    "costate": "costate equation",
    "adjoint": "adjoint equation",
    "auxiliary_formula": "explicit auxiliary fields",
    "auxiliary": "auxiliary equations",
    "auxiliary_adjoint": "auxiliary adjoint equations",
    "auxiliary_state": "auxiliary equations at the optimum",
    "auxiliary_costate": "auxiliary adjoint equations at the optimum",
    "auxiliary_mean": "zero means",
    "terminal_adjoint": "auxiliary adjoint equations at the end",
    "terminal_boundary": "their wall conditions at the end",
    "terminal": "slope of the terminal cost",
    "transversality": "final costate",
    "boundary": "costate's wall conditions",
    "state_boundary": "state's wall conditions",
    "adjoint_boundary": "adjoint's wall conditions",
    "gradient": "reduced gradient",
    "hjb": "HJB equation",
    "static_condition": "condition on a static input",
    "input_boundary": "inputs' wall conditions",
    "bang_bang": "bang-bang law",
    "singular_order": "order of a singular arc",
    "legendre_clebsch": "Legendre-Clebsch condition",
    "constraint_order": "order of a constraint",
    "costate_jump": "jump of the costate",
    "hamiltonian_jump": "jump of the Hamiltonian",
    "cole_hopf": "Cole-Hopf transform",
    "jacobi": "Jacobi's equations",
    "riccati": "Riccati's equation",
    "riccati_final": "final condition of Riccati's equation",
    "conserved": "conserved quantities",
    "unsteerable": "waves out of reach",
    "short_horizon": "short-horizon series",
    "long_horizon": "long-horizon limit",
}
_COLUMNS = (0.37, 0.37, 0.2)  # Fractions of the width of the text.


def every_finding(vetting: Vetting, typed: TypedResults | None) -> list[Finding]:
    """Those on the components, and then those on the results in the user's notation."""
    return vetting.findings() + (typed.findings() if typed else [])


def as_dict(vetting: Vetting, typed: TypedResults | None) -> dict[str, Any]:
    """The JSON's `checks`, and the reasons for results that are `not_checked` or `left_out`."""
    findings = every_finding(vetting, typed)
    return ({"in_components": typed.in_components} if typed else {}) | {
        "checks": [_entry(each) for each in findings if each.value is not None],
        "not_checked": {each.name: each.reason for each in findings if each.value is None},
        "left_out": _omissions(vetting) | {each.name: _failure(each) for each in _failed(vetting)},
    }


def warn_of_failures(vetting: Vetting, text: Text) -> None:
    """Open the document with any part of the optimality system that failed."""
    failed = [each for each in _failed(vetting) if each.name in vetting.system.withdrawn]
    if failed:
        text.heading("This derivation is incomplete")
        text.say(
            f"""These results failed their checks: {_titles(each.name for each in failed)}. They
            are left out, and so is the analysis that would rest on them. The last section says
            what was found."""
        )


def say_what_is_in_components(typed: TypedResults, text: Text) -> None:
    """Name each result that has no typed form, or whose typed form failed."""
    typed.findings()
    if not typed.has_dynamics and "dynamics" in typed.in_components:
        reason = escaped(typed.in_components["dynamics"])
        text.say(f"All that follows is in components, because of the dynamics: {reason}.")
    for name, reason in typed.in_components.items() if typed.has_dynamics else ():
        text.say(f"Components are printed for the {_titles([name])}: {escaped(reason)}.")


def narrate(vetting: Vetting, typed: TypedResults | None, text: Text, smoothed: bool) -> None:
    """End the document with what is left out, and with the table of checks."""
    reasons: dict[str, list[str]] = {}
    for name, reason in _omissions(vetting).items():
        reasons.setdefault(reason, []).append(name)
    if reasons:
        text.heading("Results that are left out")
        rows = [(_titles(names), escaped(reason)) for reason, names in reasons.items()]
        text.table(("Result", "Reason"), rows, (_COLUMNS[0], sum(_COLUMNS[1:])))
    text.heading("Checks")
    text.say(
        """The results were tested on this model, at drawn values, by a numerical method that starts
        from the model as it was typed. The last column has the relative tolerance."""
    )
    alike: dict[tuple[Outcome, str], list[Finding]] = {}
    for each in every_finding(vetting, typed):
        said = each.method if each.outcome is Outcome.PASSED else each.reason
        alike.setdefault((each.outcome, said), []).append(each)
    table = [
        (_titles(each.name for each in findings), escaped(said), _outcome(findings))
        for (_, said), findings in alike.items()
    ]
    system = vetting.system
    if not system.value.obstacle and not system.cole_hopf:
        table.append((_TITLES["cole_hopf"], "it is formal for white noise in space", "not checked"))
    if system.final_wall_terms:
        table.append(("terminal cost on the walls", "it has no independent test", "not checked"))
    if smoothed:
        table.append(("smoothed particles", "each run tests their equations", "not checked"))
    text.table(("Result", "Method, or reason", "Outcome"), table, _COLUMNS)


def _entry(finding: Finding) -> dict[str, Any]:
    assert finding.value is not None
    entry = {
        "name": finding.name,
        "value": float(finding.value),
        "tolerance": float(finding.tolerance),
        "passed": finding.outcome is Outcome.PASSED,
        "method": finding.method,
    }
    return entry | ({"reason": finding.reason} if finding.reason else {})


def _failed(vetting: Vetting) -> list[Finding]:
    return [each for each in vetting.findings() if each.outcome is Outcome.FAILED]


def _failure(finding: Finding) -> str:
    return f"it failed its check: {finding.reason}"


def _omissions(vetting: Vetting) -> dict[str, str]:
    """Why the model lacks each result that it might have had."""
    missing = (name for name in vetting.sources if vetting.finding(name) is None)
    reasons = {name: vetting.sources[name].omission(name) for name in missing}
    return {name: reason for name, reason in reasons.items() if reason}


def _titles(names: Iterable[str]) -> str:
    names = list(names)
    plain = (name.removeprefix(PREFIX) for name in names)
    titles = ", ".join(_TITLES.get(name, name.replace("_", " ")) for name in plain)
    return f"typed forms: {titles}" if all(x.startswith(PREFIX) for x in names) else titles


def _outcome(findings: list[Finding]) -> str:
    """The defects themselves are round-off, so they would differ from one machine to the next."""
    if findings[0].outcome is not Outcome.PASSED:
        return "failed, and left out" if findings[0].outcome is Outcome.FAILED else "not checked"
    tolerance = max(each.tolerance for each in findings)
    return f"passed, to ${number(tolerance, 1)}$" if tolerance else "passed"
