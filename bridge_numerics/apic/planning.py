"""Choose a sampler's scheme, guides and weights, by pilot runs.

The measure throughout is the variance of the log-weights, log(paths/effective paths).
"""

import math
import warnings
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from bridge_numerics.apic.guide import Guide, guide_about, refined
from bridge_numerics.apic.locality import Sites, sites_of
from bridge_numerics.apic.modal_guide import descended, modal_guide
from bridge_numerics.apic.modes import Modes, modes_about, resolving
from bridge_numerics.apic.paths import Sample
from bridge_numerics.apic.sampler import Sampler
from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.apic.weights import EQUAL, WHOLE
from bridge_numerics.discretise.build import observe
from bridge_numerics.discretise.task import Task
from bridge_numerics.errors import SolveWarning
from bridge_numerics.optimise.local import Bridge, descended_bridge, is_dense, polish
from bridge_numerics.optimise.starts import lines

_MOST_GUIDES, _REFINEMENTS = 4, 2
# A minimum that costs more than the best by this many θ carries under 1e-4 of the weight.
_RIVAL_GAP = 10.0
_NOTABLE_MISS = 0.01
# Under the first variance a guide counts as exact. Under the second, half the paths are effective.
_EXACT_GUIDE, _HEALTHY = 0.003, 0.7
_EASINGS = (0.3, 0.15)
_FEWEST_PILOTS, _PILOT_ROUND, _SPARE_PATHS = 32, 2**31 - 1, 300
# A grid with this many states and controls, or fewer, can afford dense feedback.
_LARGEST_DENSE_GRID = 520
# From this many unknowns that all interact, a loose guide is tried, and kept under this variance.
_SMALLEST_LOOSE, _GOOD_LOOSE_GUIDE = 100, 0.1


def suits_loose_guide(task: Task) -> bool:
    """Whether the task's Hessians cost far more than its paths, so that a loose guide is tried."""
    size = task.initial.shape[1]
    plain = is_dense(task) and task.guess is None and not task.slack.any()
    return plain and task.system.footprint(size) > size >= _SMALLEST_LOOSE


def loose_bridge(task: Task) -> Bridge:
    """The cheapest path that L-BFGS reaches from a straight line, with no test of its curvature."""
    found = [descended_bridge(task, line)[0] for line in lines(task)]
    bridge = min(found, key=lambda bridge: np.nan_to_num(bridge.cost, nan=np.inf))
    return bridge if np.isfinite(bridge.costate).all() else polish(task, bridge.path)


def guided(sampler: Sampler, bridge: Bridge, loose: bool = False) -> Sampler:
    """`sampler`, guided about `bridge` and about any rival that is nearly as cheap.

    One Gaussian cannot cover several modes, and its weights would not show it. So a pilot run
    sends half of its paths unguided, and they stay in the mixture if they find such weight.

    A `loose` guide is kept only if its weights are nearly even. Otherwise the bridge is polished,
    and the planning starts again.
    """
    task, gap = sampler.task, _RIVAL_GAP * sampler.theta
    rivals = [rival for rival in bridge.rivals if (rival.costs - bridge.costs).min() < gap]
    about = (bridge.path, bridge.costate)
    scheme, guide, sites = plan(task, sampler.scheme, *about, bool(rivals), loose)
    if not (dense := isinstance(guide, Guide)):
        guide, about = descended(task, scheme, guide, sampler.theta)
    sampler, guides = replace(sampler, stepping=scheme, near=WHOLE, about=about), [(bridge, guide)]
    for rival in rivals[: dense * (_MOST_GUIDES - 1)]:
        if (found := guide_about(task, scheme, rival.path, rival.costate)) is not None:
            guides.append((rival, found))
    sampler = _mixture(sampler, [guide for _, guide in guides])
    variance = _variance(sampler)
    if loose:
        if dense and variance.max() <= _GOOD_LOOSE_GUIDE:
            return sampler
        return guided(sampler, polish(task, bridge.path))
    for _ in range(_REFINEMENTS * dense):
        if np.median(variance) > _measurable(sampler):
            guides = [(b, refined(task, scheme, b.costate, guide)) for b, guide in guides]
            sampler = _mixture(sampler, [guide for _, guide in guides])
            variance = _variance(sampler)
    if len(guides) == 1 and (sites is not None or task.space.stiff):
        sampler, variance = _localised(sampler, sites, variance)
    sampler = _mixture(sampler, sampler.guides, _easing(sampler, variance))
    if not dense or sampler.near is not WHOLE:
        return sampler
    scouting = _mixture(sampler, sampler.guides, unguided=0.5)
    missed = scouting.average(_pilot(scouting), _pilots(sampler)).missed
    unguided = np.where(missed > _NOTABLE_MISS, missed.clip(0.2, 0.9), 0)
    return _mixture(sampler, sampler.guides, unguided=unguided)


def unguided(sampler: Sampler) -> Sampler:
    """The paper's `sampler`, with a scheme that resolves a grid near its initial state."""
    task = sampler.task
    if not task.space.stiff:
        return sampler
    path = np.repeat(task.initial[:, None], task.steps + 1, axis=1)
    return replace(sampler, stepping=grid_scheme(task, sampler.scheme, path, 0 * path)[0])


