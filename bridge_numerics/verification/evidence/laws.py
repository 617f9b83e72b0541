"""The laws that an optimal path obeys, each as a defect of a path.

Every variable is measured in the gauge's unit, so no defect depends on the user's units.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import sympy as sp

from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.verification.arrays import accumulated, column, largest, middles
from bridge_numerics.verification.reference.departure import Departure
from bridge_theory.derivation.laws import curvature, interpolant
from bridge_theory.models import FieldModel, LandscapeModel
from bridge_theory.models.symbols import TIME

Defect = Callable[[np.ndarray], float]

NAMES = ("constant H", "mass", "interpolant", "curvature")
# An optimum that needs no control is measured by the effort of a departure of this many units.
_LEAST_DEPARTURE = 0.1
# The physics is compared with that at this many units from the optimum.
_ELSEWHERE = 0.01


def laws_of(departure: Departure) -> dict[str, Defect | str]:
    """Each law's defect, or the reason why it does not apply."""
    space, model = departure.space, departure.space.problem.model
    timed = "the model depends on time" if depends_on_time(model) else ""
    table: tuple[tuple[Callable[[Departure, np.ndarray], float], str], ...] = (
        (
            partial(_constant_hamiltonian, cache(partial(_effort, departure))),
            space.why_no_costate or timed,
        ),
        (_mass, _why_no_mass(departure)),
        (_interpolant, _why_no_interpolant(departure)),
        (_curvature, _why_no_curvature(departure)),
    )
    rows = zip(NAMES, table, strict=True)
    return {name: reason or partial(defect, departure) for name, (defect, reason) in rows}


def unit_departures(departure: Departure) -> list[np.ndarray]:
    """The two lowest arches in time, of one unit: for points along the sweep and across it.

    A field is instead made early or late, which puts nothing into a vacuum.
    """
    base, unit, t = departure.base, departure.reference.gauge.unit, departure.t
    if departure.space.problem.on_grid:
        directions = [np.gradient(base, t, axis=0)]
    else:
        sweep = base[len(base) // 2] - base[0] + (base[-1] - base[0]) / 2
        directions = [sweep, unit * np.random.default_rng(0).choice([-1.0, 1.0], base[0].shape)]
    arches = [column(np.sin(count * np.pi * t / t[-1]), base) for count in (1, 2)]
    shapes = [arch * direction for direction in directions for arch in arches]
    return [shape / (largest(shape / unit) or 1.0) for shape in shapes]


def _constant_hamiltonian(
    effort: Callable[[], float], departure: Departure, path: np.ndarray
) -> float:
    """The largest excursion of ∫H dt from a straight line, over the `effort` of the control."""
    energies = departure.space.hamiltonian(path)
    mean = np.average(energies, weights=np.diff(departure.t))
    return largest(accumulated(departure.t, energies - mean)) / effort()


def _mass(departure: Departure, path: np.ndarray) -> float:
    """The change in each field's mean beyond what its reaction makes."""
    space, first = departure.space, departure.space.ends()[0]
    assert space.problem.domain is not None
    gained = accumulated(departure.t, middles(space.drift(path)))
    return largest(
        space.problem.domain.mean((path - first - gained) / departure.reference.gauge.unit)
    )


def _interpolant(departure: Departure, path: np.ndarray) -> float:
    """The distance from the path with a constant control, between the optimum's ends."""
    t, base = departure.t, departure.base
    gained = accumulated(t, middles(departure.space.drift(base)))
    formula = lambdify_law(interpolant(), "numpy")
    predicted = formula(column(t, base), t[-1], base[0], base[-1], gained, gained[-1])
    return largest((path - predicted) / departure.reference.gauge.unit)


def _curvature(departure: Departure, path: np.ndarray) -> float:
    """∫|κ − κ_predicted| ds in radians, with slow stretches weighted down, for the worst body.

    Curvature is linear in the acceleration, so the law is applied to the acceleration's defect.
    Each coordinate is measured by its range.
    """
    space, dt = departure.space, column(np.diff(departure.t), path)
    moving = slice(space.positions)
    span = departure.reference.gauge.span
    velocity = np.diff(path / span, axis=0)[..., moving] / dt
    predicted = middles(space.acceleration(path)[..., moving] / span[..., moving])
    v, a = middles(velocity), np.diff(velocity, axis=0) / middles(dt) - predicted
    vv, aa, va = (np.sum(left * right, axis=-1) for left, right in ((v, v), (a, a), (v, a)))
    with np.errstate(all="ignore"):
        kappa = np.nan_to_num(lambdify_law(curvature(), "numpy")(vv, aa, va), posinf=0.0)
    return largest(np.tensordot(middles(np.diff(departure.t)), kappa * vv**1.5, 1)) / (
        vv.max() or 1.0
    )


def _effort(departure: Departure) -> float:
    """The cost of the optimum's control, or that of a small departure if that is more."""
    space, base, found = departure.space, departure.base, []
    for path in (base, base + _LEAST_DEPARTURE * unit_departures(departure)[-1]):
        costate = space.implied(path)
        power = space.volume * costate * space.effect(middles(path), costate, middles(departure.t))
        found.append(np.diff(departure.t) @ np.abs(power).reshape(len(power), -1).sum(axis=1))
    return float(np.fmax(*found)) / 2 or np.nan


def _why_no_mass(departure: Departure) -> str:
    problem = departure.space.problem
    if not problem.on_grid:
        return "only a field on a grid has a mass that could leak"
    assert isinstance(problem.model, FieldModel)
    if "reaction" in problem.model.controls:
        return "reaction control changes the mass freely"
    if problem.model.inputs or problem.model.walls:
        return "inputs and open walls may change the mass"
    return "an advected field has no conserved mass" if problem.model.advected else ""


def _why_no_interpolant(departure: Departure) -> str:
    space, base, unit = departure.space, departure.base, departure.reference.gauge.unit
    model = space.problem.model
    if space.why_no_costate or model.running_cost != 0:
        return "it needs a control for every variable, and no running cost"
    if isinstance(model, FieldModel):
        weights = (*model.reaction_weight, *(model.mobility if "flux" in model.controls else ()))
        if space.problem.on_grid and "flux" in model.controls:
            return "a constant control is optimal only for a source"
        if sp.Tuple(*weights).has(TIME, *(() if space.problem.on_grid else model.coordinates)):
            return "the control's weight changes along the path"
    elsewhere = base + _ELSEWHERE * unit * np.random.default_rng(0).random(base.shape)
    if not np.array_equal(space.drift(base), space.drift(elsewhere)):
        return "the physics depends on the state, so the optimal control is not constant"
    return ""


def _why_no_curvature(departure: Departure) -> str:
    space = departure.space
    if space.problem.on_grid:
        return "a field on a grid has no particle paths"
    if space.positions < 2:
        lone = isinstance(space.problem.model, LandscapeModel)
        return "a path on a line cannot curve" if lone else "the bodies do not move in a plane"
    return space.why_no_costate
