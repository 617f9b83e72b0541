"""The faces at which a flux F = a ∂φ + b needs more than the value of its coefficients there.

Between two cell centres the flux is continuous, and the gradient is not. Dividing by a and
integrating gives F = ∫ (F/a) dx / ∫ (1/a) dx, in which the fields have their values on the face.
That is Tikhonov and Samarskii's harmonic mean of a, as for resistances in series. Layers that lie
along the flux conduct in parallel, so there F is averaged over the face.

Where the coefficients are smooth, the value on the face is kept. It is of second order even beside
a zero of a, where the harmonic mean is not.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from bridge_numerics.problem.layers.coefficients import Coefficients, moves
from bridge_numerics.problem.layers.lines import Nodes
from bridge_numerics.problem.layers.steps import are_jumps
from bridge_numerics.problem.layers.survey import Survey, resistances
from bridge_numerics.problem.problem import Problem

# Data with time is searched for jumps at no more times than this.
_MOST_FRAMES = 64
# An edge that moves is placed among so many pieces of each line, with two nodes in each.
_MOVING_PIECES = 8
# A layer lies along the flux if its mean changes by under this fraction from cell to cell.
_ALIGNED = 0.02
# A layer that holds this fraction of the whole resistance or conductance must not go unreported.
_NOTABLE = 0.05


class FaceRule(NamedTuple):
    """A quadrature for each of the `faces`, which are flat indices among those of one axis.

    Each node has its `owner` among the `faces`, a place counted in cells, a `weight`, and the flat
    index of its cell. A node that is `in_series` is weighted by 1/a as well.
    """

    faces: Any
    owner: Any
    places: Any
    weight: Any
    cells: Any
    in_series: Any


class Layering(NamedTuple):
    """The `rule`, if any face needs one, and what it leaves uncounted, each in a few words."""

    rule: FaceRule | None
    uncounted: tuple[str, ...]


_known: WeakKeyDictionary[Problem, dict[Any, Layering]] = WeakKeyDictionary()


def layering(problem: Problem, coefficients: Coefficients, flux: sp.Expr, axis: int) -> Layering:
    """How the `flux` with these `coefficients` is averaged on the faces of `axis`."""
    known, key = _known.setdefault(problem, {}), (coefficients, flux, axis)
    if key not in known:
        known[key] = _layering(problem, *key)
    return known[key]


def face_conductances(
    problem: Problem, coefficients: Coefficients, flux: sp.Expr, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The given part of a on each face of `axis`, as a mean in time, and whether it is averaged."""
    survey, shape = _normals(problem, coefficients, axis)
    on_faces = _conductances(survey, survey.lines.line, survey.lines.at(0.5)).mean(axis=0)
    averaged = np.zeros(survey.count, bool)
    if (rule := layering(problem, coefficients, flux, axis).rule) is not None:
        given = survey.values((coefficients.given,), rule.places, rule.cells, survey.times)
        given = np.abs(given).mean(axis=0)
        weights = rule.weight * np.where(rule.in_series, resistances(given), 1)
        means = np.bincount(rule.owner, weights * given) / np.bincount(rule.owner, weights)
        on_faces[rule.faces], averaged[rule.faces] = means, True
    return on_faces.reshape(shape), averaged.reshape(shape)


def _normals(problem: Problem, coefficients: Coefficients, axis: int) -> tuple[Survey, list[int]]:
    """The lines across the faces of `axis`, and the shape of their array."""
    assert problem.domain is not None
    shape = [cells + (k == axis) for k, cells in enumerate(problem.domain.shape)]
    offsets = [[0.5 * (k != axis)] for k in range(len(shape))]
    origins = np.indices(shape).reshape(len(shape), -1) + offsets
    return Survey(problem, coefficients, origins, axis), shape


