"""The curves of a figure of geometry: sites, target error, curvature and paths.

APIC's weighted paths have the law of the optimally controlled noisy process, so one sample gives
that process's mean at every time. Standard errors come from a jackknife over groups of paths.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bridge_numerics.apic.weights import path_weights
from bridge_numerics.errors import SolveWarning
from bridge_numerics.figures.style import shown
from bridge_numerics.figures.transport import Curve, Geometry, Optimum
from bridge_numerics.path_geometry.curvature import at_middles, curvature_near, windowed
from bridge_numerics.path_geometry.overlays import (
    FROZEN,
    potential_under,
    tracers,
)
from bridge_numerics.path_geometry.solution import Solution, in_plane
from bridge_theory.models import FieldModel, LandscapeModel

_AT_REST = 1e-6  # A body that would move by less than this share of the state has no curvature.
_WINDOW = 0.12  # Noise swamps one step's acceleration, so it is averaged over this share of T.
_RESOLVED = 0.2  # A note says so if the solved curvature misses its law by this fraction.
_GROUPS, _FEWEST_EFFECTIVE = 16, 16
_SITES = 3


def geometry_of(
    free: Solution | None, driven: Solution, paths: int, printed: np.ndarray | None = None
) -> Geometry:
    """Measure both solutions. `printed` is the paper's (8)."""
    problem, notes = driven.problem, list[str]()
    sites, names, places = _sites(driven)
    with_physics = _optimum(driven, sites, printed, paths, notes)
    without = _optimum(free, sites, None, paths, notes) if free else None
    field, domain = isinstance(problem.model, FieldModel), problem.domain
    axes = [shown(x.name) for x in getattr(problem.model, "variables", problem.model.coordinates)]
    labels = {
        "sites": f"{names[0]} at {len(sites)} sites" if field else "state",
        "error": "mean squared error" if field else "squared error",
        "curvature": "acceleration" if driven.path[0].size == 1 else "curvature",
        "x": axes[0],
        "y": [*axes, "t"][1],
        "interpolant": FROZEN,
    }
    if problem.end is None:
        notes.append("There is no target error, because the problem has no target.")
    t, law, _, solved, *_ = with_physics.curvature
    miss, size = (np.nansum(np.abs(a) * np.gradient(t)) for a in (law - solved, law))
    if miss > _RESOLVED * size and miss * np.ptp(driven.path) > _AT_REST**0.5 * t[-1]:
        notes.append(
            f"The solved {labels['curvature']} is {miss / size:.0%} from its law, as when the "
            "steps do not resolve the fastest modes. Raise control.steps."
        )
    potential = potential_under(driven, with_physics.paths, notes)
    bounds = np.array(domain.bounds[:2]) if field and domain else None
    noise = problem.noise or problem.reaction_noise
    return Geometry(without, with_physics, labels, names, places, bounds, potential, noise, notes)


