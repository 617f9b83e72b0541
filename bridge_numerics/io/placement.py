"""Which axis of a stored state is which, and where its values lie.

Whatever the file does not state is worked out from the end states, which the problem fixes.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from bridge_numerics.io import grids
from bridge_numerics.io.shapes import Stored, axis_names, readings, state_shape
from bridge_numerics.problem import Problem
from bridge_theory.errors import InputError

# A reading fits an end state within this share of its range, and ties within this factor.
_FITS, _TIE = 0.02, 3.0
_TURNED = "with its axes in another order"
_UNUSED = "at the cell centres, where its end states match, and not at its own coordinates"


class Placement(NamedTuple):
    """One reading of a state: time first, and each axis of a field ascending.

    A field lies at `points`, which are empty for the problem's own cell centres. `orders` takes
    each stored axis to that order. `said` describes what was assumed.
    """

    state: np.ndarray
    points: grids.Points = ()
    orders: tuple[np.ndarray, ...] = ()
    said: str = ""

    @property
    def turned(self) -> bool:
        """Whether a field's axes were read in another order than they are stored in."""
        return _TURNED in self.said


class Placed(NamedTuple):
    """The `best` reading, any `rivals` that the end states allow too, and any `doubt` about all."""

    best: Placement
    rivals: tuple[Placement, ...]
    doubt: str
    starts_right: bool


def place(
    problem: Problem,
    array: Stored,
    t: np.ndarray,
    shape: tuple[int, ...],
    given: Mapping[str, np.ndarray],
    grid: str | None,
) -> Placed | None:
    """Read `array` as rows of `shape`, or for a field as rows on any grid. None if nothing fits."""
    gridded = bool(axis_names(problem)) and shape == state_shape(problem)
    if gridded:
        found = list(_on_grids(problem, array, len(t), given, grid))
    else:
        labels = ("t", *[""] * (len(shape) - 1), "component")
        every = enumerate(readings(array, (len(t), *shape), labels))
        found = [Placement(x, said="transposed" * bool(n)) for n, x in every]
    if not found:
        return None
    ends, first = _Ends(problem, t, shape), found[0]
    for row in ends.known:
        misses = [ends.miss(each, row, row) for each in found]
        found = [
            x for x, miss in zip(found, misses, strict=True) if miss <= _TIE * min(misses) + 1e-4
        ]
    fits = [ends.miss(found[0], row, row) <= _FITS for row in ends.known]
    backwards = len(fits) == 2 and all(
        ends.miss(first, *rows) <= _FITS for rows in permutations(ends.known)
    )
    if backwards or (fits and not fits[0]):  # Then the ends say nothing about the reading.
        found = [first]
    best, doubt = found[0], ""
    unstated = gridded and grid is None and len(given) < len(axis_names(problem))
    if unstated and not backwards and ends.may_lie_elsewhere(best):
        doubt = (
            "the file has no coordinates, and its end states fit no usual grid. "
            "Save the coordinates with it, or name the convention with --grid."
        )
    # A mirror image is never a rival, or it would excuse a wrong sign in the drift.
    rivals = tuple(
        x for x in found[1:] if x.said.count("descending") == best.said.count("descending")
    )
    return Placed(best, tuple(x for x in rivals if x.said != _UNUSED), doubt, all(fits[:1]))


