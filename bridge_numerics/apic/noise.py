"""Pre-sampled noise for a chunk of paths, spread over every device.

Each path has its own counter-based stream, and each host draws only the paths that it holds.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bridge_numerics.discretise.task import Task
from bridge_numerics.problem import Problem
from bridge_numerics.problem.fingerprint import fingerprint

_GOLDEN = (5**0.5 - 1) / 2


def devices_for(problem: Problem, task: Task, seed: int) -> tuple[Any, ...]:
    """The devices that share the paths. Hosts may pool theirs only for the same task."""
    if problem.sampling.devices == "local" or jax.process_count() == 1:
        return tuple(jax.local_devices())
    digest = hashlib.sha256(repr((fingerprint(problem), seed)).encode())
    for values in jax.tree.leaves((task.system, task.initial, task.goal, task.times)):
        digest.update(np.asarray(values).tobytes())
    digests = process_allgather(np.frombuffer(digest.digest(), np.uint8))
    if differing := np.flatnonzero((digests != digests[0]).any(axis=1)).tolist():
        raise problem.error(
            "apic.devices",
            f"the processes pool their paths, but process {differing[0]} has another problem, "
            "state or seed than process 0. Make the same call on each, or for a sweep set "
            'devices = "local" on each.',
        )
    return tuple(jax.devices())


def draw_noise(
    devices: tuple[Any, ...],
    stream: tuple[int, int],
    numbers: range,
    shape: tuple[int, ...],
    first: int,
    steps: int,
) -> tuple[Any, Any]:
    """Uniforms (paths, copies), and normals (paths, copies, steps, m) from step `first` on."""
    if len(devices) == 1:
        return _draw(stream, numbers, shape, first, steps)
    sharding = NamedSharding(Mesh(np.array(devices), ("paths",)), PartitionSpec("paths"))
    owned: Any = sharding.addressable_devices_indices_map((len(numbers),))
    shards = [
        jax.device_put(_draw(stream, numbers[rows], shape, first, steps), device)
        for device, (rows,) in owned.items()
    ]
    uniforms, normals = (
        jax.make_array_from_single_device_arrays(
            (len(numbers), *parts[0].shape[1:]), sharding, list(parts)
        )
        for parts in zip(*shards, strict=True)
    )
    return uniforms, normals


def _draw(
    stream: tuple[int, int], numbers: range, shape: tuple[int, ...], first: int, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    copies, size = shape
    bits = np.random.Philox(key=np.array(stream, np.uint64))
    generator, state = np.random.Generator(bits), bits.state
    # A shifted golden-ratio sequence gives each law of a mixture its due share of even a few paths.
    uniforms = (generator.random(copies) + _GOLDEN * np.array(numbers)[:, None]) % 1
    normals = np.zeros((len(numbers), copies, steps, size))
    for row, number in enumerate(numbers):
        state["state"]["counter"][3] = number + 1
        bits.state = state
        normals[row, :, first:] = generator.standard_normal((copies, steps - first, size))
    return uniforms, normals
