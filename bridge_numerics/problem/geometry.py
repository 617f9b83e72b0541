"""Where a problem's state lives: at a point, on bodies, on a grid or on smoothed particles."""

import sympy as sp

from bridge_numerics.problem.domain import Domain, read_domain
from bridge_numerics.problem.problem import stated_expressions
from bridge_numerics.problem.settings import (
    Smoothing,
    read_count,
    read_smoothing,
)
from bridge_theory.calculus.operators import Nonlocal
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel
from bridge_theory.reading.stated import end_entry
from bridge_theory.reading.table import Table


def read_geometry(root: Table, model: Model) -> tuple[Domain | None, int | None, Smoothing | None]:
    """The box, the number of bodies and their smoothing, as far as the model has them."""
    box, particles = root.table("domain"), root.table("particles")
    if isinstance(model, LandscapeModel):
        if "particles" in root:
            raise root.error("particles", "a landscape has none. Remove the table.")
        return None, None, None
    dimensions = len(model.coordinates)
    if isinstance(model, ParticleModel):
        particles.only("count")
        domain = read_domain(box, dimensions, gridded=False) if "bounds" in box else None
        table, key = end_entry(root.table("states"), "initial")
        return domain, read_count(particles, table.values.get(key)), None
    domain = read_domain(box, dimensions, gridded=True)
    if "particles" not in root:
        return domain, None, None
    count = read_count(particles, None)
    smoothing = read_smoothing(particles, domain, count)
    _require_smoothable(root, model, domain, smoothing)
    return domain, count, smoothing


def _require_smoothable(root: Table, model: FieldModel, box: Domain, smoothing: Smoothing) -> None:
    """Refuse what only the grid can do."""
    paper, exprs = smoothing.closure == "paper", sp.Tuple(*stated_expressions(model))
    for lacking, stated in {
        "inputs": model.inputs,
        "auxiliary fields": model.auxiliary,
        "walls with a value or a gradient": model.walls,
        "different controls for each field": len(set(model.channels)) > 1,
        "a different boundary on each axis": len(set(box.periodic)) > 1,
        'data, unless closure = "consistent"': paper and model.data,
        'integral or convolve, unless closure = "consistent"': paper and exprs.has(Nonlocal),
    }.items():
        if stated:
            raise root.error(
                "particles",
                f"smoothed particles cannot have {lacking}. Remove the table to use the grid.",
            )