def _sites(solution: Solution) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """The value that changes most, and the two whose changes are least like it, with names."""
    model, domain = solution.problem.model, solution.problem.domain
    values = solution.observed(solution.path)[1].reshape(len(solution.t), -1)
    candidates = np.arange(values.shape[1])
    if isinstance(model, FieldModel) and domain:
        cut: Any = (..., *(size // 2 for size in domain.shape[2:]))
        cells = candidates.reshape(-1, *domain.shape)[cut]
        index = np.argmax([np.ptp(values[:, each], axis=0).max() for each in cells])
        candidates = cells[index].ravel()
    changes = values[:, candidates] - values[0, candidates]
    distance, chosen = np.abs(changes).max(axis=0), list[int]()
    for _ in range(min(_SITES, len(candidates))):
        chosen.append(int(distance.argmax()))
        apart = np.abs(changes - changes[:, chosen[-1:]]).max(axis=0)
        distance = np.minimum(distance, apart) if len(chosen) > 1 else apart
        distance[chosen] = -1
    sites = candidates[chosen]
    if isinstance(model, FieldModel) and domain:
        places = domain.mesh().reshape(len(domain.shape), -1)[:2, sites % domain.mesh()[0].size].T
        return sites, [shown(model.fields[index].name)] * len(sites), places
    names, sites = (
        [shown(x.name) for x in getattr(model, "variables", model.coordinates)],
        np.sort(sites),
    )
    of_body = "" if isinstance(model, LandscapeModel) else " of body {}"
    return sites, [names[k % len(names)] + of_body.format(k // len(names) + 1) for k in sites], None


def _optimum(
    solution: Solution, sites: np.ndarray, printed: np.ndarray | None, paths: int, notes: list[str]
) -> Optimum:
    t, path, problem = solution.t, solution.path, solution.problem
    domain = problem.domain if isinstance(problem.model, FieldModel) else None
    volume, count = domain.volumes.sum() if domain else 1, len(solution.task.initial)
    (_, values), mids = solution.observed(path), solution.steps[0][1:-1, 0]
    owners, columns = np.divmod(sites, values.shape[2])

    slowest = _AT_REST * np.abs(path).max() / t[-1]
    velocity, acceleration = map(solution.by_body, at_middles(t, path))
    bent = curvature_near(velocity, acceleration, slowest)

    def features(x: np.ndarray) -> np.ndarray:
        """What is averaged over each copy's paths, (nodes, copies, features)."""
        error, values = solution.observed(x)
        chosen = values[..., columns]
        return np.concatenate([error[..., None] / volume, chosen, chosen**2, x], axis=2)

    def read(found: np.ndarray) -> list[Any]:
        """The sites, the error, the curvature, the paths, and the sites' deviation."""
        error, first, second, x = np.split(found, 1 + len(sites) * np.arange(3), axis=2)
        mean, square = (a[:, owners, np.arange(len(sites))] for a in (first, second))
        bending = bent(solution.by_body(at_middles(t, x)[1]))
        deviation = np.sqrt((square - mean**2).clip(0))
        return [mean, error.sum(axis=(1, 2)), bending, solution.plane(x), deviation]

    curves = [Curve(mids if k == 2 else t, value) for k, value in enumerate(read(features(path)))]
    if printed is not None:
        for k, value in enumerate(read(features(printed))[:2]):
            curves[k] = curves[k]._replace(interpolant=value)
    if solution.sampler and (means := _means(solution, features, paths, count, notes)) is not None:
        whole, *rest = replicates = list(map(read, means))
        for each in replicates:
            each[2] = windowed(mids, each[2], _WINDOW * t[-1])
        for k in range(3 + (whole[3] is not None)):
            error = np.sqrt(len(rest) - 1) * np.std([each[k] for each in rest], axis=0)
            curves[k] = curves[k]._replace(mean=whole[k], standard_error=error)
        curves[0] = curves[0]._replace(deviation=whole[4])
    at, x, p = (a[1:-1] for a in solution.steps)
    velocity = solution.derived.state(at, x, p)
    law = solution.derived.acceleration(at, x, velocity, p=p)
    velocity, law = solution.by_body(velocity), solution.by_body(law)
    predicted = curvature_near(velocity, law, slowest)(law)
    curvature = curves[2]._replace(theory=predicted, differences=curves[2].theory)
    transport, pattern = curves[3] if curves[3].theory is not None else None, None
    if domain:
        cut: Any = (..., *(size // 2 for size in domain.shape[2:]))
        pattern = values.reshape(len(t), -1, *domain.shape)[:, sites[0] // domain.mesh()[0].size][
            cut
        ]
    if problem.on_grid and solution.derived.symbolic.right_sides("velocity"):
        transport = Curve(t, in_plane(t, tracers(solution)))
    return Optimum(curves[0], curves[1], curvature, transport, pattern)


def _means(
    solution: Solution,
    features: Callable[[np.ndarray], np.ndarray],
    paths: int,
    copies: int,
    notes: list[str],
) -> np.ndarray | None:
    """The weighted mean of `features`, and then that without each group of paths in turn."""
    assert solution.sampler is not None
    sampler = solution.sampler
    actions, _, states, _ = sampler.antithetic_paths(paths, copies)
    weights = path_weights(actions, sampler.theta)
    if not (effective := np.median(1 / np.sum(weights**2, axis=0))) >= _FEWEST_EFFECTIVE:
        notes.append(
            f"APIC is not drawn with{'' if solution.physics else 'out'} the physics: only "
            f"{effective:.1f} of {len(weights)} paths are effective. Use more paths or less noise."
        )
        warnings.warn(notes[-1], SolveWarning, stacklevel=2)
        return None
    groups = np.arange(len(weights)) // 2 % _GROUPS  # A pair with opposite noise stays together.
    sums: Any = [0.0] * _GROUPS
    for group, weight, x in zip(groups, weights[..., None], states.swapaxes(0, 1), strict=True):
        sums[group] += weight * features(np.where(weight > 0, x, solution.path))
    total, rest = sum(sums), [weights[groups != k].sum(axis=0)[:, None] for k in range(_GROUPS)]
    return np.array([total, *((total - sums[k]) / rest[k] for k in range(_GROUPS))])
