"""Importance sampling of F = −θ log E exp(−S/θ), in chunks of paths spread over every device."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bridge_numerics.apic.guide import Guide, blank_guide, guide_about, refined
from bridge_numerics.apic.noise import draw_noise
from bridge_numerics.apic.paths import Proposal, Sample, sample
from bridge_numerics.apic.weights import Estimate, average
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.local import Bridge, is_dense

_MOST_GUIDES, _REFINEMENTS = 4, 2
# A minimum that costs more than the best by this many θ carries under 1e-4 of the weight.
_RIVAL_GAP = 10.0
_NOTABLE_MISS = 0.01
# A guide counts as exact if its log-weights have less than this variance.
_EXACT_GUIDE, _EASINGS = 0.003, (0.3, 0.15)
_SMALLEST_FAST_CHUNK, _LARGEST_CHUNK = 4, 256
_CACHE_FLOATS, _CHUNK_FLOATS = 2**17, 2**24
_FEWEST_PILOTS, _PILOT_ROUND = 32, 2**31 - 1


@dataclass(frozen=True)
class Sampler:
    """Estimates the optimal control of `task` from `paths` paths. With no `guides` it is unguided.

    A path's noise depends on the seed, the node and the path's number alone, so the result does
    not depend on how the paths are divided among chunks, devices or hosts.
    """

    task: Task
    theta: float
    paths: int
    seed: int
    guides: tuple[Guide, ...] = ()
    shares: Any = None

    def guided(self, bridge: Bridge) -> "Sampler":
        """This sampler, guided about `bridge` and about any rival that is nearly as cheap.

        One Gaussian cannot cover several modes, and its weights would not show it. So a pilot run
        sends half of its paths unguided, and they stay in the mixture if they find such weight.
        """
        near = [
            r for r in bridge.rivals if (r.costs - bridge.costs).min() < _RIVAL_GAP * self.theta
        ]
        bridges, nothing = [bridge, *near][:_MOST_GUIDES], np.zeros(len(self.task.initial))
        guides = [guide_about(self.task, each) for each in bridges]
        variance = self._variance(guides, 0)
        for _ in range(_REFINEMENTS if is_dense(self.task) else 0):
            if np.median(variance) > self._measurable:
                guides = [refined(self.task, *pair) for pair in zip(bridges, guides, strict=True)]
                variance = self._variance(guides, 0)
        easing = self._easing(guides, variance)
        missed = self._mixture(guides, easing, nothing + 0.5)._pilot().missed
        return self._mixture(
            guides, easing, np.where(missed > _NOTABLE_MISS, missed.clip(0.2, 0.9), 0)
        )

    def _variance(self, guides: list[Guide], easing: float) -> np.ndarray:
        """The variance of each copy's log-weights in a pilot run, were they normal."""
        nothing = np.zeros(len(self.task.initial))
        pilot = self._mixture(guides, nothing + easing, nothing)._pilot()
        return np.log(self._pilots / pilot.effective_samples)

    @property
    def _measurable(self) -> float:
        """Past this variance a pilot's weights begin to collapse, and it tells no more."""
        return math.log(self._pilots) / 3

    def _easing(self, guides: list[Guide], variance: np.ndarray) -> np.ndarray:
        """The share by which to weaken each copy's feedback, given the variance with none.

        Where the problem is not quadratic, Riccati feedback holds paths too close to the bridge.
        The few that stray then get large weights, and error bars come out too small. So the
        feedback is weakened as far as a pilot run shows to cost little. An exact guide is kept.
        """
        easing = np.zeros_like(variance)
        for share in _EASINGS:
            open_ = (easing == 0) & (variance > _EXACT_GUIDE) & (variance < self._measurable)
            if open_.any():
                easing[
                    open_ & (self._variance(guides, share) <= variance + variance.clip(max=0.5))
                ] = share
        return easing

    def _mixture(self, guides: list[Guide], easing: np.ndarray, unguided: np.ndarray) -> "Sampler":
        eased = tuple(g._replace(gain=(g.gain.T * (1 - easing)).T) for g in guides)
        shares = np.column_stack([*[(1 - unguided) / len(guides)] * len(guides), unguided])
        return replace(self, guides=jax.device_put(eased), shares=shares)

    @property
    def _pilots(self) -> int:
        return min(self.paths, max(self._fitting, _FEWEST_PILOTS))

    def _pilot(self) -> Estimate:
        task = self.task
        return self._average(task.first, task.initial, _PILOT_ROUND, self._pilots)

    def following(self, guide: Guide, share: float = 1.0) -> "Sampler":
        """The sampler of which this `share` of the paths follow `guide`, and the rest no guide."""
        shares = np.tile([share, 1 - share], (len(self.task.initial), 1))
        return replace(self, guides=(jax.device_put(guide),), shares=shares)

    def unguided(self) -> "Sampler":
        """The paper's sampler. It carries an unused guide, so that compiled code is shared."""
        return self.following(blank_guide(self.task), 0.0)

    @property
    def is_guided(self) -> bool:
        """Whether any path follows a guide."""
        return bool(self.guides and self.shares[:, -1].min() < 1)

    @property
    def chunk(self) -> int:
        """How many paths are held in memory at once, over all devices."""
        devices = jax.device_count()
        return devices * min(
            self._fitting, 2 ** math.ceil(math.log2(math.ceil(self.paths / devices)))
        )

    @property
    def _fitting(self) -> int:
        """The most paths that one device should hold."""
        task = self.task
        working = 8 * task.initial.size
        if isinstance(task.system, Smoothed):
            cells = [len(axis) for axis in task.system.kernels.axes]
            working = 30 * (math.prod(cells) + sum(cells) * len(task.system.resting))
        elif task.goal.shape[1] > 1:
            working = 50 * task.goal.shape[1] ** 2
        fitting = _CHUNK_FLOATS // (5 * task.steps * task.initial.size + working)
        in_cache = max(_CACHE_FLOATS // working, _SMALLEST_FAST_CHUNK)
        return 2 ** int(math.log2(max(min(fitting, in_cache, _LARGEST_CHUNK), 1)))

    def estimate(self, first: int, state: np.ndarray) -> Estimate:
        """The averages at node `first` and `state`, (copies, d)."""
        return self._average(first, state, first, self.paths)

    def _average(self, first: int, state: np.ndarray, draw: int, count: int) -> Estimate:
        proposal = self._proposal(first, state)
        chunks: list[Sample] = []
        for noise in self._noise(first, draw, count):
            jax.block_until_ready(chunks[-1:])  # Draw ahead by one chunk, and no more.
            chunks.append(_sample_chunk(proposal, *noise)[0])
        return average(chunks, count, self.theta, jointly=not self.is_guided)

    def antithetic_paths(self, count: int, copies: int) -> tuple[np.ndarray, ...]:
        """Whole paths of the first `copies`, in neighbouring pairs with opposite noise.

        Gives their actions, (paths, copies), and then their normals, states and adjoints, each
        with the steps or nodes first.
        """
        task, found = self.task, []
        proposal = self._proposal(task.first, task.initial)
        for uniforms, normals in self._noise(task.first, task.first, count // 2):
            pair = []
            for noise in (normals, -normals):
                samples, trails = jax.device_get(_sample_chunk(proposal, uniforms, noise))
                starts = (np.broadcast_to(task.initial, samples.costate.shape), samples.costate)
                noise, *trails = (np.asarray(a)[:, :copies, task.first :] for a in (noise, *trails))
                nodes = [
                    np.insert(a, 0, b[:, :copies], 2) for a, b in zip(trails, starts, strict=True)
                ]
                pair.append([samples.action[:, :copies], noise, *nodes])
            found.append([np.stack(both, axis=1) for both in zip(*pair, strict=True)])
        actions, *rest = (
            np.concatenate(list(np.concatenate(parts))) for parts in zip(*found, strict=True)
        )
        return actions, *(np.moveaxis(values, 2, 0) for values in rest)

    def _proposal(self, first: int, state: np.ndarray) -> Proposal:
        task, shares = self.task, self.shares if self.guides else np.ones((len(state), 1))
        return Proposal(
            task.system, task.times, self.theta, first, state, task.goal, self.guides, shares
        )

    def _noise(self, first: int, draw: int, count: int) -> Iterator[tuple[Any, Any]]:
        task, size = self.task, self.chunk
        shape = (len(task.initial), len(task.system.weights))
        for start in range(0, count, size):
            yield draw_noise(
                (self.seed, draw), range(start, start + size), shape, first, task.steps
            )

    def collapsed(self, estimate: Estimate) -> bool:
        """Whether too few paths carry the weight for the averages and their errors to hold."""
        return bool(not np.median(estimate.effective_samples) >= min(30, max(self.paths / 8, 1.5)))


_sample_chunk = compiled(sample)