def plan(
    task: Task,
    scheme: Scheme,
    path: np.ndarray,
    costate: np.ndarray,
    has_rivals: bool = False,
    loose: bool = False,
) -> tuple[Scheme, Any, Sites | None]:
    """A scheme that resolves this `path`, the guide about it, and any sites for local weights."""
    modes, dense = None, is_dense(task)
    if task.space.stiff:
        scheme, modes = grid_scheme(task, scheme, path, costate)
        small = task.initial.size + len(task.system.weights) <= _LARGEST_DENSE_GRID
        weakly_coupled = modes.local and modes.response.exact and not task.underactuated
        dense = small and not (modes.independent or weakly_coupled)
    sites = sites_of(task, scheme, path, modes is not None and modes.local and modes.independent)
    if sites is not None and sites.links.nnz == task.initial.size and not has_rivals:
        dense = False  # No variable acts on another, so scalar sweeps are exact.
    guide = guide_about(task, scheme, path, costate, loose) if dense else None
    if guide is not None:
        return scheme, guide, sites
    modes = modes or modes_about(task, scheme, path, costate)
    return scheme, modal_guide(task, scheme, modes, path, costate), sites


def grid_scheme(
    task: Task, scheme: Scheme, path: np.ndarray, costate: np.ndarray, controls: Any = None
) -> tuple[Scheme, Modes]:
    """`scheme`, made to follow `path` under the `controls` at its nodes, by default the best."""
    modes = modes_about(task, scheme, path, costate)
    controls = observe(task, path, costate)[0] if controls is None else controls
    scheme, excess = resolving(task, scheme, modes, path, (controls[:, 1:] + controls[:, :-1]) / 2)
    if not excess <= 1:
        warnings.warn(
            f"even {scheme.substeps} substeps in each step do not resolve the noisy field's "
            "fastest motion. Raise control.steps.",
            SolveWarning,
            stacklevel=2,
        )
    return scheme, modes


def _localised(sampler: Sampler, sites: Sites | None, variance: np.ndarray) -> tuple[Sampler, Any]:
    """The widest neighbourhoods whose weights are healthy, or else survive, or else no weights."""
    tried = [(sampler, variance)]
    options = list(sites.neighbourhoods()) if sites and variance.max() > _EXACT_GUIDE else []
    if options:
        chunks = _pilot(replace(sampler, near=options[0]))
        alone = options[0]._replace(table=np.arange(len(options[0].table))[:, None])
        pairs = reversed(list(pairwise([alone, *options])))
        local = [replace(sampler, near=near, narrower=inner) for inner, near in pairs]
        tried += [(each, _variance(each, chunks)) for each in local]
        if options[0].table.shape[1] == 1:  # Uncoupled sites lose nothing by local weights.
            tried.reverse()
    best = min(tried, key=lambda pair: max(pair[1].max(), _HEALTHY))
    # A pilot that has begun to collapse understates the variance, so many paths must be to spare.
    affordable = min(math.log(sampler.paths / _SPARE_PATHS), 1.6 * _measurable(sampler))
    if best[1].max() <= max(_measurable(sampler), math.log(2), affordable):
        return best
    return replace(sampler, near=EQUAL), variance


def _easing(sampler: Sampler, variance: np.ndarray) -> np.ndarray:
    """The share by which to weaken each copy's feedback, given the variance with none.

    Where the problem is not quadratic, Riccati feedback holds paths too close to the bridge.
    The few that stray then get large weights, and error bars come out too small. So the
    feedback is weakened as far as a pilot run shows to cost little. An exact guide is kept.
    """
    easing = np.zeros_like(variance)
    for share in _EASINGS * (sampler.near is not EQUAL):
        open_ = (easing == 0) & (variance > _EXACT_GUIDE) & (variance < _measurable(sampler))
        if open_.any():
            eased = _variance(_mixture(sampler, sampler.guides, share))
            easing[open_ & (eased <= variance + variance.clip(max=0.5))] = share
    return easing


def _mixture(sampler: Sampler, guides: Any, easing: Any = 0.0, unguided: Any = 0.0) -> Sampler:
    unguided = unguided + np.zeros(len(sampler.task.initial))
    eased = tuple(g._replace(gain=(np.asarray(g.gain).T * (1 - easing)).T) for g in guides)
    shares = np.column_stack([*[(1 - unguided) / len(guides)] * len(guides), unguided])
    return replace(sampler, guides=jax.device_put(eased), shares=shares)


def _pilots(sampler: Sampler) -> int:
    return min(sampler.paths, max(sampler.fitting, _FEWEST_PILOTS))


def _pilot(sampler: Sampler) -> list[Sample]:
    task = sampler.task
    return sampler.samples(task.first, task.initial, _PILOT_ROUND, _pilots(sampler))


def _variance(sampler: Sampler, chunks: list[Sample] | None = None) -> np.ndarray:
    """For each copy, at its median site, as if the log-weights were normal."""
    pilot = sampler.average(chunks or _pilot(sampler), _pilots(sampler))
    return np.log(_pilots(sampler) / np.median(pilot.effective_samples, axis=1))


def _measurable(sampler: Sampler) -> float:
    """Past this variance a pilot's weights begin to collapse, and it tells no more."""
    return math.log(_pilots(sampler)) / 3