def _on_grids(
    problem: Problem, array: Stored, times: int, given: Mapping[str, np.ndarray], grid: str | None
) -> Iterator[Placement]:
    """Every reading of a field, the plainest first."""
    domain, names = problem.domain, axis_names(problem)
    assert domain is not None
    own = {n: grids.checked(domain, n, x, given[x]) for n, x in enumerate(names) if x in given}
    if grid is not None and len(own) == len(names):
        raise InputError(f"has coordinates. Drop --grid, or add --ignore {names[0]}.")
    fields, centres = state_shape(problem)[: -len(names)], domain.axes()
    labels = ("t", *["component"] * len(fields), *names)
    usual = tuple(len(own.get(n, x)) for n, x in enumerate(centres))
    for sizes in _sizes(array, times * math.prod(fields), usual):
        if any(sizes[n] != len(x) for n, x in own.items()):
            continue
        states = list(readings(array, (times, *fields, *sizes), labels))
        flips = product(*([False] if n in own else [False, True] for n in range(len(names))))
        kinds = list(grids.conventions(domain, grid))[: 1 if len(own) == len(names) else None]
        for flip, kind, (turned, state) in product(flips, kinds, enumerate(states)):
            axes = [
                own[n]
                if n in own
                else grids.places(domain, n, kind[n], size)[:: -1 if flip[n] else 1]
                for n, size in enumerate(sizes)
            ]
            orders = tuple(map(np.argsort, axes))
            points = tuple(x[order] for x, order in zip(axes, orders, strict=True))
            near = sizes == domain.shape and [
                np.abs(x - y).max() / step
                for x, y, step in zip(points, centres, domain.spacing, strict=True)
            ]
            central = bool(near and max(near) < 1e-9)
            kinds_used = [x for n, x in enumerate(kind) if n not in own]
            said = [
                *([f"on the grid '{','.join(kinds_used)}'"] if kinds_used and not central else []),
                *([_TURNED] if turned else []),
                *(f"with {x} descending" for x, down in zip(names, flip, strict=True) if down),
            ]
            state = ascending(state, orders)
            yield Placement(state, () if central else points, orders, ", ".join(said))
            if own and near and not central and max(near) <= 1:  # An end state from an array.
                yield Placement(state, (), orders, _UNUSED)


def _sizes(array: Stored, others: int, own: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Numbers of points along the axes that would account for every value."""
    points, count = array.values.size / others, len(own)
    ratio = (points / math.prod(own)) ** (1 / count)
    tried = (
        own,
        *permutations(array.values.shape, count),
        *(
            tuple(n + extra for n, extra in zip(own, x, strict=True))
            for x in product((0, 1), repeat=count)
        ),
        tuple(round(ratio * n) for n in own),
    )
    return (x for x in dict.fromkeys(tried) if math.prod(x) == points and min(x) > 1)


def ascending(values: np.ndarray, orders: tuple[np.ndarray, ...]) -> np.ndarray:
    """`values` with its last axes taken in the `orders`. Mere reversal copies nothing."""
    for axis, order in enumerate(orders, values.ndim - len(orders)):
        steps = np.diff(order)
        if (steps == -1).all():
            values = np.flip(values, axis)
        elif (steps != 1).any():
            values = values.take(order, axis)
    return values


class _Ends:
    """The end states that the problem fixes, by the row of a trajectory that should hold them."""

    def __init__(self, problem: Problem, t: np.ndarray, shape: tuple[int, ...]) -> None:
        ordered = problem.exact_target and problem.end and problem.end.form != "layout"
        grid = tuple(range(-len(axis_names(problem)), 0))
        ends = {0.0: problem.initial, problem.horizon: problem.target if ordered else None}
        rows = {row: ends.get(t[row]) for row in (int(t.argmin()), int(t.argmax()))}
        self.known = {row: x for row, x in rows.items() if x is not None and x.shape == shape}
        # Free entries are not known. On a grid they are whole fields.
        self.counts = {}
        if problem.on_grid or not grid:
            given = ~problem.free_initial.reshape(problem.initial.shape)
            self.counts[int(t.argmin())] = given.any(grid, keepdims=True)
            self.counts[int(t.argmax())] = problem.constrained.any(grid, keepdims=True)
        self.scale = np.ptp(list(self.known.values()) or 0) or 1.0
        self.domain, self.moved = problem.domain, dict[tuple, tuple[np.ndarray, float]]()

    def miss(self, reading: Placement, row: int, end: int) -> float:
        """How far a `row` of the reading is from the end state that belongs in the row `end`."""
        key = (end, *(x.tobytes() for x in reading.points))
        if key not in self.moved:
            self.moved[key] = self.known[end], 0.0
            if reading.points and self.domain:
                source = self.domain.axes()
                self.moved[key] = grids.resampled(
                    self.known[end], source, reading.points, self.domain
                )
        return float(
            np.abs((reading.state[row] - self.moved[key][0]) * self.counts.get(end, 1)).max()
            / self.scale
        )

    def may_lie_elsewhere(self, reading: Placement) -> bool:
        """Whether an unknown grid could explain a miss. None changes the range of the values."""
        for row, end in self.known.items():
            own = reading.state[row]
            if self.miss(reading, row, row) > _FITS / 2:
                return (
                    max(abs(own.max() - end.max()), abs(own.min() - end.min())) < _FITS * self.scale
                )
            if np.ptp(end) > 10 * _FITS * self.scale:
                break
        return False