def _layering(problem: Problem, coefficients: Coefficients, flux: sp.Expr, axis: int) -> Layering:
    (normal, shape), uncounted = _normals(problem, coefficients, axis), list[str]()
    on_a_gradient, skipped = _walls_without_value(normal, flux)
    chosen = ((normal.sharp & ~_fades_out(normal)) | _jumps_in_data(normal)) & ~skipped
    if _differ_in_resistance(normal, normal.sharp & on_a_gradient):
        uncounted.append("lies within half a cell of a wall with a stated gradient")
    nodes, resolved = normal.nodes(chosen)
    if chosen.any() and moves(normal.model, normal.formulas):
        even = normal.lines.where(~skipped).divided(_MOVING_PIECES).nodes()
        resolved &= _agree(normal, nodes, even, chosen)
        nodes, chosen = even, ~skipped
    parts = [_rule(normal, nodes, in_series=True)]
    for other in (k for k in range(len(shape)) if k != axis):
        tangent = Survey(problem, coefficients, normal.origins, other)
        if not tangent.sharp.any():
            continue
        nodes, fine = tangent.nodes(tangent.sharp)
        aligned = tangent.sharp & ~chosen & ~skipped & _are_aligned(tangent, nodes, axis)
        aligned &= not moves(normal.model, normal.formulas)
        if _conducts_unseen(tangent, nodes, tangent.sharp & ~aligned & ~skipped):
            uncounted.append("conducts well, and does not rest along an axis")
        parts.append(_rule(tangent, Nodes(*(x[aligned[nodes.line]] for x in nodes)), False))
        chosen, resolved = chosen | aligned, resolved and fine
    if not resolved:
        uncounted.append("is too fine to be integrated between the cells")
    line, places, weight, cells, in_series = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    faces, owner = np.unique(line, return_inverse=True)
    rule = FaceRule(faces, owner, places, weight, cells, in_series) if len(faces) else None
    return Layering(rule, tuple(uncounted))


def _rule(survey: Survey, nodes: Nodes, in_series: bool) -> tuple[np.ndarray, ...]:
    """A shell conducts in proportion to its area, and so it resists in inverse proportion."""
    domain, places = survey.domain, survey.places(nodes.line, nodes.offset)
    areas = (domain.lower[0] + domain.spacing[0] * places[0]) ** domain.geometry.angles
    weight = nodes.length / areas if in_series else nodes.length * areas
    return nodes.line, places, weight, survey.cells(places), np.full(len(weight), in_series)


