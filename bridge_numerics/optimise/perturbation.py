"""How the optimal cost changes with the parameters and with the grid, without solving again.

The cost is the stationary value of a functional of x and p. By the envelope theorem its change is
that of the functional at fixed x and p:  d cost/dθ = ∫ ∂H/∂θ dt + ∂Ψ/∂θ + [−p·dx/dθ] at the ends.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Protocol

import jax
import numpy as np

from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.auxiliary.equations import auxiliary_terms
from bridge_numerics.discretise.grid.layer_search import cells_beside_layers, coarseness_between
from bridge_numerics.discretise.grid.prolongation import prolonged
from bridge_numerics.discretise.grid.splines import splined, splined_measure, splined_vectors
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.accuracy import functional
from bridge_numerics.optimise.local import Bridge
from bridge_numerics.optimise.nodes import Adjoined
from bridge_numerics.problem import Domain, Problem, variants
from bridge_numerics.problem.difference_step import difference_step
from bridge_theory.errors import InputError

# The finer grid has half the spacing, so that its cells nest in the coarser ones.
_REFINEMENT = 2.0
# Past this many numbers in a refined path, its few copies would take over a gigabyte.
_MOST_REFINED_VALUES = 3e7
# Such a path is refined by this instead, which about doubles it in three dimensions.
_MODEST_REFINEMENT = 1.25


class Solved(Protocol):
    """An optimum at the nodes of its task, as arrays (copies, nodes, d)."""

    @property
    def path(self) -> np.ndarray: ...

    @property
    def costate(self) -> np.ndarray: ...


def sensitivities(problem: Problem, task: Task, bridge: Bridge) -> np.ndarray:
    """d cost/dθ for each parameter, or NaN where the discrete cost does not follow θ smoothly."""
    unseen = variants.parameters_of_edges(problem)
    return np.array(
        [
            math.nan if name in unseen else _sensitivity(problem, task, bridge, name)
            for name in problem.parameters
        ]
    )


def _sensitivity(problem: Problem, task: Task, bridge: Bridge, name: str) -> float:
    @lru_cache
    def terms(value: float) -> np.ndarray:
        near = _task_with_parameter(problem, task, name, value)
        if near is None:
            return np.array(math.nan)
        adjoined = bridge.adjoined and _following_bounds(bridge.adjoined, task, near)
        return _terms(problem, near, bridge.path, bridge.costate, adjoined)

    value = problem.parameters[name]
    if not np.isfinite(terms(value)).all() or math.isnan(step := difference_step(terms, value)):
        return math.nan
    return float(np.sum(terms(value + step) - terms(value - step)) / (2 * step))


def _following_bounds(adjoined: Adjoined, task: Task, near: Task) -> Adjoined:
    """`adjoined` on the nodes of `near`, with each control on a bound moved as that bound is."""
    controls = adjoined.controls
    if task.system.bounds is not None and near.system.bounds is not None:
        held = [controls == bound for bound in task.system.bounds]
        controls = np.select(held, near.system.bounds, controls)
    return adjoined._replace(times=near.times, controls=controls)


def _task_with_parameter(problem: Problem, task: Task, name: str, value: float) -> Task | None:
    """`task` with one parameter changed, on nodes that follow any switch which that moves."""
    index = list(problem.parameters).index(name)

    def changed(path: Any, leaf: Any) -> Any:
        own = getattr(path[-1], "name", "") == "parameters"
        return np.where(np.arange(len(leaf)) == index, value, leaf) if own else leaf

    try:
        other = variants.with_parameter(problem, name, value)
        if other is None:
            return None
        if variants.acts_beyond_the_model(problem, name) or _is_factored(problem, index):
            near = _on_mesh_of(task, task_of(other, steered=False))
        else:
            near = replace(task, system=jax.tree_util.tree_map_with_path(changed, task.system))
    except InputError:  # The value is out of the model's range.
        return None
    times = variants.following_switches(problem, other, task.times)
    if times is None:
        return None
    return near if times is task.times else replace(near.on(times), first=task.first)


def _is_factored(problem: Problem, index: int) -> bool:
    """Whether a parameter stands in a matrix of auxiliary equations that is inverted only once."""
    if not problem.on_grid:
        return False
    terms = auxiliary_terms(problem)
    return terms.constant and index in terms.parameters


def space_error(
    problem: Problem, task: Task, bridge: Solved, adjoined: Adjoined | None = None
) -> float:
    """The cost less its limit on ever finer grids, by Richardson's rule from a finer one.

    That gives the first term of a series in sin²(kΔx/2). The next term's sign is unknown, and its
    parts need not cancel, so its likely size is added. An edge in an end state that the grid has
    moved to a face is no part of that series: both grids then take cell means, and the change to
    those is added as it is. A general task needs what is `adjoined`, and otherwise gives NaN.
    """
    domain = problem.domain
    assert domain is not None
    ratio, fine = _refinement(domain, task)
    refined = partial(splined_vectors, old=domain, new=fine)
    refined_measure = partial(splined_measure, old=domain, new=fine)
    count = len(problem.start.values)

    def across_layers(finer: Problem, vectors: np.ndarray) -> np.ndarray:
        """A path of states or costates, whose flux is continuous where a coefficient jumps."""
        fields = refined(vectors).reshape(-1, count, *fine.shape)
        own = vectors.reshape(-1, count, *domain.shape)
        for index, values in prolonged(problem, finer, own).items():
            fields[:, index] = values
        return fields.reshape(*vectors.shape[:-1], -1)

    def terms_of(posed: Problem, *point: Any) -> np.ndarray:
        posed, hidden_cost = variants.with_cell_means(posed) if edges else (posed, 0.0)
        terms = _terms(problem, _on_mesh_of(task, task_of(posed, steered=False)), *point)
        terms[-1] += hidden_cost
        return terms

    cells, finer_adjoined = math.prod(domain.shape), None
    if adjoined is not None:
        finer_adjoined = _refined(adjoined, task, refined, refined_measure, cells)
    if task.is_general and finer_adjoined is None:
        return math.nan
    edges = variants.has_edges_in_its_ends(problem)
    solved = _terms(problem, task, bridge.path, bridge.costate, adjoined)
    try:
        coarse = terms_of(problem, bridge.path, bridge.costate, adjoined) if edges else solved
        finer = _on_grid(problem, fine)
        path = across_layers(finer, bridge.path)
        path = path.clip(*task.region.overshoots(bridge.path[0], math.prod(fine.shape)))
        costate = across_layers(finer, bridge.costate / domain.flat_volumes(count))
        costate = costate * fine.flat_volumes(count)
        changes = coarse - terms_of(finer, path, costate, finer_adjoined)
    except InputError:
        return math.nan
    fields = bridge.path.reshape(-1, *domain.shape)
    further = coarseness_between(cells_beside_layers(problem), fields) * np.abs(changes).sum()
    series = (changes.sum() + np.copysign(further, changes.sum())) / (1 - ratio**-2)
    return float(series + np.sum(solved - coarse))


def finer_task(problem: Problem, task: Task) -> Task:
    """`task` on the grid with which `space_error` compares it."""
    assert problem.domain is not None
    finer = _on_grid(problem, _refinement(problem.domain, task)[1])
    return _on_mesh_of(task, task_of(finer, steered=False))


def _refinement(domain: Domain, task: Task) -> tuple[float, Domain]:
    """The ratio by which the grid is refined, and the finer grid."""
    fits = _REFINEMENT ** len(domain.shape) * task.free.size <= _MOST_REFINED_VALUES
    ratio = _REFINEMENT if fits else _MODEST_REFINEMENT
    return ratio, replace(domain, shape=tuple(math.ceil(ratio * cells) for cells in domain.shape))


def _on_grid(problem: Problem, fine: Domain) -> Problem:
    assert problem.domain is not None
    resampled = partial(splined, old=problem.domain, new=fine)
    return variants.on_another_grid(problem, fine.shape, resampled)


def _refined(
    adjoined: Adjoined,
    task: Task,
    refined: Callable[[np.ndarray], np.ndarray],
    refined_measure: Callable[[np.ndarray], np.ndarray],
    cells: int,
) -> Adjoined | None:
    """`adjoined` on the finer grid, or None if it needs a control that is not in the cells."""
    multipliers = []
    for each, atoms in zip(task.system.constraints, adjoined.multipliers, strict=True):
        multipliers.append(refined_measure(atoms) if each.local else atoms)
    controls = adjoined.controls[:, :0]  # Those of a quadratic system follow from the costate.
    if not task.system.quadratic:
        ends = np.cumsum(np.bincount(task.control_channels))
        channels = np.split(adjoined.controls, ends[:-1], axis=1)
        if any(each.shape[1] not in (1, cells) for each in channels):
            return None
        controls = np.hstack([x if x.shape[1] == 1 else refined(x) for x in channels])
    return Adjoined(adjoined.times, controls, tuple(multipliers))


def _terms(
    problem: Problem, task: Task, path: np.ndarray, costate: np.ndarray, adjoined: Adjoined | None
) -> np.ndarray:
    """The terms of the functional, with any terminal cost taken where an exact target puts it."""
    terms = functional(task, path, costate, adjoined)
    if not task.free[-1].all() and problem.model.terminal_cost is not None:
        on_target = path.copy()
        on_target[:, -1] = np.where(task.free[-1] == 0, task.ends[0], path[:, -1])
        # With no costate, the last term is the terminal cost alone.
        there, here = (functional(task, x, 0 * costate, adjoined)[-1] for x in (on_target, path))
        terms[-1] += there - here
    return terms


def _on_mesh_of(task: Task, other: Task) -> Task:
    names = ("start", "steps", "first", "mesh", "exact")
    if task.pinned is not None:  # Each variable's flag is the same in all of its cells.
        flags = (task.space.by_variable(1.0 * task.pinned) > 0)[other.space.variables]
        other = replace(other, pinned=flags if task.space.stiff else task.pinned)
    return replace(other, **{name: getattr(task, name) for name in names})
