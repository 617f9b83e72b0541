"""Smooth fields that fit the real walls, on Gauss points, for identities between integrals.

Each field is a drawn level times a gentle series. The Gauss-Newton method makes it meet the
conditions.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bridge_theory.checking.analyses.fourier import has_kernel
from bridge_theory.checking.analyses.pontryagin import Pontryagin
from bridge_theory.checking.analyses.shapes import basis, first_shapes
from bridge_theory.checking.analyses.trials import Trial, relative
from bridge_theory.checking.analyses.values import Values, sample_of
from bridge_theory.checking.analyses.weak_form import Conditions, WeakForm, weak_form
from bridge_theory.checking.reference import (
    ZERO,
    Draws,
    Node,
    Problem,
    Sample,
    UndecidedError,
    evaluate,
    graph,
    jets,
    measure,
    tangent,
)
from bridge_theory.checking.reference.evaluation import needed_orders
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import TIME_AXIS, Op

# The error of the coarser quadrature on a gentle field, with a margin.
TOLERANCE = 1e-7
# By the dimension, the draws: the stated values, and pairs from the first regimes.
_DRAWS = {1: 7, 2: 4, 3: 2}
# The same where a convolution must be taken over more than a line.
_FEWEST_DRAWS = 2
# How far a field strays from its level, so that it stays in the model's domain.
_AMPLITUDE = 0.08
# The factor by which each term of a series is more reluctant to move than the one before.
_DECAY = 0.5
# A control moves this much more readily than a field, whose conditions are not linear.
_READINESS = 1e3
# Gauss-Newton steps, of which linear conditions need one.
_MOST_STEPS = 8
# The conditions are met at this fraction of their terms.
_FITTED = 1e-11
# A defect is real if a finer quadrature changes it by less than this fraction.
_SETTLED = 0.01
# The time at which the fields are taken, as a fraction of the horizon: no simple one.
_WHEN = 0.377


class Identity(NamedTuple):
    """Each of `gaps` vanishes for all fields that meet the `conditions` on the walls.

    `alike` maps further leaves to the field of the model whose level they have.
    """

    gaps: Sequence[Node]
    conditions: Conditions
    alike: dict[Node, Node]


class Profiles:
    """The fields of one `identity` at each of `draws`."""

    def __init__(self, form: WeakForm, draws: Sequence[Values], identity: Identity) -> None:
        self.form, self.draws, self.identity = form, draws, identity
        self.points, self.axes = form.points, form.problem.space.axes[1:]
        self.conditions = [(side, x) for side, x in identity.conditions if x is not ZERO]
        self._parameters = sample_of(draws).source
        roots = [*identity.gaps, *(x for _, x in self.conditions)]
        needed = needed_orders(dict.fromkeys(roots, 0))
        self.orders = {x: n for x, n in needed.items() if x.op is Op.LEAF and x.axes - {TIME_AXIS}}
        self.basis, self.degrees = basis(self.points, max(self.orders.values(), default=0))
        self.shapes = first_shapes(self.points, form.problem.model.all_walls)
        self.data = {form.problem.lower(x) for x in form.problem.model.data}
        self.series = {leaf: self._drawn(leaf) for leaf in self.orders}

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gap, and its fraction of its terms, by gap and draw. NaN is where no field fits."""
        is_fitted = self._fit()
        values, sizes = (
            x[..., 0] + is_fitted * 0 for x in measure(self.identity.gaps, self._sample())
        )
        values = np.where(is_fitted, values, np.nan)
        return values, np.where(values == 0, 0.0, abs(values) / sizes)

    def _drawn(self, leaf: Node) -> np.ndarray:
        generator = np.random.default_rng(zlib.crc32(repr(leaf.detail).encode()))
        shapes, orders = self.shapes
        series = generator.uniform(-1, 1, (len(self.draws), len(shapes))) * _DECAY ** (orders - 1)
        series = _AMPLITUDE * series @ shapes
        field, state = self.identity.alike.get(leaf, leaf), self.form.problem.state
        levels = generator.uniform(0.5, 1.5, len(self.draws))
        if field in state:
            levels = np.resize(_levels(self.form)[state.index(field)], len(self.draws))
        if field not in state and leaf not in self.data:
            series /= _AMPLITUDE  # A costate or a control has no domain to stay in.
        series[:, 0] += 1
        return series * levels[:, None]

    def _source(self, leaf: Node, axes: tuple[int, ...], order: int) -> np.ndarray:
        if leaf is self.form.problem.space.time:
            return _WHEN * self._parameters(self.form.problem.horizon, axes, order)
        if leaf.axes:  # A function of the time alone.
            return np.full((1, 1, 1, 1), 0.5 + zlib.crc32(repr(leaf.detail).encode()) / 2**32)
        return self._parameters(leaf, axes, order)

    def _sample(self) -> Sample:
        tables, sizes = {}, {}
        for leaf, series in self.series.items():
            terms = self.basis[: jets.count(len(self.axes), self.orders[leaf])]
            tables[leaf], sizes[leaf] = (
                (series @ terms)[:, None],
                (abs(series) @ abs(terms))[:, None],
            )
        return Sample(self._source, self.points, self.axes, tables, sizes)

    def _on_walls(self, values: np.ndarray) -> np.ndarray:
        """Each condition on its own wall, with the points of all in the last index."""
        pairs = zip(self.conditions, values, strict=True)
        return np.concatenate([x[..., self.points.regions[side]] for (side, _), x in pairs], -1)

    def _fit(self) -> np.ndarray:
        nodes, blank = [x for _, x in self.conditions], np.zeros((len(self.draws), 1))
        if not nodes:
            return blank[:, 0] == 0
        orders = {
            x: n for x, n in needed_orders(dict.fromkeys(nodes, 0)).items() if x in self.series
        }
        orders = {x: n for x, n in orders.items() if x not in self.data}
        weights = np.hstack([abs(self.series[x][:, :1]) * _DECAY**self.degrees for x in orders])
        is_control = np.repeat([x in self.form.idle for x in orders], len(self.degrees))
        weights[:, is_control] *= _READINESS
        weights[:, :: len(self.degrees)] *= _DECAY**2  # The level moves only if it must.
        for _ in range(_MOST_STEPS):
            sample = self._sample()
            residuals, sizes = (self._on_walls(x + blank) for x in measure(nodes, sample))
            misses = np.array(list(map(relative, residuals, sizes)))
            if not (misses > _FITTED).any():
                break
            slopes = np.concatenate([self._slopes(sample, *each) for each in orders.items()], 1)
            for k in np.flatnonzero(misses > _FITTED):
                matrix = np.nan_to_num(slopes[k].T * weights[k], posinf=0, neginf=0)
                lengths = np.maximum(abs(matrix).max(axis=1), np.finfo(float).tiny)
                right = np.nan_to_num(residuals[k] / lengths)
                step = np.linalg.lstsq(matrix / lengths[:, None], right, _FITTED)[0] * weights[k]
                for leaf, part in zip(orders, step.reshape(len(orders), -1), strict=True):
                    self.series[leaf][k] -= part
        return misses <= _FITTED

    def _slopes(self, sample: Sample, leaf: Node, order: int) -> np.ndarray:
        """The conditions' derivatives by one series, with all that is nonlocal held fixed."""
        nodes, seed = [x for _, x in self.conditions], graph.leaf(("seed",), leaf.axes)
        moved = tangent(nodes, dict.fromkeys(graph.remote(nodes), ZERO) | {leaf: seed})
        count, found = jets.count(len(self.axes), order), 0.0
        for term, unit in enumerate(np.eye(count)):
            tables = {**sample.tables, seed: unit.reshape(-1, 1, 1, 1)}
            slopes = evaluate(moved, Sample(self._source, self.points, self.axes, tables))
            shapes = self._on_walls(
                np.broadcast_to(self.basis[term], (len(nodes), *self.basis.shape[1:]))
            )
            found = found + self._on_walls(slopes)[:, None] * shapes
        return found + np.zeros((len(self.draws), 1, 1))


