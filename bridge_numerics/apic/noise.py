"""Pre-sampled noise for a chunk of paths, spread over every device.

Each path has its own counter-based stream, and each host draws only the paths that it holds.
"""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_GOLDEN = (5**0.5 - 1) / 2


def draw_noise(
    stream: tuple[int, int], numbers: range, shape: tuple[int, ...], first: int, steps: int
) -> tuple[Any, Any]:
    """Uniforms (paths, copies), and normals (paths, copies, steps, m) from step `first` on."""
    devices = jax.devices()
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
