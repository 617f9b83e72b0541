"""A user's expression of a run's quantities, read as a problem file's are, at every node."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.evaluation import Evaluation, Faces
from bridge_numerics.checks.grid_evaluation import GridEvaluation
from bridge_numerics.figures.quantities import Quantities, Quantity
from bridge_numerics.problem import Problem
from bridge_theory.calculus.operators import Dot
from bridge_theory.calculus.typed.fitting import fitted
from bridge_theory.calculus.typed.nodes import FieldType, is_complex, rank
from bridge_theory.errors import InputError
from bridge_theory.hamilton import depth, leaves_of
from bridge_theory.models import FieldModel
from bridge_theory.models.field_types import TypedField
from bridge_theory.models.radius import radial_components
from bridge_theory.reading.expressions import Scope, parse
from bridge_theory.reading.fields import has_complex


class _AtCentres(GridEvaluation):
    """A dot product is that of the vectors as they are drawn, and no mean over a cell's faces."""

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        if not isinstance(node, Dot):
            return super().leaf(node, faces)
        axes = range(len(self.ghosts))
        return sum(self(sp.Mul(*(self.space.along(v, k) for v in node.args)), faces) for k in axes)


def quantity_of(held: Quantities, text: Any) -> Quantity:
    """The quantity that `text` names or states."""
    if not isinstance(text, str):
        raise InputError(f'show: {text!r} is not an expression. Quote one, as in "x**2".')
    try:
        found = held.named.get(text.strip()) or _evaluated(held, text)
        if not np.isfinite(found.values).any():
            raise InputError("it is nowhere finite, or the run does not hold it. Check it.")
    except InputError as error:
        names = ", ".join(name for name, x in held.named.items() if np.isfinite(x.values).any())
        cause = str(error).removesuffix(" A constant is declared under [parameters].")
        raise InputError(f"show: in {text[:70]!r}: {cause} The run holds {names}.") from None
    return found


def _evaluated(held: Quantities, text: str) -> Quantity:
    run, model = held.run, held.run.problem.model
    kind, parts = _components(held, text)
    scalars = [x for x in held.named.values() if len(x.symbols) == 1]
    used = {x.symbols[0]: x for x in scalars if sp.Tuple(*parts).has(*x.symbols)}
    on_bodies = any(not x.on_grid and x.values.ndim > 2 for x in used.values())
    gridded = isinstance(model, FieldModel) and not on_bodies

    def evaluate(t: np.ndarray, arrays: dict[Any, np.ndarray]) -> np.ndarray:
        axes = len(model.coordinates) if gridded else int(on_bodies)
        given = DerivedEquations(run.problem).given(t, axes)
        for symbol, values in arrays.items():
            given[symbol] = values if values.ndim > 1 else values.reshape(-1, *[1] * axes)
        if gridded:
            found = _on_grid(held, given, parts)
        elif missing := leaves_of(sp.Tuple(*parts)).keys() - given.keys():
            raise InputError(f"{missing.pop()} has no value on a single body. Leave it out.")
        elif on_bodies and any(x.on_grid for x in used.values()):
            raise InputError("it joins a field with values on particles. Show them apart.")
        else:
            found = list(map(Evaluation(given), parts))
        *found, _ = np.broadcast_arrays(*found, t.reshape(-1, *[1] * (np.ndim(found[0]) - 1)))
        return np.stack(found, axis=1).astype(float)

    with np.errstate(all="ignore"):
        values, target = evaluate(run.t, {s: x.values[:, 0] for s, x in used.items()}), None
        targets = {symbol: x.target for symbol, x in used.items() if x.target is not None}
        if used and len(targets) == len(used):
            target = evaluate(run.t[-1:], targets)[0]
    return Quantity(text, values, gridded and values.ndim > 2, kind, target)


def _components(held: Quantities, text: str) -> tuple[FieldType, Sequence[sp.Expr]]:
    """The type of the expression, and its real components."""
    model = held.run.problem.model
    names = {
        name: TypedField(name, x.type, x.symbols).value
        for name, x in held.named.items()
        if x.on_grid or x.type is FieldType.SCALAR
    }
    if not isinstance(model, FieldModel):
        return FieldType.SCALAR, [parse(text, Scope(names | held.declared))]
    scope = Scope(names | held.declared, model.coordinates, is_complex=has_complex(model.types))
    expr = parse(text, scope, rank=None)
    kinds = {0: FieldType.COMPLEX if is_complex(expr) else FieldType.SCALAR, 1: FieldType.VECTOR}
    if rank(expr) > 1 and (len(model.coordinates) != 2 or model.geometry.is_round):
        raise InputError("a tensor is drawn only as a nematic, in a plane. Take a component.")
    kind = kinds.get(rank(expr), FieldType.NEMATIC)
    parts = fitted(expr, kind, model.space).components
    if kind is FieldType.COMPLEX and parts[1] == 0:
        return FieldType.SCALAR, parts[:1]
    return kind, parts


def _on_grid(held: Quantities, given: dict[Any, Any], parts: Sequence[sp.Expr]) -> list[Any]:
    """Each part in every cell, or with no axis for the cells if all are uniform."""
    problem: Problem = held.run.problem
    model, domain = problem.model, problem.domain
    assert isinstance(model, FieldModel) and domain is not None
    for field in model.auxiliary_fields:
        if field not in given and sp.Tuple(*parts).has(field):
            raise InputError(f"the run has no values of {field.func}. Leave it out.")
    vectors = [x for x in held.named.values() if x.type is FieldType.VECTOR]
    odd = {*radial_components(model), *(x.symbols[0] for x in vectors)}
    ghosts = 1 + max(map(depth, parts))
    grid = _AtCentres(given, DerivedEquations(problem).symbolic, problem, ghosts, odd)
    # An expression need not be even about a wall, so it is continued there and not mirrored.
    grid.stated = {axis for axis, periodic in enumerate(domain.periodic) if not periodic}
    found = [grid.in_cells(part) for part in parts]
    if any(np.prod(np.shape(grid(part))[1:]) > 1 for part in parts):
        return found
    return [each.reshape(len(each), -1)[:, 0] for each in found]
