"""A file's auxiliary fields, beside those that its own states and inputs give.

Ours are solved for on cells as fine as the user's, and a second grid measures their error. Each
miss is a root mean square over the user's points, at the worst of the times that are compared.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bridge_numerics.io import Trajectory
from bridge_numerics.io.names import Optional
from bridge_numerics.io.shapes import declared_fields
from bridge_numerics.verification.arrays import spread_rows
from bridge_numerics.verification.evidence.control_comparison import tolerance
from bridge_numerics.verification.evidence.distance import OTHER_SCHEME
from bridge_numerics.verification.evidence.findings import Evidence, auxiliary_check, percent
from bridge_numerics.verification.evidence.replaying.applied import (
    INPUTS,
    applied_control,
    rounding_in,
)
from bridge_numerics.verification.evidence.replaying.site import Site, grid_site, moved
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import auxiliary_structure, driven_fields
from bridge_theory.models.symbols import name_of

# The times that are compared hold about so many values, and are at least so many.
_SAMPLED_VALUES, _FEWEST_ROWS = 2**16, 9
# A field may vanish by symmetry. So its size is at least its response to a smooth change of the
# state by this fraction.
_NUDGE = 0.05
# Another reading explains a miss if it leaves under this fraction of it.
_EXPLAINED = 0.3

_Fields = dict[str, np.ndarray]


@lru_cache(maxsize=1)
def auxiliary_evidence(trajectory: Trajectory, rtol: float) -> Evidence:
    """A check for each auxiliary field that the file holds."""
    evidence = Evidence()
    if trajectory.auxiliary:
        ours = _Solutions(grid_site(trajectory))
        for given in trajectory.auxiliary:
            evidence |= _compared(ours, given, rtol)
    return evidence


@dataclass(frozen=True, eq=False)
class _Solutions:
    """Our auxiliary fields at a sample of the times, and at the user's points."""

    site: Site

    @cached_property
    def rows(self) -> np.ndarray:
        path = self.site.path
        return spread_rows(len(path), max(_FEWEST_ROWS, _SAMPLED_VALUES // path[0].size))

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        """Each way to read the inputs at those times. One on the steps has a value on each side."""
        found, rows = [], self.rows
        for values in applied_control(self.site).arrays.get(INPUTS, []):
            if len(values) == len(self.site.path):
                found.append(values[rows])
            else:
                before, after = (values.take(k, axis=0, mode="clip") for k in (rows - 1, rows))
                found += [after, before, (before + after) / 2]
        return found

    @cached_property
    def plain(self) -> list[_Fields]:
        """The fields under each reading of the inputs."""
        return [self._solved(self.site, inputs=x) for x in self.inputs] or [self._solved(self.site)]

    @cached_property
    def grid_error(self) -> _Fields:
        """Their error in space, by Richardson's rule."""
        site, other = self.site, self.site.other
        assert site.domain is not None and other.domain is not None
        ratio = np.max(np.divide(site.domain.shape, other.domain.shape))
        return {k: x / ((ratio**2 - 1) or 1.0) for k, x in self._response(other).items()}

    @cached_property
    def nudged(self) -> _Fields:
        """Their response to a smooth change, in each component, of what varies in the state."""
        fields, domain = self._fields, self.site.domain
        assert domain is not None
        generator, places = np.random.default_rng(0), np.meshgrid(*self.site.points, indexing="ij")
        waves = [
            sum(
                np.cos(2 * np.pi * (x / side + generator.random()))
                for x, side in zip(places, domain.lengths, strict=True)
            )
            for _ in range(fields.shape[1])
        ]
        flat = fields.reshape(*fields.shape[:2], -1)
        spreads = np.maximum(flat.std(axis=2), _NUDGE * np.abs(flat.mean(axis=2))).max(axis=0)
        return self._response(self.site, _NUDGE * np.einsum("f,f...->f...", spreads, waves))

    @cached_property
    def rounded(self) -> _Fields:
        """Their response to the rounding of the states, and to the error of interpolating them."""
        path, fields = self.site.path[self.rows], self._fields
        errors = rounding_in(path.reshape(len(path), -1)).reshape(path.shape[1:])
        errors = (errors + self.site.trajectory.interpolation).reshape(fields.shape[1:])
        signs = np.random.default_rng(0).choice([-1, 1], fields.shape)
        return self._response(self.site, errors * signs)

    @property
    def _fields(self) -> np.ndarray:
        path = self.site.path[self.rows]
        return path.reshape(len(path), -1, *map(len, self.site.points))

    def _response(self, site: Site, change: np.ndarray | float = 0.0) -> _Fields:
        found = self._solved(site, change, next(iter(self.inputs), None))
        return {name: values - self.plain[0][name] for name, values in found.items()}

    def _solved(
        self, site: Site, change: np.ndarray | float = 0.0, inputs: np.ndarray | None = None
    ) -> _Fields:
        from bridge_numerics.discretise.grid.auxiliary.values import auxiliary_values  # Uses JAX.

        problem, domain, applied = site.dynamics.problem, site.domain, []
        assert domain is not None
        for index, each in enumerate(problem.model.inputs if inputs is not None else ()):
            assert inputs is not None
            own = inputs[:, index]
            applied.append(own.reshape(len(own), -1)[:, 0] if each.uniform else site.on_cells(own))
        states = site.on_cells(self._fields + change)
        found = auxiliary_values(problem, site.trajectory.t[self.rows], states, applied)
        return {name: moved(x, domain.axes(), site.points, domain) for name, x in found.items()}


def _compared(ours: _Solutions, given: Optional, rtol: float) -> Evidence:
    trajectory, name = ours.site.trajectory, given.name
    problem, model = trajectory.problem, trajectory.problem.model
    assert isinstance(model, FieldModel) and problem.domain is not None
    parts = next(each.parts for each in declared_fields(problem, True) if each.name == name)
    if not ours.inputs and set(parts) & set(map(name_of, driven_fields(model))):
        return Evidence(skipped={auxiliary_check(name): "it depends on inputs that were not given"})
    shape = (*[len(parts)] * (len(parts) > 1), *problem.domain.shape)
    if given.array.fault or not (readings := trajectory.readings(given, shape)):
        stored = list(given.array.values.shape)
        why = given.array.fault or f"it has shape {stored}. Save it as the state is saved."
        return Evidence(doubts=[f"{name} could not be compared: {why} Or use --ignore {name}."])
    floating = set(map(name_of, auxiliary_structure(model, problem.parameters).floating))
    scattered = float(np.sqrt(np.mean(trajectory.interpolation_of(given, shape) ** 2)))
    return _Field(ours, name, parts, floating, readings, scattered).evidence(rtol)


@dataclass(frozen=True, eq=False)
class _Field:
    """The `readings` of the file's field `name`. A constant is free in a part that is `floating`.

    `scattered` is the error of carrying it from scattered points.
    """

    ours: _Solutions
    name: str
    parts: tuple[str, ...]
    floating: set[str]
    readings: list[np.ndarray]
    scattered: float

    def evidence(self, rtol: float) -> Evidence:
        """It passes within rtol and the error of the grid, of which only so much is allowed."""
        evidence, ours, misses = Evidence(), self.ours, self._least_misses()
        grid, rounding = (self._sizes(self._own(x)).max() for x in (ours.grid_error, ours.rounded))
        stored = np.nan_to_num(self.readings[0])
        rounding += rounding_in(stored.reshape(len(stored), -1)).max() + self.scattered
        grid, rounding = OTHER_SCHEME * grid / self._unit, rounding / self._unit
        limit = min(rtol + grid + rounding, tolerance(rtol))
        if evidence.add(auxiliary_check(self.name), misses.max(), limit).passed:
            return evidence
        found = (
            f"The file's {self.name} is {percent(misses.max())} from the solution of its equation "
            f"for the file's own state, and furthest at t = {self._t[misses.argmax()]:.4g}"
        )
        if excuse := self._excuse(misses, limit, grid, rounding):
            evidence.doubts.append(f"{found}, but {excuse}, or use --ignore {self.name}.")
        elif self._least_misses(sign=-1).max() < _EXPLAINED * misses.max():
            evidence.faults.append(f"{found}. It has the wrong sign.")
        else:
            evidence.faults.append(f"{found}.")
        return evidence

    def _excuse(self, misses: np.ndarray, limit: float, grid: float, rounding: float) -> str:
        """What else than a wrong field may explain the `misses`, with the remedy."""
        worst, inner = misses.max(), misses[1:-1]
        if not np.isfinite(worst + grid + rounding):
            return "that equation could not be solved there. Check the state"
        if worst <= limit + grid + rounding:
            if grid > rounding:
                return "schemes differ that much on so coarse a grid. Refine your grid"
            return "rounding or interpolation may explain that. Save more digits or more points"
        if self._least_misses(any_order=True).max() <= limit:
            return "it fits with its axes in another order. Save them as the state's"
        if inner.size and inner.max() <= limit:
            return "it is right between the first time and the last. Solve for it there too"
        late = (self._least_misses(shift=shift)[1:-1] for shift in (1, -1))
        if inner.size and min(each.max() for each in late) < _EXPLAINED * inner.max():
            return "it fits the state of a neighbouring time. Save it with its own state"
        if len(self.parts) > 1 and worst <= limit + grid + self._half_a_cell:
            return "its components may lie on a staggered grid. Save them at the state's points"
        return ""

    @property
    def _t(self) -> np.ndarray:
        return self.ours.site.trajectory.t[self.ours.rows]

    @property
    def _half_a_cell(self) -> float:
        """How much the field changes over half a cell."""
        right = self._own(self.ours.plain[0])
        steps = sum(np.abs(np.gradient(right, axis=k)) for k in range(2, right.ndim))
        return float(np.sqrt(np.mean(np.sum(steps**2, axis=1))) / 2 / self._unit)

    @cached_property
    def _unit(self) -> float:
        """The spread about the mean over place and time, so that an offset does not count."""
        right = self._own(self.ours.plain[0])
        mean = right.mean(axis=(0, *range(2, right.ndim)), keepdims=True)
        sizes = [self._sizes(x).max() for x in (right - mean, self._own(self.ours.nudged))]
        least = _NUDGE**2 * self._sizes(right).max()
        return max(*sizes, least) or np.nanmax(np.abs(self.readings[0])) or 1.0

    def _least_misses(self, shift: int = 0, sign: int = 1, any_order: bool = False) -> np.ndarray:
        """The miss at each time under the best reading, with or without our grid's error.

        The file's rows are taken `shift` later, and times `sign`. Its axes are taken as they are
        stored if the state's are, unless they may be in `any_order`.
        """
        ours, found = self.ours, []
        rights = [self._own(each) for each in ours.plain]
        rights += [each - self._own(ours.grid_error) for each in rights]
        any_order = any_order or ours.site.trajectory.placement.turned
        for values in self.readings if any_order else self.readings[:1]:
            for lacking in {0, len(ours.site.path) - len(values)}:  # An end may have no row.
                rows = ours.rows + shift - lacking
                given = sign * values.take(rows, axis=0, mode="clip").reshape(rights[0].shape)
                given[(rows < 0) | (rows >= len(values))] = np.nan
                gaps = (np.where(np.isnan(given), 0, given - right) for right in rights)
                found.append(np.min([self._sizes(gap) for gap in gaps], axis=0))
        return np.asarray(min(found, key=np.max) / self._unit)

    def _own(self, fields: _Fields) -> np.ndarray:
        return np.stack([fields[part] for part in self.parts], axis=1)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """The root mean square of each row of `values`, (times, parts, *points)."""
        values = values.reshape(*values.shape[:2], -1)
        free = np.array([part in self.floating for part in self.parts])[:, None]
        values = values - free * values.mean(axis=2, keepdims=True)
        return np.sqrt(np.mean(values**2, axis=2).sum(axis=1))
