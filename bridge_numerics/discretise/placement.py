"""Put a field problem's patterns on smoothed particles."""

import warnings
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bridge_numerics.compiling import compiled, compiled_by_size
from bridge_numerics.discretise.kernels import kernels_on
from bridge_numerics.discretise.layout import CarrierLayout
from bridge_numerics.discretise.metric import PENALTY, completed_responses
from bridge_numerics.discretise.smoothed import Smoothed, field_formulas
from bridge_numerics.discretise.space import Points
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveWarning
from bridge_numerics.lambdify import lambdify_law
from bridge_numerics.problem import Domain, Problem, layouts
from bridge_numerics.problem.rasters import resample
from bridge_theory.derivation.laws import kernel_width
from bridge_theory.models import FieldModel

# The grid sum of φ⁴ errs by about exp(−π²σ²/4h²): 0.4% at this ratio, and 2e-10 at twice it.
_FEWEST_CELLS_PER_WIDTH = 1.5
_FIT_STEPS = 300
_FIT_TOLERANCE = 1e-14
_POOR_FIT = 0.1
_EXACT_FIT = 1e-8


def smoothed_task(problem: Problem) -> Task:
    """The task of a field problem that has a [particles] table."""
    system = _system(problem)
    rows = _initial_rows(problem, system)
    system = eqx.tree_at(lambda s: s.resting, system, rows)
    initial = pack(system, rows)
    goal, ends = _targets(problem, system, initial)
    if problem.exact_target:
        ends = [min(ends, key=lambda end: float(_misfit(system, end, goal)[0]))]
        _require_reachable(problem, system, ends[0], goal)
    space = Points(len(rows), initial.size // len(rows))
    own = space.by_variable(np.asarray(_gains(system, initial)) ** 2 / system.weights)
    both = np.stack([initial, ends[0]])[:, None]
    responses = completed_responses(system, space, own, both, problem.horizon)
    return Task(
        system,
        initial=initial[None],
        goal=goal[None],
        ends=tuple(end[None] for end in ends),
        exact=problem.exact_target,
        start=0.0,
        horizon=problem.horizon,
        steps=problem.steps,
        layout=CarrierLayout(
            (len(rows), initial.size // len(rows)), rows=partial(rows_of, system), target=goal
        ),
        space=space,
        metric=1 / responses,
        slack=(1 - system.driven) * responses / PENALTY,
    )


def pack(system: Smoothed, rows: np.ndarray) -> np.ndarray:
    """The state vector of particles with these rows."""
    return rows[:, slice(*system.columns)].ravel()


def rows_of(system: Smoothed, vectors: np.ndarray) -> np.ndarray:
    """The particles' whole rows, (..., N, position and amplitudes), from vectors (..., d)."""
    rows = np.array(np.broadcast_to(system.resting, (*vectors.shape[:-1], *system.resting.shape)))
    rows[..., slice(*system.columns)] = vectors.reshape(*rows.shape[:-1], -1)
    return rows


def _system(problem: Problem) -> Smoothed:
    model, domain, smoothing, count = (
        problem.model,
        problem.domain,
        problem.smoothing,
        problem.count,
    )
    assert isinstance(model, FieldModel) and domain and smoothing and count
    if model.advected:
        raise problem.error(
            "model.advected",
            'smoothed particles cannot carry it. Remove [particles], or use kind = "particles".',
        )
    widen = lambdify_law(kernel_width(), "numpy")
    width = float(widen(smoothing.scale, smoothing.width, domain.lengths.max()))
    if width < _FEWEST_CELLS_PER_WIDTH * domain.spacing.max() * (1 - 1e-12):
        raise problem.error(
            "particles.width",
            f"cells of {domain.spacing.max():.3g} do not resolve a kernel of width {width:.3g}. "
            f"Make it {_FEWEST_CELLS_PER_WIDTH} cells or wider, or refine domain.shape.",
        )
    terms = field_formulas(model, problem.parameter_symbols)
    dimensions, size = len(model.coordinates), len(model.coordinates) + len(model.fields)
    moves = "flux" in model.controls or terms.transport_energy or terms.velocity
    reacts = "reaction" in model.controls or terms.reaction_energy or terms.reaction
    columns = (0 if moves else dimensions, size if reacts else dimensions)
    spatial = np.tile(np.arange(*columns) < dimensions, count)
    return Smoothed(
        weights=np.where(spatial, problem.gamma_u, problem.gamma_v),
        driven=np.where(spatial, "flux" in model.controls, "reaction" in model.controls) * 1.0,
        terminal_weight=np.float64(problem.terminal_weight or 0),
        physics=np.float64(1),
        parameters=problem.parameter_values,
        background=np.float64(smoothing.background),
        resting=np.zeros((count, size)),
        kernels=kernels_on(domain, width, terms.highest_order),
        formulas=terms,
        columns=columns,
    )


def _initial_rows(problem: Problem, system: Smoothed) -> np.ndarray:
    """Stated rows, or those that fit a stated field: on a lattice if amplitudes are controlled."""
    form, values = problem.start
    if form != "field":
        return values
    assert problem.domain and problem.count and isinstance(problem.model, FieldModel)
    domain, count, excess = problem.domain, problem.count, values - system.background
    dimensions, size = len(domain.shape), system.resting.shape[1]
    if "reaction" not in problem.model.controls and excess.min() >= -0.05 * excess.max() < 0:
        # Only moving them can change the pattern, so the particles get equal shares of its mass.
        masses = excess.reshape(len(excess), -1).sum(axis=1) * domain.cell_volume
        shares = masses / count / (np.sqrt(np.pi) * system.kernels.width) ** dimensions
        rows = np.column_stack([_spread(domain, excess, count), np.tile(shares, (count, 1))])
        free = replace(system, resting=rows, columns=(0, dimensions))
    else:
        rows = np.column_stack([layouts.lattice(domain, count), np.zeros((count, len(values)))])
        free = replace(system, resting=rows, columns=(dimensions, size))
    fitted, error = _fit(free, pack(free, rows), values)
    if error > _POOR_FIT * domain.cell_volume * np.sum(excess**2):
        warnings.warn(
            f"the particles miss {error / domain.cell_volume / np.sum(excess**2):.0%} of the "
            "initial pattern, in the squared norm. Use more and narrower particles.",
            SolveWarning,
            stacklevel=2,
        )
    return rows_of(free, fitted)


def _targets(
    problem: Problem, system: Smoothed, initial: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The target field, and the end points from which to start the search."""
    rows, dimensions = system.resting, len(system.kernels.axes)
    if problem.end is None:
        return np.asarray(_field(system, initial)), [initial]
    form, values = problem.end
    if form != "field":
        goal = _field(eqx.tree_at(lambda s: s.resting, system, values), pack(system, values))
        if form == "layout":
            # Columns that cannot change must match, so they outweigh the others.
            weights = np.full(rows.shape[1], 1e6 * system.weights.max())
            weights[slice(*system.columns)] = system.weights[: len(initial) // len(rows)]
            values = layouts.assigned(rows, values, weights)
        return np.asarray(goal), [pack(system, values)]
    starts = [initial]
    excess = (values - system.background) * np.sign(rows[:, dimensions:].sum())
    if system.columns[0] == 0 and excess.sum(axis=0).max() > 0:
        assert problem.domain is not None
        places = _spread(problem.domain, excess, len(rows))
        places = layouts.assigned(rows[:, :dimensions], places, np.ones(dimensions))
        starts.insert(0, pack(system, np.column_stack([places, rows[:, dimensions:]])))
    return values, [_fit(system, start, values)[0] for start in starts]


def _spread(domain: Domain, excess: np.ndarray, count: int) -> np.ndarray:
    """Places that share the positive part of a field evenly."""
    refinement = max(1, round((64 * count / excess[0].size) ** (1 / len(domain.shape))))
    fine = replace(domain, shape=tuple(refinement * size for size in domain.shape))
    return layouts.filling(fine, resample(np.maximum(excess.sum(axis=0), 0), fine.shape), count)


def _require_reachable(
    problem: Problem, system: Smoothed, end: np.ndarray, goal: np.ndarray
) -> None:
    size = system.kernels.cell_volume * np.sum((goal - system.background) ** 2)
    error = float(_misfit(system, end, goal)[0])
    if error > _EXACT_FIT * size:
        raise problem.error(
            "control.terminal_weight",
            f"the particles cannot form this target exactly (squared error {error:.3g}). "
            f"Make it a soft target, as in terminal_weight = {100 / problem.horizon:g}.",
        )


@compiled_by_size
def _gains(system: Smoothed, x: Array) -> Array:
    return system.actuation(jnp.zeros(()), x).gain


@compiled
def _field(system: Smoothed, x: Array) -> Array:
    return system.field(x)


@compiled
def _misfit(system: Smoothed, x: Array, goal: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(system.squared_error)(jnp.asarray(x), goal)


def _fit(system: Smoothed, start: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, float]:
    """The state nearest to `goal` by least squares, and its squared error."""
    # Positions are measured in kernel widths, and amplitudes and the error by the pattern's height.
    heights = [np.abs(x - system.background).max() for x in (goal, _field(system, start))]
    height = float(max(heights))
    if height == 0:
        return start, 0.0
    is_position = np.arange(system.resting.shape[1]) < len(system.kernels.axes)
    unit = pack(system, np.where(is_position, system.kernels.width, height + 0 * system.resting))
    scale = float(height**2 * system.kernels.width ** len(system.kernels.axes))

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        error, gradient = map(np.asarray, _misfit(system, unit * scaled, goal))
        return error / scale, unit * gradient / scale

    options = {"maxiter": _FIT_STEPS, "ftol": _FIT_TOLERANCE, "gtol": 0}
    result = minimize(objective, start / unit, jac=True, method="L-BFGS-B", options=options)
    return unit * result.x, scale * float(result.fun)
