"""The measure of a domain: a box, a cylinder or a ball.

In a round geometry the first coordinate is the radius r, nothing depends on the angles, and the
element of volume is 2πr dr dz or 4πr² dr. Integrals are then over the whole body.
"""

from enum import StrEnum

import sympy as sp


class Geometry(StrEnum):
    """Each value is the word that a problem file uses."""

    CARTESIAN = "cartesian"
    CYLINDRICAL = "cylindrical"
    SPHERICAL = "spherical"

    @property
    def is_round(self) -> bool:
        """Whether the first coordinate is a radius."""
        return self is not Geometry.CARTESIAN

    @property
    def angles(self) -> int:
        """How many angles are integrated out, which is the power of r in the element of volume."""
        return {Geometry.CARTESIAN: 0, Geometry.CYLINDRICAL: 1, Geometry.SPHERICAL: 2}[self]

    @property
    def full_angle(self) -> sp.Expr:
        """The integral over those angles."""
        return (sp.S.One, 2 * sp.pi, 4 * sp.pi)[self.angles]

    @property
    def most_coordinates(self) -> int:
        """How many of space's three coordinates are left."""
        return 3 - self.angles

    def weight(self, radius: sp.Expr) -> sp.Expr:
        """The factor before dr dz in the element of volume."""
        return self.full_angle * radius**self.angles
