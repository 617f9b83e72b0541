"""The nonlinear programme of a control problem on one mesh, and its solution by IPOPT.

The unknowns are the state at the Radau points and the control at the nodes. The control is linear
between nodes, as a run's is, so the cost is that of a control which a user can apply, however
coarse the mesh. That leaves an error of fourth order in the cost.

The state and the control at every point are a linear map E of the unknowns. So the Jacobian and
the Hessian are assembled from those of one point: J = diag(Jₚ) E − D and H = Eᵀ diag(Hₚ) E.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np

from bridge_numerics.collocation import radau
from bridge_numerics.collocation.control_problem import ControlProblem, Equations, by_point
from bridge_numerics.collocation.ipopt import Outcome, Solver
from bridge_numerics.collocation.settings import Settings
from bridge_numerics.collocation.units import Units
from bridge_numerics.evidence.refinement import linear_at
from bridge_numerics.evidence.steps import inside_steps
from bridge_numerics.monitor import Monitor


class Path(NamedTuple):
    """The state at the Radau points, (steps, 3, d), and the control at the nodes, (nodes, m)."""

    times: np.ndarray
    initial: np.ndarray
    stages: np.ndarray
    control: np.ndarray

    @property
    def state(self) -> np.ndarray:
        """The state at the nodes."""
        return np.vstack([self.initial, self.stages[:, -1]])

    def state_at(self, times: np.ndarray) -> np.ndarray:
        """The state at any times."""
        return radau.state_at(self.times, self.initial, self.stages, times)

    def on(self, times: np.ndarray) -> "Path":
        """The same path on other nodes.

        A cubic may overshoot where its step is too long, and leave the model's domain. So each
        variable is kept within the range that it has on the points.
        """
        points = np.vstack([self.initial, *self.stages])
        stages = self.state_at(radau.point_times(times).ravel()).clip(points.min(0), points.max(0))
        stages = stages.reshape(len(times) - 1, radau.STAGES, -1)
        return Path(times, self.initial, stages, linear_at(self.times, self.control, times))


class Expansion(NamedTuple):
    """Scaled terms at each point or at the end, with the points first.

    `values` are the increment of the state, the two costs and the constraints. `jacobian` is
    theirs, and `hessian` is that of their sum with the `multipliers`.
    """

    values: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray
    multipliers: np.ndarray


class _Terms:
    """Scaled `values` as functions of scaled variables z, and of `own` and `shared` numbers."""

    def __init__(self, z: Any, own: Any, shared: Any, values: Any) -> None:
        multipliers = casadi.SX.sym("multipliers", values.numel())
        hessian = casadi.hessian(casadi.dot(multipliers, values), z)[0]
        self.values = casadi.Function("values", [z, own, shared], [casadi.densify(values)])
        self.jacobian = casadi.Function("jacobian", [z, own, shared], [casadi.jacobian(values, z)])
        self.hessian = casadi.Function("hessian", [z, own, shared, multipliers], [hessian])

    def expanded(self, z: Any, own: Any, shared: Any, multipliers: np.ndarray) -> Expansion:
        count, arguments = len(multipliers), (z, own, shared)
        return Expansion(
            by_point(self.values.map(count)(*arguments), count)[..., 0],
            by_point(self.jacobian.map(count)(*arguments), count),
            by_point(self.hessian.map(count)(*arguments, multipliers.T), count),
            multipliers,
        )


@lru_cache(maxsize=4)
def _scaled_terms(equations: Equations) -> tuple[_Terms, _Terms]:
    """The terms at a point and at the end. The first have Δt f, then Δt times the costs, then c."""
    states, controls = equations.x.numel(), equations.u.numel()
    path, final = equations.path_constraints, equations.final_constraints
    y, v = casadi.SX.sym("y", states), casadi.SX.sym("v", controls)
    dt, weight = casadi.SX.sym("dt"), casadi.SX.sym("weight")
    sizes = (states, states, controls, 1, path.numel(), final.numel())
    scales = [casadi.SX.sym("scale", size) for size in sizes]
    origin, state_unit, control_unit, cost_unit, path_unit, final_unit = scales
    costs = casadi.vertcat(equations.control_cost, equations.running_cost)
    along = casadi.vertcat(
        dt * equations.rate / state_unit, dt * weight * costs / cost_unit, path / path_unit
    )
    at_end = casadi.vertcat(equations.terminal_cost / cost_unit, final / final_unit)
    along, at_end = casadi.substitute(
        [along, at_end], [equations.x, equations.u], [origin + state_unit * y, control_unit * v]
    )
    own = casadi.vertcat(equations.t, dt, weight, equations.data)
    shared = casadi.vertcat(equations.parameters, *scales)
    return _Terms(casadi.vertcat(y, v), own, shared, along), _Terms(y, own, shared, at_end)


class Transcription:
    """The programme's functions for a number of `steps`. Times, units and values are parameters."""

    def __init__(self, equations: Equations, steps: int, settings: Settings) -> None:
        self.along, self.at_end = _scaled_terms(equations)
        self.steps, self.points, self.settings = steps, radau.STAGES * steps, settings
        self.states, self.controls = equations.x.numel(), equations.u.numel()
        self.path_constraints = equations.path_constraints.numel()
        self.size = self.points * self.states + (steps + 1) * self.controls
        self.to_points, self.to_slopes = self._linear_maps()
        self._solvers: dict[bool, Solver] = {}

    def solver(self, warm: bool) -> Solver:
        """IPOPT, set up for a start that is near a minimum, or not."""
        if warm not in self._solvers:
            self._solvers[warm] = Solver(*self._functions, self.settings, self.steps, warm)
        return self._solvers[warm]

    @cached_property
    def lagrangian_slope(self) -> casadi.Function:
        """The gradient of the Lagrangian in the parameters, from the unknowns and multipliers."""
        nlp = self._functions[0]
        multipliers = casadi.MX.sym("multipliers", nlp["g"].numel())
        slope = casadi.gradient(nlp["f"] + casadi.dot(multipliers, nlp["g"]), nlp["p"])
        return casadi.Function("slope", [nlp["x"], nlp["p"], multipliers], [slope])

    @cached_property
    def _functions(self) -> tuple[dict[str, Any], dict[str, casadi.Function]]:
        """The programme, and its derivatives under the names of CasADi's options."""
        along, at_end, points, states = self.along, self.at_end, self.points, self.states
        own_size, shared_size = along.values.numel_in(1), along.values.numel_in(2)
        w = casadi.MX.sym("w", self.size)
        p = casadi.MX.sym("p", own_size * (points + 1) + shared_size + 1)
        own = casadi.reshape(p[: own_size * (points + 1)], own_size, points + 1)
        shared = p[own_size * (points + 1) : -1]
        on_points = (casadi.reshape(self.to_points @ w, -1, points), own[:, :points], shared)
        to_end = casadi.DM.eye(self.size)[(points - 1) * states : points * states, :]
        on_end = (to_end @ w, own[:, points], shared)

        values, last = along.values.map(points)(*on_points), at_end.values(*on_end)
        rows = np.arange(values.numel()).reshape(points, -1)
        is_cost = np.isin(np.arange(rows.shape[1]), [states, states + 1])
        cost_rows = rows[:, is_cost].ravel().tolist()
        constraint_rows = [
            *rows[:, :states].ravel().tolist(),
            *rows[:, states + 2 :].ravel().tolist(),
        ]
        everything = casadi.vertcat(casadi.vec(values), last)
        cost_rows.append(rows.size)
        constraint_rows += range(rows.size + 1, everything.numel())
        identity = casadi.DM.eye(everything.numel())
        to_cost, to_constraints = casadi.sum1(identity[cost_rows, :]), identity[constraint_rows, :]
        padding = casadi.DM(len(constraint_rows) - points * states, self.size)
        slopes = casadi.vertcat(self.to_slopes, padding)
        f, g = to_cost @ everything, to_constraints @ everything - slopes @ w

        jacobian = casadi.vertcat(
            _block_diagonal(along.jacobian, points, on_points) @ self.to_points,
            at_end.jacobian(*on_end) @ to_end,
        )
        sigma, multipliers = casadi.MX.sym("sigma"), casadi.MX.sym("multipliers", g.numel())
        to_effort = casadi.sum1(identity[rows[:, states].tolist(), :])
        to_costs = to_cost + p[-1] * to_effort
        weights = casadi.densify(sigma * to_costs.T + to_constraints.T @ multipliers)
        by_points = casadi.reshape(weights[: rows.size], -1, points)
        blocks = _block_diagonal(along.hessian, points, (*on_points, by_points))
        hessian = self.to_points.T @ blocks @ self.to_points
        hessian += to_end.T @ at_end.hessian(*on_end, weights[rows.size :]) @ to_end
        gradient = casadi.densify((to_cost @ jacobian).T)
        derivatives = {
            "grad_f": casadi.Function("nlp_grad_f", [w, p], [f, gradient]),
            "jac_g": casadi.Function("nlp_jac_g", [w, p], [g, to_constraints @ jacobian - slopes]),
            "hess_lag": casadi.Function(
                "nlp_hess_l", [w, p, sigma, multipliers], [casadi.triu(hessian)]
            ),
        }
        return {"x": w, "p": p, "f": f, "g": g}, derivatives

    def _linear_maps(self) -> tuple[casadi.DM, casadi.DM]:
        """From the unknowns to (x, u) at every point, and to Δt ẋ there.

        The state is measured from its initial value, which therefore drops out.
        """
        steps, states, controls = self.steps, self.states, self.controls
        each_step, eye = casadi.DM.eye(steps), casadi.DM.eye
        leaving, arriving = eye(steps + 1)[:steps, :], eye(steps + 1)[1:, :]
        interpolation = casadi.kron(leaving, radau.LINEAR[:, :1])
        interpolation += casadi.kron(arriving, radau.LINEAR[:, 1:])
        to_points = casadi.horzcat(
            casadi.kron(eye(self.points), eye(states + controls)[:, :states]),
            casadi.kron(casadi.sparsify(interpolation), eye(states + controls)[:, states:]),
        )
        from_last_stage = np.outer(radau.SLOPES[:, 0], np.eye(radau.STAGES)[-1])
        slopes = casadi.kron(each_step, radau.SLOPES[:, 1:])
        slopes += casadi.kron(leaving[:, 1:], casadi.sparsify(casadi.DM(from_last_stage)))
        no_control = casadi.DM(self.points * states, (steps + 1) * controls)
        return to_points, casadi.horzcat(casadi.kron(slopes, eye(states)), no_control)


