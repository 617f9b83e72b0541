"""Importance sampling of F = −θ log E exp(−S/θ), in chunks of paths spread over every device."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from bridge_numerics.apic.guide import blank_guide
from bridge_numerics.apic.locality import local_actions
from bridge_numerics.apic.noise import draw_noise
from bridge_numerics.apic.paths import Proposal, Sample, sample
from bridge_numerics.apic.scheme import Scheme
from bridge_numerics.apic.weights import WHOLE, Estimate, Neighbourhoods, average
from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.smoothed import Smoothed
from bridge_numerics.discretise.task import Task
from bridge_numerics.optimise.local import is_dense

_SMALLEST_FAST_CHUNK, _LARGEST_CHUNK = 4, 256
_CACHE_FLOATS, _CHUNK_FLOATS = 2**17, 2**24


@dataclass(frozen=True)
class Sampler:
    """Estimates the optimal control of `task` from `paths` paths. With no `guides` it is unguided.

    A path's noise depends on the seed, the node and the path's number alone, so the result does
    not depend on how the paths are divided among chunks, devices or hosts. `stepping` defaults to
    Heun's method. `near` says how paths are weighted. Local weights expand S `about` a path and its
    costate, and are checked against the `narrower` neighbourhoods of half their radius.
    """

    task: Task
    theta: float
    paths: int
    seed: int
    guides: tuple[Any, ...] = ()
    shares: Any = None
    stepping: Scheme | None = None
    near: Neighbourhoods = WHOLE
    narrower: Neighbourhoods | None = None
    about: Any = None
    devices: tuple[Any, ...] = field(default_factory=lambda: tuple(jax.local_devices()))

    @property
    def scheme(self) -> Scheme:
        """The steps of the task's system."""
        system = self.task.system
        return Scheme(system) if self.stepping is None else replace(self.stepping, system=system)

    def following(self, guide: Any, share: float = 1.0) -> "Sampler":
        """The sampler of which this `share` of the paths follow `guide`, and the rest no guide."""
        shares = np.tile([share, 1 - share], (len(self.task.initial), 1))
        return replace(self, guides=(jax.device_put(guide),), shares=shares)

    def unguided(self) -> "Sampler":
        """The paper's sampler. A small one carries an unused guide, to share compiled code."""
        if not is_dense(self.task):
            return replace(self, guides=())
        return self.following(blank_guide(self.task), 0.0)

    @property
    def is_guided(self) -> bool:
        """Whether any path follows a guide."""
        return bool(self.guides and self.shares[:, -1].min() < 1)

    @property
    def chunk(self) -> int:
        """How many paths are held in memory at once, over all devices."""
        devices = len(self.devices)
        return devices * min(
            self.fitting, 2 ** math.ceil(math.log2(math.ceil(self.paths / devices)))
        )

    @property
    def fitting(self) -> int:
        """The most paths that one device should hold."""
        task = self.task
        size = max(task.initial.size, len(task.initial) * len(task.system.weights))
        working = 8 * size
        if isinstance(task.system, Smoothed):
            cells = [len(axis) for axis in task.system.kernels.axes]
            working = 30 * (math.prod(cells) + sum(cells) * len(task.system.resting))
        elif not task.space.stiff and task.goal.shape[1] > 1:
            working = 50 * task.goal.shape[1] ** 2
        fitting = _CHUNK_FLOATS // (5 * task.steps * size + working)
        in_cache = max(_CACHE_FLOATS // working, _SMALLEST_FAST_CHUNK)
        return 2 ** int(math.log2(max(min(fitting, in_cache, _LARGEST_CHUNK), 1)))

    def estimate(self, first: int, state: np.ndarray) -> Estimate:
        """The averages at node `first` and `state`, (copies, d)."""
        return self.average(self.samples(first, state, first, self.paths), self.paths)

    def average(self, chunks: list[Sample], count: int) -> Estimate:
        """The weighted averages over the first `count` samples."""
        return average(chunks, count, self.theta, self.near, jointly=not self.is_guided)

    def samples(self, first: int, state: np.ndarray, draw: int, count: int) -> list[Sample]:
        """At least `count` paths of the stream `draw`, in chunks."""
        proposal = self._proposal(first, state)
        chunks: list[Sample] = []
        for uniforms, normals in self._noise(first, draw, count):
            jax.block_until_ready(chunks[-1:])  # Draw ahead by one chunk, and no more.
            chunk, trail = _sample_chunk(proposal, uniforms, normals)
            if len(self.near.table) > 1:
                near = self.near._replace(table=self.near.table[:, 0])
                chunk = chunk._replace(
                    parts=local_actions(proposal, self.about, near, trail, normals)
                )
            chunks.append(chunk)
        return chunks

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
                samples, trail = jax.device_get(_sample_chunk(proposal, uniforms, noise))
                trails = [trail.states, trail.adjoints]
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
            self.scheme, task.times, self.theta, first, state, task.goal, self.guides, shares
        )

    def _noise(self, first: int, draw: int, count: int) -> Iterator[tuple[Any, Any]]:
        task, size = self.task, self.chunk
        shape = (len(task.initial), len(task.system.weights))
        for start in range(0, count, size):
            yield draw_noise(
                self.devices,
                (self.seed, draw),
                range(start, start + size),
                shape,
                first,
                task.steps,
            )

    def collapsed(self, estimate: Estimate) -> bool:
        """Whether too few paths carry the weight for the averages and their errors to hold."""
        return bool(not np.median(estimate.effective_samples) >= min(30, max(self.paths / 8, 1.5)))


_sample_chunk = compiled(sample)
