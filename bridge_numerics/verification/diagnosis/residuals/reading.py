"""Read a trajectory's arrays as records, thinned to a size at which fits are cheap."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice, product
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.io.grids import resampled
from bridge_numerics.io.names import CONTROL, COSTATE
from bridge_numerics.io.shapes import rounding_of_each, state_shape
from bridge_numerics.problem.data import at_time
from bridge_numerics.verification.arrays import middles
from bridge_numerics.verification.diagnosis.residuals.places import Axis, Bodies, Mesh, along
from bridge_numerics.verification.diagnosis.residuals.record import Arrays, Record
from bridge_numerics.verification.subject.subject import Subject
from bridge_theory.calculus.operators import Convolve
from bridge_theory.hamilton import HamiltonEquations
from bridge_theory.models.symbols import TIME

# Times × points, or times × pairs of bodies. One term is then evaluated in a few milliseconds.
_MOST_VALUES = 170_000
_MOST_TIMES, _FEWEST_TIMES, _MOST_ALONG_AN_AXIS = 161, 21, 256
# A convolution is a dense matrix between this many points.
_MOST_CONVOLVED = 1024
# Points in a stencil. It is narrow where a bound hides the costate in places.
_WIDTH, _NARROW_WIDTH = 9, 5
_MOST_READINGS = 4
# Single precision is assumed of every array.
_PRECISION = 1e-7


def records(subject: Subject, symbolic: HamiltonEquations) -> Iterator[Record]:
    """One record for each way in which the costate and the control may be read."""
    reader = _Reader(subject, symbolic)
    costates, controls = (
        list(islice(each, _MOST_READINGS)) or [({}, {})]
        for each in (reader.costates(), reader.controls())
    )
    bare = reader.record(narrow=not costates[0][0] and any(x.bounded for x in reader.inputs))
    for (costate, first), (control, second) in product(costates, controls):
        rounding = bare.rounding | first | second
        yield replace(bare, costate=costate, control=control, rounding=rounding)


class _Reader:
    """Picks the `rows` of the times and the `picks` along each axis of a grid."""

    def __init__(self, subject: Subject, symbolic: HamiltonEquations) -> None:
        self.subject, self.symbolic, self.trajectory = subject, symbolic, subject.trajectory
        self.problem = problem = subject.trajectory.problem
        self.inputs = problem.model.inputs
        self.domain = problem.domain if problem.on_grid else None
        self.count, times = problem.count or 1, len(subject.t)
        most = _MOST_TIMES if self.domain else _MOST_VALUES // self.count**2
        self.rows = _spaced(times, int(np.clip(most, _FEWEST_TIMES, _MOST_TIMES)))
        self.points: list[np.ndarray] = []
        self.picks: list[np.ndarray] = []
        if self.domain:
            size = _MOST_VALUES // (len(self.rows) * len(symbolic.variables))
            if sp.Tuple(*symbolic.right_sides("costate")).has(Convolve):
                size = min(size, _MOST_CONVOLVED)
            own = self.trajectory.points or self.domain.axes()
            most = min(_MOST_ALONG_AN_AXIS, round(size ** (1 / len(own))))
            for x, length, wraps in zip(
                own, self.domain.lengths, self.domain.periodic, strict=True
            ):
                repeats = wraps and math.isclose(np.ptp(x), length)
                self.points.append(x[:-1] if repeats else x)
                self.picks.append(_spaced(len(self.points[-1]), most))

    def record(self, narrow: bool) -> Record:
        subject, problem, t = self.subject, self.problem, self.subject.t[self.rows]
        places: Mesh | Bodies = Bodies(self.count, self.symbolic.indices)
        spacings, volumes = [], np.ones(())
        if self.domain:
            whole = self._axes(self.points, _NARROW_WIDTH)
            thinned = [x[pick] for x, pick in zip(self.points, self.picks, strict=True)]
            axes = self._axes(thinned, _NARROW_WIDTH if narrow else _WIDTH)
            places = Mesh(axes, self.symbolic.system.space, self.domain)
            own = list(zip(whole, self.picks, strict=True))
            spacings = [places.spread(x.spacing[pick], k) for k, (x, pick) in enumerate(own)]
            volumes = reduce(np.multiply, spacings) * places.weight(thinned[0])
        column = (-1, *[1] * len(places.shape))
        data = {TIME: t.reshape(column)}
        for datum in problem.model.data:
            values = problem.data[datum.name]
            values = values.reshape(column) if values.ndim == 1 else self._from_centres(values)[0]
            data[datum] = at_time(values, problem.data_knots(datum.name), t / problem.horizon)
        slope, error = self._slope()
        state, rounding = self._taken(self.symbolic.variables, self._columns(subject.state))
        steps = np.gradient(subject.t)[self.rows]
        return Record(
            t, steps, places, spacings, volumes, data, slope, error, state, rounding=rounding
        )

    def costates(self) -> Iterator[tuple[Arrays, Arrays]]:
        for values in self._readings(COSTATE, state_shape(self.problem)):
            yield self._taken(self.symbolic.costates, self._columns(values))

    def controls(self) -> Iterator[tuple[Arrays, Arrays]]:
        """A run's `control` is the inputs if there are any, else the sources, else the flux."""
        if self.inputs:
            yield from self._inputs()
            return
        controls, laws = self.symbolic.system.form.controls, self.symbolic.system.laws.formulas
        sources = {
            index: each.variable
            for each in controls
            for index, costate in enumerate(self.symbolic.costates)
            if laws[each].has(costate) and not (self.domain and each.channel == "flux")
        }
        for values in self._readings(CONTROL, state_shape(self.problem)) if sources else ():
            columns = self._columns(values)
            yield self._taken(sources.values(), [columns[index] for index in sources])
        if self.domain:
            yield from self._fluxes([x for x in controls if x.channel == "flux"])

    def _inputs(self) -> Iterator[tuple[Arrays, Arrays]]:
        count, names = len(self.inputs), self.symbolic.inputs
        if all(each.uniform for each in self.inputs) or not (self.domain or self.problem.count):
            spare = (1,) * max(1, len(self.picks))
            for values in self._readings(CONTROL, (count,)):
                yield self._taken(names, values.T.reshape(count, -1, *spare))
            return
        shape = (count, *self.domain.shape) if self.domain else (self.count, count)
        for values in self._readings(CONTROL, shape[1:] if self.domain and count == 1 else shape):
            yield self._taken(names, self._columns(values))

    def _fluxes(self, fluxes: list[Any]) -> Iterator[tuple[Arrays, Arrays]]:
        """A staggered scheme holds the flux on each cell's upper or lower faces."""
        assert self.domain is not None
        names = [part for each in fluxes for part in each.variable.value.args]
        shape = (len(fluxes), *self.domain.shape, len(self.points))
        if len(fluxes) == 1:
            shape = shape[1:]
        axes = self._axes(self.points, _WIDTH)
        for values in self._readings(CONTROL, shape) if fluxes else ():
            columns = self._columns(np.moveaxis(values, -1, -len(axes) - 1))
            yield self._taken(names, columns)
            # A periodic grid that repeats its first point holds values at points, not in cells.
            in_cells = columns.shape[2:] == tuple(map(len, self.points))
            for shift in (-0.5, 0.5) if in_cells else ():
                moves = [x.stencil(x.points + shift * x.spacing, 0) for x in axes]
                centred = [
                    along(moves[n % len(axes)], x, 1 + n % len(axes)) for n, x in enumerate(columns)
                ]
                yield self._taken(names, centred)

    def _axes(self, points: list[np.ndarray], width: int) -> list[Axis]:
        assert self.domain is not None
        sides = zip(points, self.domain.bounds, self.domain.periodic, strict=True)
        return [Axis(*each, width) for each in sides]

    def _readings(self, role: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        for given in self.trajectory.optional:
            if given.role == role:
                yield from self.trajectory.readings(given, shape)

    def _columns(self, values: np.ndarray) -> np.ndarray:
        """The variables first, then the times and the places."""
        if self.domain:
            return values.reshape(len(values), -1, *values.shape[-len(self.picks) :]).swapaxes(0, 1)
        return np.moveaxis(values.reshape(len(values), self.count, -1), 2, 0)

    def _taken(self, names: Any, columns: Any) -> tuple[Arrays, Arrays]:
        """The columns at the chosen times and points, and their rounding."""
        found, rounding = {}, {}
        for name, column in zip(names, columns, strict=True):
            values = self._picked(column) if column[0].size > 1 else column
            if np.isfinite(values).all():
                error = np.maximum(rounding_of_each(values, 2), _PRECISION * np.abs(values))
                found[name], rounding[name] = self._at_times(values), self._at_times(error)
        return found, rounding

    def _at_times(self, values: np.ndarray) -> np.ndarray:
        """Values on the steps are averaged, and continued in a straight line to the two ends."""
        if len(values) < len(self.subject.t):
            before, after = 2 * values[:1] - values[1:2], 2 * values[-1:] - values[-2:-1]
            values = middles(np.concatenate([before, values, after]))
        return values[self.rows]

    def _picked(self, values: np.ndarray) -> np.ndarray:
        index: Any = (..., *np.ix_(*self.picks))
        return values[index]

    def _from_centres(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """An array of the problem's at the chosen points, and the error of that interpolation."""
        if not (self.domain and self.trajectory.points):
            return self._picked(values), 0.0
        thinned = [x[pick] for x, pick in zip(self.points, self.picks, strict=True)]
        return resampled(values, self.domain.axes(), thinned, self.domain)

    def _slope(self) -> tuple[Arrays, float]:
        space, last = self.subject.space, self.subject.path[-1:]
        if space.pinned.all():
            return {}, 0.0
        slope = np.asarray(space.terminal_slope(space.packed(last)[:, 0])).reshape(last.shape)
        columns = self._columns(np.where(space.fixed_end, np.nan, slope))
        error = 0.0
        if self.domain:
            free = np.isfinite(columns).all(axis=tuple(range(1, columns.ndim)), keepdims=True)
            columns, error = self._from_centres(np.where(free, columns, 0.0))
            columns = np.where(free, columns, np.nan)
        return dict(zip(self.symbolic.costates, columns, strict=True)), error


def _spaced(count: int, most: int) -> np.ndarray:
    """At `most` so many indices below `count`, evenly spaced but for the last."""
    stride = math.ceil((count - 1) / (most - 1))
    kept = np.arange(0, count, stride)
    return (
        kept if kept[-1] == count - 1 else np.append(kept[kept < count - 1 - stride / 2], count - 1)
    )
