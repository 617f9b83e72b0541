"""Sample a task's paths in chunks, on every device, and average them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bridge_numerics.apic.guide import Guide, guide_about
from bridge_numerics.apic.noise import draw_noise
from bridge_numerics.apic.paths import Ensemble, Sample, sample
from bridge_numerics.apic.weights import Estimate, average
from bridge_numerics.bridge.solver import Bridge
from bridge_numerics.compiling import compiled
from bridge_numerics.systems.base import Task
from bridge_numerics.systems.smoothed import Smoothed

_MOST_GUIDES = 4
# A minimum dearer than the best by this many θ carries under 1e-4 of the weight.
_RIVAL_GAP = 10.0
_NOTABLE_MISS = 0.01
_SMALLEST_FAST_CHUNK, _LARGEST_CHUNK = 4, 256
_CACHE_FLOATS, _CHUNK_FLOATS = 2**17, 2**24
_FEWEST_PILOTS, _PILOT_ROUND = 32, 2**31 - 1
_COPY_AXES = Ensemble(None, None, None, None, 0, 0, 0, 0)  # type: ignore[arg-type]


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
        first, state = self.task.first, self.task.initial
        near = [
            r for r in bridge.rivals if (r.costs - bridge.costs).min() < _RIVAL_GAP * self.theta
        ]
        bridges = [bridge, *near][:_MOST_GUIDES]
        guides = tuple(jax.device_put(guide_about(self.task, each)) for each in bridges)

        def mixture(unguided: np.ndarray) -> "Sampler":
            shares = np.column_stack([*[(1 - unguided) / len(guides)] * len(guides), unguided])
            return replace(self, guides=guides, shares=shares)

        pilot = replace(
            mixture(np.full(len(state), 0.5)),
            paths=min(self.paths, max(self.chunk, _FEWEST_PILOTS)),
        )
        missed = pilot.estimate(first, state, _PILOT_ROUND).missed
        return mixture(np.where(missed > _NOTABLE_MISS, np.clip(missed, 0.2, 0.9), 0.0))

    def unguided(self, bridge: Bridge) -> "Sampler":
        """The paper's sampler. It carries an unused guide, so that compiled code is shared."""
        guide = guide_about(self.task, bridge)
        blank = jax.tree.map(np.zeros_like, guide)
        return replace(self, guides=(blank,), shares=np.tile([0.0, 1.0], (len(guide.path), 1)))

    @property
    def is_guided(self) -> bool:
        """Whether any path follows a guide."""
        return bool(self.guides and self.shares[:, -1].min() < 1)

    @property
    def chunk(self) -> int:
        """How many paths are held in memory at once, over all devices."""
        task, devices = self.task, jax.device_count()
        working = 8 * task.initial.size
        if isinstance(task.system, Smoothed):
            cells = [len(axis) for axis in task.system.kernels.axes]
            working = 30 * (math.prod(cells) + sum(cells) * len(task.system.resting))
        elif task.goal.shape[1] > 1:
            working = 20 * task.goal.shape[1] ** 2
        fitting = _CHUNK_FLOATS // (5 * task.steps * task.initial.size + working)
        in_cache = max(_CACHE_FLOATS // working, _SMALLEST_FAST_CHUNK)
        each = 2 ** int(math.log2(max(min(fitting, in_cache, _LARGEST_CHUNK), 1)))
        return devices * min(each, 2 ** math.ceil(math.log2(math.ceil(self.paths / devices))))

    def estimate(self, first: int, state: np.ndarray, draw: int | None = None) -> Estimate:
        """The averages at node `first` and `state`, (copies, d). `draw` defaults to the node."""
        task = self.task
        shares = self.shares if self.guides else np.ones((len(state), 1))
        ensemble = Ensemble(
            task.system, task.times, self.theta, first, state, task.goal, self.guides, shares
        )
        stream, size = (self.seed, first if draw is None else draw), self.chunk
        chunks: list[Sample] = []
        for start in range(0, self.paths, size):
            noise = draw_noise(stream, range(start, start + size), state.shape, first, task.steps)
            jax.block_until_ready(chunks[-1:])  # Draw ahead by one chunk, and no more.
            chunks.append(_sample_chunk(ensemble, *noise))
        return average(chunks, self.paths, self.theta, jointly=not self.is_guided)

    def collapsed(self, estimate: Estimate) -> bool:
        """Whether too few paths carry the weight for the averages and their errors to hold."""
        return bool(not np.median(estimate.effective_samples) >= min(30, max(self.paths / 8, 1.5)))


_sample_chunk = compiled(jax.vmap(jax.vmap(sample, (_COPY_AXES, 0, 0)), (None, 0, 0)))