def identity_trials(
    principle: Pontryagin,
    draws: Sequence[Values],
    build: Callable[[WeakForm], Identity],
    named: Sequence[Values],
    fault: str = "",
) -> list[Trial]:
    """Test an identity at each draw. A defect counts only if a finer quadrature confirms it."""

    def gaps(level: int, is_relaxed: bool) -> tuple[np.ndarray, np.ndarray]:
        form = weak_form(principle, level)
        identity = build(form)
        if is_relaxed:
            local = [(side, x) for side, x in identity.conditions if not graph.remote([x])]
            identity = identity._replace(conditions=local)
        return Profiles(form, draws, identity).gaps()

    # What holds without the nonlocal conditions, which are slow to meet, holds with them.
    coarse, defects = gaps(0, True)
    if (defects > TOLERANCE).any():
        if graph.remote(x for _, x in weak_form(principle, 0).conditions):
            if principle.problem.space.dimension > 1:
                raise UndecidedError("no fields were found that meet a wall's nonlocal condition")
            coarse = gaps(0, False)[0]
        fine, defects = gaps(1, False)
        is_settled = (abs(fine - coarse) <= _SETTLED * abs(fine)) & (
            not has_switch(principle.problem)
        )
        defects = np.where((defects <= TOLERANCE) | is_settled, defects, np.nan)
    largest = np.nan_to_num(defects).max(axis=0)
    found = np.where(largest > TOLERANCE, largest, defects.max(axis=0))
    errors = 0 * found
    return [Trial(*each, fault) for each in zip(named, found, errors, strict=True)]


def draw_count(problem: Problem) -> int:
    """As many draws as the quadrature can afford."""
    dimension = problem.space.dimension
    return _FEWEST_DRAWS if dimension > 1 and has_kernel(problem) else _DRAWS[dimension]


def open_fields(principle: Pontryagin, draws: Sequence[Values]) -> list[bool]:
    """For each field, whether the flux through the walls can change with the state or a control."""
    form = weak_form(principle, 0)
    changes, linearised = form.perturbed(form.conditions)
    outflows = []
    for k in range(len(form.problem.state)):
        walls = (x for x in form.lagrangian.walls if not x.state.closed[k])
        outflows.append(
            graph.add(graph.integral(x.state.flux(k), x.side) * x.side.sign for x in walls)
        )
    identity = Identity(tangent(outflows, changes), [*form.conditions, *linearised], {})
    defects = Profiles(form, draws[: draw_count(form.problem)], identity).gaps()[1]
    if not np.isfinite(defects).any():
        raise UndecidedError("no state was found that fits the walls")
    return [bool((row > TOLERANCE).any()) for row in defects]


@functools.lru_cache(maxsize=2)
def _levels(form: WeakForm) -> np.ndarray:
    """Values of each field at which the model is defined."""
    problem = FieldProblem(form.problem.model, form.problem.stated)
    return evaluate(problem.state, Draws(problem).sample)[..., 0]


def has_switch(problem: Problem, axes: Sequence[int] = (1, 2, 3)) -> bool:
    """Whether the model switches from place to place along any of `axes`, as under a mask."""
    nodes = graph.ordered([*problem.rates, *problem.guards, problem.cost], kernels=False)
    return any(x.op is Op.FLAT for x in graph.holders(nodes, map(graph.coordinate, axes)))
