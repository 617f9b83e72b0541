"""Whether an estimate of the optimum is good enough to decide on, or must be improved."""

from bridge_numerics.verification.evidence.control_comparison import (
    compare_all,
    is_settled,
    tolerance,
)
from bridge_numerics.verification.evidence.distance import OTHER_SCHEME, Distance
from bridge_numerics.verification.evidence.excess import is_excess_settled
from bridge_numerics.verification.reference.reference import Nearest
from bridge_numerics.verification.reference.residuals.estimate import Undecided

# No estimate need be closer than this fraction of rtol.
_FINEST = 1e-3
# The residuals give the grid's error only roughly, so it is allowed to be this many times larger.
_ROUGH_GRID_ERROR = 1.5


def settles(nearest: Nearest, rtol: float, precise: bool) -> bool:
    """False if it needs shorter steps. Raises `Undecided` if the grid is what stands in the way."""
    reference = nearest.reference
    assert reference is not None
    if not reference.suffices(rtol, 1.0, _FINEST, precise):
        return False
    far = reference.distance > rtol + reference.error
    if not (far or is_settled(reference, rtol)):
        return False
    if not (far or reference.subject.is_field or is_excess_settled(reference, rtol)):
        return False
    if reference.space.problem.on_grid and not _is_clear_of_the_grid(nearest, rtol, far):
        raise Undecided("the error of the problem's grid may account for the departure")
    return True


def _is_clear_of_the_grid(nearest: Nearest, rtol: float, far: bool) -> bool:
    """A path that is not near the grid's own optimum may be near the continuum's."""
    reference = nearest.reference
    assert reference is not None
    distance = Distance(reference, nearest.other_grid, rtol)
    if far:
        unknown = distance.uncertainty + _ROUGH_GRID_ERROR * OTHER_SCHEME * distance.of_the_grid
        return nearest.other_grid is not None and distance.value > rtol + unknown
    if not distance.is_near:
        # Nothing that we do can undo the interpolation of scattered points.
        return reference.gauge.of_each(reference.subject.trajectory.interpolation) > rtol
    return nearest.other_grid is not None or all(
        found is None or found.defect() <= tolerance(rtol) for _, found in compare_all(reference)
    )
