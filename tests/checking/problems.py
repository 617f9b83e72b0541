"""Small problems for the tests of the checks, and ways to put a wrong result before a check."""

from dataclasses import replace

import sympy as sp

from bridge_theory import derive
from bridge_theory.checking import Claim, Outcome, check, optimality

REACTION = ["reaction"]


def field(axes="x", walls=None, inputs=None, control=None, domain=None, states=None, **model):
    """The tables of a field c on the unit box, with the parameters a and b."""
    tables = {
        "model": {"kind": "field", "fields": ["c"]} | model,
        "domain": {"coordinates": list(axes), "bounds": [[0, 1]] * len(axes)} | (domain or {}),
        "walls": walls,
    }
    return _completed(tables, inputs, control, states)


def finite(kind, coordinates, inputs=None, control=None, states=None, **model):
    """The same for a landscape or for bodies."""
    if kind == "particles" and "variables" in model:
        model["states"] = model.pop("variables")
    tables = {"model": {"kind": kind, "coordinates": list(coordinates)} | model}
    return _completed(tables, inputs, control, states)


def _completed(tables, inputs, control, states):
    tables |= {"inputs": inputs, "states": states, "parameters": {"a": 0.7, "b": 1e-3}}
    tables["control"] = {"horizon": 1} | (control or {})
    return {key: table for key, table in tables.items() if table}


def value(expr):
    return {"value": expr}


def slope(expr):
    return {"gradient": expr}


def subject_of(problem, **options):
    """The stated problem with the claims of its optimality system, none of them yet checked."""
    subject = derive(problem, **options)._vetting._subject
    claims = {name: subject.claims[name] for name in optimality.CHECKS if name in subject.claims}
    return replace(subject, claims=claims)


def findings(subject):
    return {name: check(subject, name) for name in subject.claims}


def with_outcome(subject, outcome):
    """The reason of each finding that ended so, by name."""
    return {name: x.reason for name, x in findings(subject).items() if x.outcome is outcome}


def assert_all_pass(subject):
    assert not with_outcome(subject, Outcome.FAILED)
    assert not with_outcome(subject, Outcome.NOT_CHECKED)


def claiming(subject, name, entries, unknowns=None):
    """The same subject with other entries for one result, or without it if there are none."""
    claims = {key: claim for key, claim in subject.claims.items() if key != name}
    if entries:
        write_out = subject.claims["state"].write_out
        unknowns = subject.claims[name].unknowns if unknowns is None else unknowns
        conditions = subject.claims[name].conditions if name in subject.claims else ()
        claims[name] = Claim(name, unknowns, list(map(sp.S, entries)), write_out, conditions)
    return replace(subject, claims=claims)


def fails(subject, name):
    return check(subject, name).outcome is Outcome.FAILED
