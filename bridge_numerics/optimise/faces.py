"""Trust-region steps within a box, on the face that the unknowns at their limits leave free.

A step that leaves the box is projected. If the Hessian is nearly singular, the other unknowns have
then lost what balanced them. So, as in Lin and Moré's TRON, the projected ones are held, and the
rest are solved for again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridge_numerics.optimise.lanczos import Lanczos
from bridge_numerics.optimise.step_solver import Step

Map = Callable[[np.ndarray], np.ndarray]

# The smaller faces of one step. Each takes a Lanczos process, and cuts far fewer unknowns.
_MOST_FACES = 3


class Face(NamedTuple):
    """The Hessian in coordinates v of about unit curvature. `free` is 0 for a held unknown."""

    hessian: Map
    smoothed: Map
    free: np.ndarray

    def change(self, vector: np.ndarray) -> np.ndarray:
        """The change of the unknowns for a v."""
        return self.free * self.smoothed((self.free > 0) * vector)

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        return (self.free > 0) * self.smoothed(self.free * gradient)

    def product(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian in v, times a v."""
        return self.slope(self.hessian(self.change(vector)))


class BoxModel:
    """g·s + s·Hs/2, for changes s within `limits`. A retry uses the same `space`."""

    def __init__(
        self,
        hessian: Map,
        smoothed: Map,
        gradient: np.ndarray,
        free: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.face, self.gradient, self.limits = Face(hessian, smoothed, free), gradient, limits
        self.space = Lanczos(self.face.product, self.face.slope(gradient))

    def step(self, radius: float, accuracy: float, most: float, again: bool) -> Step:
        """A step among the `most` vectors, for one copy. A `cut` one may be solved for `again`."""
        vector, gain, whole = self.space.step(radius, accuracy, most)
        change = self.face.change(vector)
        inside = change.clip(*self.limits)
        step = Step(change, np.linalg.norm(vector), gain, whole, cut=(inside != change).any())
        if not (again and step.cut):
            return step
        face, best, most_gain = self.face, inside, 0.0
        for remaining in reversed(range(_MOST_FACES + 1)):
            slope = self.gradient + face.hessian(inside)
            if (gain := -inside @ (self.gradient + slope) / 2) > most_gain:
                best, most_gain = inside, gain
            face = face._replace(free=face.free * (inside == change))
            if not remaining or (inside == change).all() or not face.slope(slope).any():
                break
            vector = Lanczos(face.product, face.slope(slope)).step(radius / 2, accuracy, most)[0]
            change = inside + face.change(vector)
            inside = change.clip(*self.limits)
        # The search may end only if the unprojected step, too, would gain little.
        return step._replace(change=best) if most_gain > 0 else step