def _block_diagonal(function: casadi.Function, count: int, arguments: tuple[Any, ...]) -> Any:
    """The matrices that `function` gives at `count` points, along a diagonal."""
    pattern = casadi.kron(casadi.Sparsity.diag(count), function.sparsity_out(0))
    return casadi.sparsity_cast(function.map(count)(*arguments), pattern)


_transcription = lru_cache(maxsize=2)(Transcription)


@dataclass(frozen=True, eq=False)
class Programme:
    """`problem` on the nodes `times`, in these `units`, with this `slack` in the final constraints.

    The scaled cost is of the order of the number of steps, so that each unknown's share of it, and
    with it the meaning of IPOPT's tolerance, does not change as the mesh is refined.

    `damping` raises the control's weight by that fraction in the Hessian alone, as in the method of
    Levenberg and Marquardt. It shortens the steps along a flat valley, and moves no solution.
    """

    problem: ControlProblem
    times: np.ndarray
    units: Units
    settings: Settings
    slack: float = 0.0
    damping: float = 0.0

    @cached_property
    def transcription(self) -> Transcription:
        """Its functions."""
        return _transcription(self.problem.equations, len(self.times) - 1, self.settings)

    @property
    def cost_unit(self) -> float:
        """The cost that is 1 in the programme."""
        return self.units.cost / (len(self.times) - 1)

    def solve(self, start: Path, warm: bool, most_iterations: int, monitor: Monitor) -> Outcome:
        """Run IPOPT from `start`."""
        low, high = self.bounds
        low_g, high_g = self.constraint_bounds
        numbers = {"x0": self.scaled(start), "p": self.parameters}
        numbers |= {"lbx": low, "ubx": high, "lbg": low_g, "ubg": high_g}
        return self.transcription.solver(warm).run(
            numbers, most_iterations, self.cost_unit, monitor
        )

    def scaled(self, path: Path) -> np.ndarray:
        """The unknowns of `path`."""
        stages = (path.stages - self.problem.initial) / self.units.state
        return np.append(stages, path.control / self.units.control)

    def split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vector shaped as the unknowns, as its stages and its controls."""
        steps, states = len(self.times) - 1, len(self.problem.initial)
        stages, control = np.split(unknowns, [radau.STAGES * steps * states])
        return stages.reshape(steps, radau.STAGES, states), control.reshape(steps + 1, -1)

    def path(self, unknowns: np.ndarray) -> Path:
        """The inverse of `scaled`. A control that rests on a bound takes its exact value."""
        problem, units, (stages, control) = self.problem, self.units, self.split(unknowns)
        control = control * units.control
        for bound in problem.control_bounds:
            resting = np.abs(control - bound) <= self.settings.at_bound * units.control
            control = np.where(resting, bound, control)
        return Path(self.times, problem.initial, problem.initial + stages * units.state, control)

    def expansions(self, outcome: Outcome) -> tuple[Expansion, Expansion]:
        """The scaled terms of a solution at its points, and at its end."""
        of = self.transcription
        counts = np.cumsum([of.states, of.path_constraints]) * of.points
        dynamics, path, final = np.split(outcome.multipliers, counts)
        columns = [dynamics.reshape(of.points, -1), np.ones((of.points, 2))]
        multipliers = np.hstack([*columns, path.reshape(of.points, of.path_constraints)])
        z = casadi.reshape(of.to_points @ casadi.DM(outcome.unknowns), -1, of.points)
        own, shared = self._own.T, self._shared
        return (
            of.along.expanded(z, own[:, :-1], shared, multipliers),
            of.at_end.expanded(z[: of.states, -1], own[:, -1], shared, np.append(1, final)[None]),
        )

    def change_of_cost(self, outcome: Outcome) -> Callable[["Programme"], np.ndarray]:
        """The terms of the least cost's change, from this programme to one that is near it.

        By the envelope theorem it is the change of the Lagrangian at fixed unknowns.
        """
        slope = self.transcription.lagrangian_slope
        slopes = slope(outcome.unknowns, self.parameters, outcome.multipliers).full().ravel()

        def change(other: Programme) -> np.ndarray:
            moved = other.parameters - self.parameters
            terms = [np.where(moved != 0, slopes * moved, 0.0)]
            for multipliers, before, after in (
                (outcome.bound_multipliers, self.bounds, other.bounds),
                (outcome.multipliers, self.constraint_bounds, other.constraint_bounds),
            ):
                old, new = (np.where(multipliers > 0, ends[1], ends[0]) for ends in (before, after))
                terms.append(np.where(new != old, multipliers * (old - new), 0.0))
            return self.cost_unit * np.concatenate(terms)

        return change

    @cached_property
    def parameters(self) -> np.ndarray:
        """Every number on which the programme's functions depend."""
        return np.concatenate([self._own.ravel(), self._shared, [self.damping]])

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest value of each unknown, as two rows."""
        of = self.transcription
        controls = np.tile(np.array(self.problem.control_bounds) / self.units.control, of.steps + 1)
        return np.hstack([np.tile([[-np.inf], [np.inf]], of.points * of.states), controls])

    @cached_property
    def constraint_bounds(self) -> np.ndarray:
        """The same for the dynamics, the constraints at the points and those at the end."""
        of, (path_unit, final_unit) = self.transcription, self.constraint_units
        path = np.tile(np.array(self.problem.path_bounds) / path_unit, of.points)
        final = np.array(self.problem.final_bounds) / final_unit + [[-self.slack], [self.slack]]
        return np.hstack([np.zeros((2, of.points * of.states)), path, final])

    @property
    def constraint_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of each constraint when the variables change by their units."""
        return self.problem.constraint_sizes(np.append(self.units.state, self.units.control))

    @cached_property
    def _own(self) -> np.ndarray:
        """A row (t, Δt, the quadrature's weight, the data) for each point, and one for the end."""
        times, steps = self.times, len(self.times) - 1
        t = np.append(inside_steps(times, radau.point_times(times).T).T, times[-1])
        dt = np.append(np.repeat(np.diff(times), radau.STAGES), 0)
        weights = np.append(np.tile(radau.WEIGHTS, steps), 0)
        return np.column_stack([t, dt, weights, self.problem.data(t)])

    @cached_property
    def _shared(self) -> np.ndarray:
        problem, units = self.problem, self.units
        scales = [problem.initial, units.state, units.control, [self.cost_unit]]
        return np.concatenate([problem.parameters, *scales, *self.constraint_units])
