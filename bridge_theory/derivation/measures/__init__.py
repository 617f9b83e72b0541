"""How densities are totalled and varied: at a point, over bodies, and over a domain."""

from bridge_theory.derivation.measures.bodies import Bodies
from bridge_theory.derivation.measures.domain import Domain
from bridge_theory.derivation.measures.measure import Boundary, Measure, Split, Steering
from bridge_theory.derivation.measures.point import Point

__all__ = ["Bodies", "Boundary", "Domain", "Measure", "Point", "Split", "Steering"]
