"""Times, states and costates at which to compare two costate equations.

The `near` draws lie about the problem's own paths. The `far` ones expose what those hide: they
switch off or magnify the costate of each variable, flatten fields, and go well beyond the paths.
"""

import math
from typing import NamedTuple

import numpy as np

from bridge_numerics.problem import Problem
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.problem.variants import on_another_grid
from bridge_numerics.testing.paths import at_times, drawn_times, paths_of

# The distance from the paths, as a multiple of each variable's span.
_NEAR, _FAR = (0.03, 0.3), (0.3, 0.3, 1.0, 3.0, 10.0, 100.0)
# Multiples of the costate's size.
_MAGNIFIED = (0.0, 1e-3, 1e-3, 0.1, 1.0, 10.0, 1e3)
# The paths of a field give only its ranges, for which so many cells are enough.
_CELLS_OF_A_PATH = 1024
# Multiples of a field's height.
_FLATTENED = (0.0, 0.1, 0.3, 1.0)
_WAVES = 3


class Draws(NamedTuple):
    """Times, with a flat state and costate for each."""

    t: np.ndarray
    x: np.ndarray
    p: np.ndarray


class PointDrawer:
    """For a landscape or bodies."""

    def __init__(self, problem: Problem, generator: np.random.Generator) -> None:
        self.problem, self.generator, self.paths = problem, generator, paths_of(problem)
        self.width = problem.start.values.shape[-1]

    def draw(self, count: int, far: bool) -> Draws:
        """One in four lies about the uncontrolled path, and the rest about the optimum."""
        paths, generator = self.paths, self.generator
        t = drawn_times(self.problem, count, generator)
        passive, x, p = (at_times(path, t / self.problem.horizon) for path in paths[:3])
        x = np.where(generator.random((count, 1)) < 1 / 4, passive, x)
        distance = generator.choice(_FAR if far else _NEAR, (count, 1))
        x = x + distance * paths.span * generator.uniform(-1, 1, x.shape)
        p = p + paths.costate_size * generator.uniform(-1, 1, p.shape)
        if far:
            p *= np.tile(_magnified(generator, count, self.width), x.shape[1] // self.width)
        return Draws(t, x, p)

    def around(self, best: Draws, count: int) -> Draws:
        """Changes of each of `best`, at all distances, for a search that climbs."""
        t, x, p = (np.repeat(values, count, axis=0) for values in best)
        distance = 10 ** self.generator.uniform(-2, 1.5, (len(t), 1))
        moved = self.generator.random(x.shape) < 1 / 2
        x = x + moved * distance * self.paths.span * self.generator.standard_normal(x.shape)
        return Draws(t, x, p)


class FieldDrawer:
    """Fields are a few long waves, at the centres of the grid `fine`.

    They are odd about a wall of given value, and even about any other.
    """

    def __init__(self, problem: Problem, fine: Problem, generator: np.random.Generator) -> None:
        assert problem.domain is not None
        self.problem, self.generator, cells = fine, generator, problem.domain.shape
        ratio = (_CELLS_OF_A_PATH / math.prod(cells)) ** (1 / len(cells))
        if ratio < 1:
            shape = tuple(max(min(n, 4), int(ratio * n)) for n in cells)
            problem = on_another_grid(problem, shape, lambda values: regridded(values, shape))
        paths, fields = paths_of(problem), len(problem.start.values)
        ends = [] if problem.end is None else [problem.end.values.ravel()]
        values = np.vstack([paths.passive, paths.state, *ends]).reshape(
            -1, fields, len(paths.span) // fields
        )
        self.low, self.high = values.min(axis=(0, 2)), values.max(axis=(0, 2))
        self.span, self.costate_size = (x.reshape(fields, -1)[:, 0] for x in paths[3:])
        flat = self.high - self.low < self.span / 2
        self.low, self.high = self.low - flat * self.span / 4, self.high + flat * self.span / 4

    def draw(self, count: int, far: bool) -> Draws:
        """A near field stays within the range of its values on the paths."""
        generator, fields = self.generator, len(self.low)
        centre, half = (self.high + self.low) / 2, (self.high - self.low) / 2
        level = generator.uniform(-1, 1, (count, fields))
        height, size = 1 - np.abs(level), np.broadcast_to(self.costate_size, level.shape)
        if far:
            half = half * np.maximum(generator.choice(_FAR, (count, 1)), 1)
            height *= generator.choice(_FLATTENED, level.shape)
            size = size * _magnified(generator, count, fields)
        x = (centre + half * level)[..., None] + (half * height)[..., None] * self._waves(count, 1)
        p = size[..., None] * self._waves(count, 0)
        t = drawn_times(self.problem, count, generator)
        return Draws(t, x.reshape(count, -1), p.reshape(count, -1))

    def _waves(self, count: int, least: int) -> np.ndarray:
        """(count, fields, cells), at most 1 in size. Each holds the waves up to `least`."""
        domain, generator = self.problem.domain, self.generator
        assert domain is not None
        walls = getattr(self.problem.model, "walls", ())
        fixed = {(x.field, x.axis, x.side) for x in walls if x.kind == "value"}
        found, k = [], np.arange(_WAVES)[:, None]
        for field in range(len(self.low)):
            product = np.ones((count, 1))
            for axis, (cells, periodic) in enumerate(
                zip(domain.shape, domain.periodic, strict=True)
            ):
                angle = np.pi * (np.arange(cells) + 0.5) / cells
                low, high = ((field, axis, side) in fixed for side in (0, 1))
                if periodic:
                    waves = np.cos(2 * k * angle + generator.uniform(0, np.pi, (count, _WAVES, 1)))
                else:
                    waves = np.cos((k + (low + high) / 2) * angle - low * np.pi / 2)
                last = generator.choice([least, 1, 1, 1, _WAVES - 1], (count, 1, 1))
                sizes = generator.uniform(-1, 1, (count, _WAVES, 1)) * (k <= last)
                along = (sizes * waves).sum(axis=1)
                product = (product[:, :, None] * along[:, None]).reshape(count, -1)
            found.append(product / np.abs(product).max(axis=1, keepdims=True))
        return np.stack(found, axis=1)


def _magnified(generator: np.random.Generator, count: int, variables: int) -> np.ndarray:
    """Factors on each variable's costate. Half of the draws keep only one variable's."""
    alone = generator.integers(variables, size=(count, 1)) == np.arange(variables)
    kept = alone | (generator.random((count, 1)) < 1 / 2)
    return kept * generator.choice(_MAGNIFIED, (count, 1))
