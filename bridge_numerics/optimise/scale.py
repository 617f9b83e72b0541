"""The size against which a change of cost is judged. It has the units of the cost, whatever those.

Variables are compared in the task's metric M, in which x²M/T is a cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bridge_numerics.discretise.task import Task


@dataclass(frozen=True)
class ScaleSettings:
    """What stands in for a cost near zero, and what round-off hides."""

    # A cost is at least this fraction of x²M/T. Times the tolerance, that is still far above the
    # gain that the round-off of x alone would promise.
    least_cost: float = 1e-10
    # Keeps the scale positive on a path that is zero throughout. No unit brings a cost near it.
    underflow: float = 1e-200
    # The relative round-off of a cost, which is a sum over up to a million terms.
    round_off: float = 1e-13
    # The same, of x in the product p·x. It is the greater where x has a large offset.
    round_off_of_state: float = 1e-15


SCALE = ScaleSettings()


class Scale(NamedTuple):
    """For each copy, the `size` of the cost, and the `noise` in its value.

    It is `nominal` if the cost is so near zero that only the floor gives it a size.
    """

    size: np.ndarray
    noise: np.ndarray
    nominal: np.ndarray


def scale_of(task: Task, paths: np.ndarray, magnitude: np.ndarray) -> Scale:
    """The scale about `paths`, the terms of whose cost have this `magnitude`."""
    travel = kinetic_cost(task, np.sqrt(np.einsum("cki,cki->ci", paths, paths) / paths.shape[1]))
    floor = SCALE.least_cost * travel + SCALE.underflow
    size = magnitude + floor
    noise = SCALE.round_off * size + SCALE.round_off_of_state * np.sqrt(size * travel)
    return Scale(size, noise, magnitude <= floor)


def kinetic_cost(task: Task, distances: np.ndarray) -> np.ndarray:
    """x²M/T: about what it costs to move each variable by `distances`, (..., d), with no drift."""
    return distances**2 @ task.metric / task.duration
