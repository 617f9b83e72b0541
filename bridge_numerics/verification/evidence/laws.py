"""The laws that an optimal path obeys, each as a defect of a path."""

from collections.abc import Callable
from functools import partial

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


def laws_of(departure: Departure) -> dict[str, Defect | str]:
    """Each law's defect, or the reason why it does not apply."""
    space, model = departure.space, departure.space.problem.model
    timed = "the model depends on time" if depends_on_time(model) else ""
    table = (
        ("costate equation", _costate_equation, space.why_no_costate),
        ("constant H", _constant_hamiltonian, space.why_no_costate or timed),
        ("mass", _mass, _why_no_mass(departure)),
        ("interpolant", _interpolant, _why_no_interpolant(departure)),
        ("curvature", _curvature, _why_no_curvature(departure)),
    )
    return {name: reason or partial(defect, departure) for name, defect, reason in table}


def _costate_equation(departure: Departure, path: np.ndarray) -> float:
    return departure.displacement(path, departure.space.costate_defect(path))


def _constant_hamiltonian(departure: Departure, path: np.ndarray) -> float:
    """The largest excursion of ∫H dt from a straight line, over the cost."""
    energies = departure.space.hamiltonian(path)
    mean = np.average(energies, weights=np.diff(departure.t))
    return largest(accumulated(departure.t, energies - mean)) / _cost_unit(departure)


def _mass(departure: Departure, path: np.ndarray) -> float:
    """The change in each field's integral beyond what its reaction makes, over ∫|φ|."""
    space, first = departure.space, departure.space.ends()[0]
    axes = tuple(range(-len(space.problem.model.coordinates), 0))
    gained = accumulated(departure.t, middles(space.drift(path)))
    unit = np.abs(departure.base).sum(axis=axes).max(axis=0)
    return largest((path - first - gained).sum(axis=axes) / np.where(unit > 0, unit, 1))


def _interpolant(departure: Departure, path: np.ndarray) -> float:
    """The distance from the path with a constant control, between the optimum's ends."""
    t, base = departure.t, departure.base
    gained = accumulated(t, middles(departure.space.drift(base)))
    formula = lambdify_law(interpolant(), "numpy")
    predicted = formula(column(t, base), t[-1], base[0], base[-1], gained, gained[-1])
    return largest(path - predicted) / departure.span


def _curvature(departure: Departure, path: np.ndarray) -> float:
    """∫|κ − κ_predicted| ds in radians, with slow stretches weighted down, for the worst body.

    Curvature is linear in the acceleration, so the law is applied to the acceleration's defect.
    """
    space, dt = departure.space, column(np.diff(departure.t), path)
    moving = slice(space.positions)
    velocity = np.diff(path[..., moving], axis=0) / dt
    v = middles(velocity)
    a = np.diff(velocity, axis=0) / middles(dt) - middles(space.acceleration(path)[..., moving])
    vv, aa, va = (np.sum(left * right, axis=-1) for left, right in ((v, v), (a, a), (v, a)))
    with np.errstate(all="ignore"):
        kappa = np.nan_to_num(lambdify_law(curvature(), "numpy")(vv, aa, va), posinf=0.0)
    return largest(np.tensordot(middles(np.diff(departure.t)), kappa * vv**1.5, 1)) / (
        vv.max() or 1.0
    )


def _cost_unit(departure: Departure) -> float:
    cost = abs(departure.reference.best.cost)
    return cost if cost > 1e-12 else 1.0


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
    space, base = departure.space, departure.base
    model = space.problem.model
    if space.why_no_costate or model.running_cost != 0:
        return "it needs a control for every variable, and no running cost"
    if isinstance(model, FieldModel):
        weights = (*model.reaction_weight, *(model.mobility if "flux" in model.controls else ()))
        if space.problem.on_grid and "flux" in model.controls:
            return "a constant control is optimal only for a source"
        if sp.Tuple(*weights).has(TIME, *(() if space.problem.on_grid else model.coordinates)):
            return "the control's weight changes along the path"
    elsewhere = base + 0.01 * departure.span * np.random.default_rng(0).random(base.shape)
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
