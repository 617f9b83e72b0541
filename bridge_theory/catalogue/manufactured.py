"""Manufactured optimal solutions, for any field model.

Choose smooth φ(t, z) and Λ(t, z). Adding a source f(t, z) to the reaction and a toll g(t, z) φ to
the running cost adds f to φ_t and −g to Λ_t and changes nothing else, so f and g can be set to what
Hamilton's equations lack. The chosen pair is then stationary. It is a minimum if Λ is small enough,
because the second variation is a positive term plus one that is proportional to Λ.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import sympy as sp

from bridge_theory.calculus.jets import euler_lagrange
from bridge_theory.catalogue.equations import residuals
from bridge_theory.catalogue.solution import Range, Solution
from bridge_theory.derivation.strings import to_string
from bridge_theory.models import FieldModel
from bridge_theory.models.radius import radial_components
from bridge_theory.models.symbols import TIME, name_of, real
from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model
from bridge_theory.reading.parameters import read_parameters
from bridge_theory.reading.table import Table

RANGES = {
    "phi_mean": Range(1.0, -10.0, 10.0),
    "phi_swing": Range(0.25, 0.01, 10.0),
    "Lambda_swing": Range(0.02, -10.0, 10.0),
}


def manufacture(problem: str | PathLike[str] | Mapping[str, Any]) -> Solution:
    """A problem with the physics, domain, horizon and weights of `problem`, and a known optimum.

    Each field is `phi_mean` plus a standing wave of height `phi_swing`, which fits both kinds of
    boundary. Its costate is another wave, of height `Lambda_swing`.
    """
    root = read_document(problem).root
    model = read_model(root)
    if not isinstance(model, FieldModel):
        raise root.table("model").error("kind", "solutions are manufactured for fields only.")
    if model.auxiliary:
        raise root.error(
            "auxiliary", "no solution is manufactured for auxiliary fields. Remove them."
        )
    if radial_components(model):
        raise root.table("domain").error(
            "geometry", "no solution is manufactured for a vector field in it. Use a box."
        )
    tables = _kept(root)
    walls = _walls(root.table("domain"), len(model.coordinates))
    state, costate = _waves(model, walls, sp.Rational(str(tables["control"]["horizon"])))
    plain = Solution(
        "manufactured", "standing waves, made optimal by a source and a toll", RANGES, tables
    )
    plain = replace(plain, state=state, costate=costate)
    if tables["domain"].get("boundary") == "no-flux":
        _require_closed(root, model, plain, walls)
    lacking = list(residuals(plain).values())
    forced = _forced(tables, model, lacking[: len(state)], lacking[len(state) :])
    return replace(plain, tables=forced)


def _kept(root: Table) -> dict[str, Any]:
    """The tables that carry over: no particles, noise, end states or terminal cost."""
    control, parameters = root.table("control"), read_parameters(root.table("parameters"))
    for name, value in parameters.items():
        if name in RANGES or not isinstance(value, float | int):
            raise root.table("parameters").error(
                name, "is random, or a name that the manufactured solution uses. Change it."
            )
    kept = {key: control.values[key] for key in ("steps", "running_cost") if key in control}
    numbers = {key: control.positive(key, 1.0) for key in ("horizon", "gamma_u", "gamma_v")}
    return {
        "model": copy.deepcopy(dict(root.table("model").values)),
        "parameters": dict(parameters),
        **(
            {"definitions": dict(root.table("definitions").values)} if "definitions" in root else {}
        ),
        "domain": dict(root.table("domain").values),
        "control": kept | {key: sp.Rational(str(value)) for key, value in numbers.items()},
    }


def _walls(domain: Table, dimensions: int) -> list[list[sp.Expr]]:
    rows = domain.get("bounds", str([[0.0, 1.0]] * dimensions))
    if dimensions == 1 and isinstance(rows, list) and not any(isinstance(r, list) for r in rows):
        rows = [rows]
    return [
        [
            sp.Rational(str(domain.as_number("bounds", end)))
            for end in domain.as_list("bounds", row, 2, "end")
        ]
        for row in domain.as_list("bounds", rows, dimensions, "coordinate, as [low, high]")
    ]


def _waves(
    model: FieldModel, walls: list[list[sp.Expr]], horizon: sp.Expr
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    mean, swing, pull = map(real, RANGES)
    sides = zip(model.coordinates, walls, strict=True)
    wave = sp.Mul(*(sp.cos(2 * sp.pi * (z - low) / (high - low)) for z, (low, high) in sides))
    phases = [2 * TIME / horizon + index for index in range(len(model.fields))]
    return (
        tuple(mean + swing * sp.cos(phase) * wave for phase in phases),
        tuple(pull * sp.sin(phase + 1) * wave for phase in phases),
    )


def _require_closed(
    root: Table, model: FieldModel, plain: Solution, walls: list[list[sp.Expr]]
) -> None:
    """The waves carry no control flux through a wall, so the passive flow must carry none."""
    z = model.coordinates
    flows = [model.space.components(velocity) for velocity in model.velocity or ()]
    if model.transport_energy is not None:
        energy = model.space.explicit(model.transport_energy)
        flows += [tuple(euler_lagrange(energy, f, z).diff(x) for x in z) for f in model.fields]
    known = dict(zip(model.fields, plain.state, strict=True))
    for flow in flows:
        for x, normal, ends in zip(z, flow, walls, strict=True):
            if any(sp.simplify(normal.xreplace(known).doit().subs(x, end)) != 0 for end in ends):
                raise root.table("domain").error(
                    "boundary",
                    f"the passive flow runs into the walls in {x}, which a manufactured solution "
                    'cannot follow. Use "periodic", or a flow that vanishes there.',
                )


def _forced(
    tables: dict[str, Any], physics: FieldModel, sources: list[sp.Expr], tolls: list[sp.Expr]
) -> dict[str, Any]:
    model, control = dict(tables["model"]), dict(tables["control"])
    names = list(map(name_of, physics.fields))

    def lowered(density: Any, factors: list[sp.Expr]) -> str:
        terms = (f" - ({to_string(f)})*{name}" for f, name in zip(factors, names, strict=True))
        return f"({density}){''.join(terms)}"

    if "reaction_energy" in model or physics.types:  # An energy gives each component its source.
        model["reaction_energy"] = lowered(model.get("reaction_energy", 0), sources)
    else:
        given = model.get("reaction", ["0"] * len(names))
        pairs = zip(given if isinstance(given, list) else [given], sources, strict=True)
        model["reaction"] = [f"({rate}) + ({to_string(source)})" for rate, source in pairs]
    control["running_cost"] = lowered(control.get("running_cost", 0), tolls)
    return tables | {"model": model, "control": control}
