"""Hamilton's equations ẋ = ∂H/∂p and ṗ = −∂H/∂x, as `derive` prints them, evaluated in NumPy.

The solvers differentiate a discretised cost and never see these, so each side can catch the other.
Both sides start from the same model and its drift. docs/checks.md lists what they share.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from bridge_numerics.checks.evaluation import BodyEvaluation, Evaluation, KernelEvaluation
from bridge_numerics.checks.grid_evaluation import GridEvaluation
from bridge_numerics.problem import Problem
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Div, Laplacian, Partial
from bridge_theory.derivation.smoothed import BACKGROUND
from bridge_theory.hamilton import HamiltonEquations, depth, hamilton_equations
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.auxiliary_structure import auxiliary_structure
from bridge_theory.models.radius import radial_components
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME

if TYPE_CHECKING:
    from bridge_numerics.checks.auxiliary import AuxiliaryFields

_VALUES_AT_ONCE = 2**16
_TOTALS = ("hamiltonian", "energy", "effective_potential")
# A central difference over this fraction of the horizon errs by 1e-10 (λT)², and rounds by 1e-11.
_STEP = 2e-5
# On a grid, a residual is averaged over this fraction of each axis.
_NEIGHBOURHOOD = 1 / 32


@dataclass(frozen=True, eq=False)
class DerivedEquations:
    """The equations of `problem`, for flat states x and costates p, (..., d), at times t, (...).

    On a grid, p is the density Λ. A field on particles needs its `system`, from which only the
    geometry is read: the kernels' width, and the columns that rest. `physics` multiplies the drift.
    Auxiliary fields and their multipliers are solved for wherever an expression holds one.
    """

    problem: Problem
    system: Any = None
    physics: float = 1.0

    @property
    def symbolic(self) -> HamiltonEquations:
        """The expressions."""
        return hamilton_equations(self.problem.model, self._closure == "paper")

    @property
    def _closure(self) -> str | None:
        """How the particles of `system` carry the field, if there are any."""
        smoothing = self.problem.smoothing
        return None if smoothing is None or self.system is None else smoothing.closure

    @cached_property
    def _odd(self) -> set[sp.Expr]:
        """The radial components of vectors and of their costates."""
        model, symbolic = self.problem.model, self.symbolic
        assert isinstance(model, FieldModel)
        radial, pairs = (
            radial_components(model),
            zip(symbolic.variables, symbolic.costates, strict=True),
        )
        odd = {*radial, *(costate for field, costate in pairs if field in radial)}
        for each in symbolic.system.form.auxiliary:
            if each.field in radial:
                odd |= {each.multiplier, each.final_multiplier or each.multiplier}
        return odd

    @cached_property
    def _auxiliary(self) -> "AuxiliaryFields":
        from bridge_numerics.checks.auxiliary import AuxiliaryFields  # It is slow to import.

        return AuxiliaryFields(self.problem, self.symbolic, self._grid)

    def _grid(self, given: dict[Any, Any], ghosts: int) -> GridEvaluation:
        level = self._auxiliary.level if self.symbolic.system.form.auxiliary else ()
        return GridEvaluation(given, self.symbolic, self.problem, ghosts, self._odd, level)

    @cached_property
    def inside(self) -> Any:
        """Which entries of x the equations hold for. On a grid, mirroring stands in for the walls.

        That is exact for Δ and for fluxes at a no-flux wall. Otherwise its cells are left out.
        """
        domain, symbolic = self.problem.domain, self.symbolic
        if not (domain and self.problem.on_grid):
            return slice(None)
        exprs = sp.Tuple(*symbolic.right_sides("state"), *symbolic.right_sides("costate"))
        inside, reach = np.ones(self.problem.start.values.shape, bool), max(1, depth(exprs))
        model, unknowns = symbolic.system.model, (*symbolic.variables, *symbolic.costates)
        for wall in model.all_walls:
            # Another field's value on a wall comes from two cells, whose costates both feel it.
            if wall.expr.has(*(x for k, x in enumerate(model.all_fields) if k != wall.field)):
                reach = max(reach, 2)
        # Whether a wall stops a flux that holds no unknown depends on how the model spells it.
        unsure = exprs.has(Partial) or not all(
            x.has(*unknowns) for x in exprs.atoms(Div, Laplacian)
        )
        for k, periodic in enumerate(domain.periodic):
            if not periodic and (unsure or k in symbolic.stated_axes):
                edges = np.moveaxis(inside, k + 1, 0)
                edges[-reach:] = False
                if unsure or k > 0 or not domain.reaches_axis:  # Mirroring is exact on the axis.
                    edges[:reach] = False
        return inside.ravel()

    def drift(self, t: Any, x: np.ndarray) -> np.ndarray:
        """b, the velocity under no control."""
        return self.physics * self._evaluate("state", t, x, 0.0, idle=True)

    def state(self, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """ẋ."""
        rate = self._evaluate("state", t, x, p)
        if self.physics == 1:
            return rate
        return rate + (self.physics - 1) * self._evaluate("state", t, x, 0.0, idle=True)

    def costate(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """ṗ."""
        return self._with_physics("costate", t, x, p)

    def costate_under(self, t: Any, x: np.ndarray, p: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """ṗ of bodies whose inputs have these values, (times, bodies, inputs), and not their law's.

        With a small weight, the law would magnify the least error in p.
        """
        return self._under("costate", t, x, p, inputs)

    def state_under(self, t: Any, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """ẋ of bodies whose inputs have these values, with no other control."""
        return self._under("state", t, x, np.zeros_like(x), inputs)

    def _under(
        self, name: str, t: Any, x: np.ndarray, p: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        exprs = self.symbolic.with_inputs_free(name)
        further = dict(zip(self.symbolic.inputs, np.moveaxis(inputs, 2, 0), strict=True))
        return self._on_bodies(exprs, t, x, p, further).reshape(x.shape)

    def hamiltonian(self, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """H."""
        return self._with_physics("hamiltonian", t, x, p)

    def velocity(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Each component of the velocity that transports the first field of a grid."""
        passive = self._evaluate("velocity", t, x, 0.0, idle=True)
        return self._evaluate("velocity", t, x, p) + (self.physics - 1) * passive

    def control(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The components of the optimal controls: body by body, or each over the whole grid.

        A uniform input is repeated for every body or cell.
        """
        return self._evaluate("control", t, x, p)

    def energy(self, t: Any, x: np.ndarray) -> np.ndarray:
        """The model's energy or potential."""
        return self._evaluate("energy", t, x, 0.0)

    def effective_potential(self, t: Any, x: np.ndarray) -> np.ndarray | None:
        """V_eff, with ẍ = −∇V_eff, if there is one. On a grid it has a value in each cell."""
        problem, name = self.problem, "effective_potential"
        unequal = problem.gamma_u != problem.gamma_v and self.symbolic.system.assumption(name)
        projected = self._closure == "consistent"
        if projected or self.physics != 1 or unequal or not self.symbolic.right_sides(name):
            return None
        return self._evaluate(name, t, x, 0.0)

    def costate_for(self, t: Any, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The p under which x has this velocity, if each variable has its own control, or none."""
        drift = self.drift(t, x)
        unit = np.abs(drift).max(axis=-1, keepdims=True) + np.abs(velocity).max() + 1e-100
        unit = unit * max(self.problem.gamma_u, self.problem.gamma_v)
        response = (self.state(t, x, unit) - drift) / unit
        return (velocity - drift) / np.where(response == 0, np.inf, response)

    def acceleration(
        self, t: Any, x: np.ndarray, v: np.ndarray, frozen: bool = False, p: Any = None
    ) -> np.ndarray:
        """ẍ at the velocity v, whose costate is p. `frozen` holds p still, as (8) does."""
        h, p = _STEP * self.problem.horizon, self.costate_for(t, x, v) if p is None else p
        force = 0.0 if frozen else self.costate(t, x, p)
        after, before = (self.state(t + s, x + s * v, p + s * force) for s in (h, -h))
        return (after - before) / (2 * h)

    def residuals(self, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> list[float]:
        """The greatest displacement that each equation's residual causes, by the midpoint rule.

        x and p are (copies, nodes, d). The two results are for the state and for the costate.
        """
        dt, at = np.diff(t)[:, None], (t[1:] + t[:-1]) / 2
        y, q = ((a[:, 1:] + a[:, :-1]) / 2 for a in (x, p))
        rate = self.state(at, y, q)
        lag = np.cumsum(np.diff(p, axis=1) - dt * self.costate(at, y, q), axis=1)
        lagging = self.state(at, y, q + lag - lag.mean(axis=1, keepdims=True))
        shifts = np.cumsum([np.diff(x, axis=1) - dt * rate, dt * (lagging - rate)], axis=2)
        return [float(np.abs(self._local_means(each)).max()) for each in shifts]

    def _local_means(self, values: np.ndarray) -> np.ndarray:
        """Drop a grid's shortest waves, whose round-off stiff physics magnifies."""
        domain = self.problem.domain
        if not (domain and self.problem.on_grid):
            return values
        from scipy.ndimage import gaussian_filter

        cells = np.where(self.inside, values, 0).reshape(-1, *domain.shape)
        widths = [_NEIGHBOURHOOD * count for count in domain.shape]
        modes = ["wrap" if periodic else "reflect" for periodic in domain.periodic]
        return gaussian_filter(cells, widths, mode=modes, axes=range(1, cells.ndim))

    def _with_physics(self, name: str, t: Any, x: np.ndarray, p: Any) -> np.ndarray:
        """The drift enters H and ṗ as their part that is odd in p, while the inputs are idle."""
        value = self._evaluate(name, t, x, p)
        if self.physics == 1:
            return value
        forth, back = (self._evaluate(name, t, x, sign * p, idle=True) for sign in (1, -1))
        return value + (self.physics - 1) * (forth - back) / 2

    def _evaluate(self, name: str, t: Any, x: np.ndarray, p: Any, idle: bool = False) -> np.ndarray:
        exprs = self.symbolic.idle(name) if idle else self.symbolic.right_sides(name)
        total = name in _TOTALS and not (self.problem.on_grid and name == "effective_potential")
        if self.symbolic.reduction and name in ("state", "costate"):
            exprs = exprs[slice(*self.system.columns)]
        return self.values(exprs, t, x, p, total, idle=idle)

    def at_sites(
        self, exprs: Any, t: np.ndarray, x: np.ndarray, p: Any, further: Mapping[Any, np.ndarray]
    ) -> np.ndarray:
        """Scalars of the model or of its derivation in each cell or body, as (exprs, times, sites).

        `further` gives symbols such as inputs and multipliers, as (times, sites) or (times, 1).
        """
        found = self.values(exprs, t, x, p, further=further)
        if self.problem.on_grid:
            return found.reshape(len(t), len(exprs), -1).swapaxes(0, 1)
        return np.moveaxis(found.reshape(len(t), -1, len(exprs)), 2, 0)

    def values(
        self,
        exprs: Any,
        t: Any,
        x: np.ndarray,
        p: Any,
        total: bool = False,
        further: Mapping[Any, np.ndarray] | None = None,
        idle: bool = False,
    ) -> np.ndarray:
        """Any scalars in the derivation's symbols, laid out as x is, or else a single `total`.

        An input that drives an auxiliary field is zero if `idle`, else as `further` gives it, or
        else follows its law.
        """
        shape, domain, system = x.shape[:-1], self.problem.domain, self.system
        t = np.broadcast_to(t, shape).ravel()
        x, p = (np.broadcast_to(a, x.shape).reshape(len(t), -1) for a in (x, p))
        if projected := self._closure == "consistent":
            basis = np.reshape(system.modes, (len(system.modes), -1))
            x, p = (a.reshape(len(t), len(basis), -1).mT @ basis for a in (x, p))
            x = x + system.background
        field = isinstance(self.problem.model, FieldModel)
        size = np.prod(domain.shape) if domain and field else x.shape[1] ** 2 // 8
        count = max(1, _VALUES_AT_ONCE // max(size, 1))
        in_cells = partial(self._in_cells, idle=idle)
        evaluate = in_cells if field and not self.symbolic.reduction else self._on_bodies
        parts = []
        for rows in (slice(k, k + count) for k in range(0, len(t), count)):
            others = {symbol: values[rows] for symbol, values in (further or {}).items()}
            with np.errstate(all="ignore"):
                parts.append(evaluate(exprs, t[rows], x[rows], p[rows], others))
        found = np.concatenate(parts)
        if total:
            return found.reshape(len(t), -1)[:, 0].reshape(shape)
        if projected and domain:
            found = domain.cell_volume * basis @ found.reshape(len(t), -1, basis.shape[1]).mT
        return found.reshape(*shape, -1)

    def given(self, t: np.ndarray, axes: int) -> dict[Any, Any]:
        """The time, the parameters and the data, for arrays with this many further axes."""
        problem, column = self.problem, (len(t), *[1] * axes)
        given = dict[Any, Any](
            zip(problem.parameter_symbols, problem.parameter_values, strict=True)
        )
        data = problem.data_at(t)
        for datum in problem.model.data:
            values = data[datum.name]
            given[datum] = values.reshape(column) if values.ndim == 1 else values
        weights = {GAMMA_U: problem.gamma_u, GAMMA_V: problem.gamma_v}
        return given | weights | {BODY_COUNT: problem.count, TIME: t.reshape(column)}

    def _in_cells(
        self, exprs: Any, t: np.ndarray, x: np.ndarray, p: np.ndarray, further: Any, idle: bool
    ) -> np.ndarray:
        domain, symbolic, model = self.problem.domain, self.symbolic, self.problem.model
        assert domain is not None and isinstance(model, FieldModel)
        fields = np.hstack([a.reshape(len(t), -1, *domain.shape) for a in (x, p)]).swapaxes(0, 1)
        given = self.given(t, len(domain.shape))
        given |= dict(zip(symbolic.variables + symbolic.costates, fields, strict=True))
        for symbol, values in further.items():
            given[symbol] = np.broadcast_to(values, (len(t), fields[0, 0].size)).reshape(
                fields[0].shape
            )
        if explicit := auxiliary_structure(model).explicit:
            given |= dict.fromkeys(symbolic.inputs * idle, 0.0)
            exprs = [substitute(expr, explicit) for expr in exprs]
        ghosts = 1 + max(map(depth, exprs))
        if symbolic.system.form.auxiliary:
            given = self._auxiliary.completed(given, exprs, len(t), ghosts, idle)
        grid = self._grid(given, ghosts)
        return np.stack([np.broadcast_to(grid.in_cells(e), fields[0].shape) for e in exprs], axis=1)

    def _on_bodies(
        self, exprs: Any, t: np.ndarray, x: np.ndarray, p: np.ndarray, further: Any
    ) -> np.ndarray:
        domain, system, symbolic = self.problem.domain, self.system, self.symbolic
        width, smoothed = len(symbolic.variables), domain if symbolic.reduction else None
        columns = slice(*system.columns) if smoothed else slice(width)
        count = x.shape[1] // len(range(width)[columns])
        rows = np.zeros((2, len(t), count, width))
        rows[0] = system.resting if smoothed else 0
        rows[..., columns] = np.reshape([x, p], (2, len(t), count, -1))
        axes = len(smoothed.shape) + 1 if smoothed else max(1, len(symbolic.indices))
        shape = (len(t), count, *[1] * (axes - 1))
        names = [x.func if x.args else x for x in symbolic.variables + symbolic.costates]
        given = self.given(t, axes)
        given |= dict(zip(names, np.moveaxis(rows, 3, 1).reshape(-1, *shape), strict=True))
        if isinstance(model := self.problem.model, ParticleModel):
            given |= {own: given[name] for own, name in zip(model.variables, names, strict=False)}
        for symbol, values in further.items():
            spread = np.broadcast_to(values, shape[:2]).reshape(shape)
            given[symbol] = given[symbol.func if symbol.args else symbol] = spread
        evaluation: Evaluation = BodyEvaluation(given, symbolic.indices, count)
        if smoothed:
            places = np.meshgrid(*smoothed.axes(), indexing="ij", sparse=True)
            given |= dict(zip(self.problem.model.coordinates, places, strict=True))
            given[BACKGROUND] = system.background
            evaluation = KernelEvaluation(given, rows[0], smoothed, float(system.kernels.width))
        return np.stack([np.broadcast_to(evaluation(e), shape) for e in exprs], axis=2)