def _walls_without_value(survey: Survey, flux: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
    """The faces on walls with a stated gradient, and all those on walls with no stated value.

    Only a stated value sets a difference across the half cell, through which the flux follows.
    """
    model, axis = survey.model, survey.axis
    on_a_gradient, skipped = np.zeros((2, survey.count), bool)
    has_fields = flux.has(*model.all_fields)
    for side in () if survey.domain.periodic[axis] else (0, 1):
        walls = [x for x in model.all_walls if (x.axis, x.side) == (axis, side)]
        walls = [x for x in walls if flux.has(model.all_fields[x.field]) or not has_fields]
        if not any(x.kind == "value" for x in walls):
            on_it = survey.origins[axis] == side * survey.domain.shape[axis]
            skipped |= on_it
            on_a_gradient |= on_it & any(x.expr != 0 for x in walls)
    return on_a_gradient, skipped


def _fades_out(survey: Survey) -> np.ndarray:
    """The faces beyond which a falls to zero with no jump, from the next centre to the next face.

    That face stops the flux. A harmonic mean would also cut off the part of the cell that conducts.
    """
    fades, line = np.zeros(survey.count, bool), np.flatnonzero(survey.sharp)
    if len(line) and not survey.coefficients.switches:
        for side in (-1, 1):
            beyond = (_conductances(survey, line, side * offset) for offset in (0.5, 1.0))
            fades[line] |= ~np.vstack(list(beyond)).any(axis=0)
    return fades


def _jumps_in_data(survey: Survey) -> np.ndarray:
    """The faces across which a formula of data jumps, at any time."""
    model, domain, axis = survey.model, survey.domain, survey.axis
    data = [x for x in model.data if sp.Tuple(*survey.formulas).has(x)]
    if not data:
        return np.zeros(survey.count, bool)
    longest = max((x.name for x in data), key=lambda name: len(survey.problem.data[name]))
    rows = len(survey.problem.data[longest])
    frames = np.linspace(0, 1, min(_MOST_FRAMES, rows))
    if (knots := survey.problem.data_knots(longest)) is not None:
        frames = np.quantile(knots, frames).clip(0, 1)
    times = np.union1d(survey.times, frames)
    centres = np.indices(domain.shape).reshape(len(domain.shape), -1) + 0.5
    formulas = tuple(x for x in survey.formulas if x.has(*data))
    values = survey.values(formulas, centres, survey.cells(centres), times)
    values = np.moveaxis(values.reshape(-1, *domain.shape), 1 + axis, -1)
    rest = [(0, 0)] * len(domain.shape)
    if domain.periodic[axis]:
        jumps = are_jumps(np.pad(values, [*rest, (2, 2)], "wrap"))[..., 1:-1]
    else:
        jumps = np.pad(are_jumps(values), [*rest, (1, 1)], "edge")
    return np.moveaxis(np.asarray(jumps.any(axis=0)), -1, axis).ravel()


def _conductances(survey: Survey, line: np.ndarray, offset: Any) -> np.ndarray:
    return np.abs(survey.sampler((survey.coefficients.given,))(line, offset))


def _resistances(survey: Survey, nodes: Nodes) -> np.ndarray:
    return nodes.integrals(resistances(_conductances(survey, *nodes[:2])), survey.count)


def _agree(survey: Survey, nodes: Nodes, others: Nodes, chosen: np.ndarray) -> bool:
    """Whether the `others` give the whole resistance, which `nodes` give on the `chosen` lines."""
    found = _resistances(survey, others)
    true = np.where(chosen, _resistances(survey, nodes), found)
    return bool((np.abs(found - true).sum(axis=1) <= _NOTABLE * true.sum(axis=1)).all())


def _differ_in_resistance(survey: Survey, chosen: np.ndarray) -> bool:
    """Whether the `chosen` lines hold a notable resistance that the values on the faces miss."""
    if not chosen.any():
        return False
    lines = survey.lines
    on_faces = Nodes(lines.line, 0 * lines.low, lines.high - lines.low)
    return not _agree(survey, survey.nodes(chosen)[0], on_faces, chosen)


def _are_aligned(tangent: Survey, nodes: Nodes, axis: int) -> np.ndarray:
    """Whether the profile along each line is that through both of the neighbouring cell centres.

    A parallel mean across an oblique layer would let the flux past an insulator.
    """
    profiles, cells = [], tangent.cells(tangent.origins)[nodes.line]
    for shift in (0.0, -0.499, 0.499):
        moved = tangent.origins + shift * (np.arange(len(tangent.origins)) == axis)[:, None]
        if not tangent.domain.periodic[axis]:
            moved[axis] = moved[axis].clip(0, tangent.domain.shape[axis])
        beside = Survey(tangent.problem, tangent.coefficients, moved, tangent.axis)
        places = beside.places(nodes.line, nodes.offset)
        values = np.abs(beside.values(tangent.formulas, places, cells, tangent.times))
        with np.errstate(all="ignore"):
            totals = nodes.integrals(values, tangent.count)[:, nodes.line]
            profiles.append(np.nan_to_num(values / totals))
    changes = np.maximum(*(np.abs(each - profiles[0]) for each in profiles[1:]))
    return nodes.integrals(changes, tangent.count).max(axis=0) <= _ALIGNED


def _conducts_unseen(tangent: Survey, nodes: Nodes, chosen: np.ndarray) -> bool:
    """Whether the `chosen` lines conduct notably better than either of their ends."""
    lines = tangent.lines
    ends = np.maximum(*(_conductances(tangent, lines.line, lines.at(end)) for end in (0, 1)))
    means = nodes.integrals(_conductances(tangent, *nodes[:2]), tangent.count)
    excess = np.where(chosen, np.maximum(means - ends, 0), 0)
    return bool((excess.sum(axis=1) > _NOTABLE * ends.sum(axis=1)).any())
