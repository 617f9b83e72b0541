"""The control problem of a landscape or of a few bodies. A landscape is a single body.

    ẋᵢ = b(xᵢ, aᵢ) + Σ_{j≠i} f(xᵢ, xⱼ, aᵢ) + uᵢ

The control holds each body's built-in controls u and then its own inputs a, and ends with the
uniform inputs.
"""

from itertools import permutations
from typing import Any

import casadi
import numpy as np
import sympy as sp

from bridge_numerics.collocation.control_problem import ControlProblem, Equations, Interval
from bridge_numerics.collocation.posing import Posing
from bridge_numerics.discretise.body_targets import body_targets
from bridge_numerics.discretise.inputs import input_bounds, require_input_weights
from bridge_numerics.discretise.layout import InputLayout
from bridge_numerics.lambdify import to_casadi
from bridge_numerics.problem import Problem
from bridge_theory.models import Constraint, LandscapeModel, ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, TIME

# The inputs' weights are tested at so many points of the straight path.
_WEIGHT_SAMPLES = 5


class Bodies(Posing):
    """The parameters of the control problem are those of the file, and then the target's sites,
    the terminal weights and the channels' weights.
    """

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        assert isinstance(model, LandscapeModel | ParticleModel)
        self.problem, self.model = problem, model
        self.variables = model.variables if isinstance(model, ParticleModel) else model.coordinates
        self.rows = problem.start.values.reshape(-1, len(self.variables))
        self.places = problem.start.values.shape[:-1]
        moves = np.arange(len(self.variables)) < len(model.coordinates)
        self.gammas = np.where(moves, problem.gamma_u, problem.gamma_v)
        driven = np.where(moves, "flux" in model.controls, "reaction" in model.controls)
        self.channels = np.flatnonzero(driven)
        self.uniform = np.array([each.uniform for each in model.inputs], bool)
        self.held = np.ones(self.rows.shape, bool)
        if problem.end is not None and not problem.constrained.all():
            self.held = problem.constrained.reshape(self.rows.shape)
        goal, ends = body_targets(problem, self.rows, self.gammas * self.held[0])
        self.sites = goal.reshape(len(self.rows), -1, len(self.variables))
        self.ends = tuple(np.where(self.held, end, self.rows).ravel() for end in ends)

    def numbers(self) -> dict[str, Any]:
        problem, bounds = self.problem, input_bounds(self.problem)
        if bounds is None:
            bounds = np.tile([-np.inf, np.inf], (len(self.uniform), 1))
        weights = problem.terminal_weights

        def data(times: np.ndarray) -> np.ndarray:
            columns = list(problem.data_at(times).values())
            return np.reshape(columns, (-1, len(times))).T

        return self._shared_numbers(self.ends[0][problem.pinned.ravel()]) | {
            "data": data,
            "initial": self.rows.ravel(),
            "parameters": np.concatenate(
                [problem.parameter_values, self.sites, weights, self.gammas], axis=None
            ),
            "control_bounds": Interval(
                self._arranged(-np.inf, bounds[:, 0]), self._arranged(np.inf, bounds[:, 1])
            ),
        }

    def control_problem(self) -> ControlProblem:
        problem, (count, width) = self.problem, self.rows.shape
        equations, weights = self._equations()
        found = ControlProblem(
            equations,
            ends=self.ends,
            state_groups=np.tile(np.arange(width), count),
            control_groups=self._arranged(self.channels, width + np.arange(len(self.uniform))),
            **self.numbers(),
        )
        if self.model.inputs:
            fractions = np.linspace(0, 1, _WEIGHT_SAMPLES)
            line = found.initial + np.outer(fractions, self.ends[0] - found.initial)
            controls = np.zeros((len(line), len(found.control_groups)))
            (values,) = found.function(weights)(fractions * problem.horizon, line, controls)
            require_input_weights(problem, list(values.swapaxes(0, 1)))
        return found

    def shown(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), *self.problem.start.values.shape)

    def shown_controls(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        layout = InputLayout(
            self.problem.start.values.shape,
            uniform=tuple(self.uniform.tolist()),
            channels=tuple(self.channels.tolist()),
        )
        if self.model.inputs:
            return layout.controls(controls)
        direct = np.zeros((len(controls), *self.rows.shape))
        direct[..., self.channels] = controls.reshape(len(controls), len(self.rows), -1)
        return {"control": self.shown(direct)}

    def squared_errors(self, states: np.ndarray) -> np.ndarray:
        misses = states.reshape(len(states), len(self.rows), 1, -1) - self.sites
        return np.sum(self.held[:, None] * misses**2, axis=3).min(axis=2).sum(axis=1)

    def _arranged(self, direct: Any, inputs: np.ndarray) -> np.ndarray:
        """A vector shaped as the control, from values for the channels and for the inputs."""
        row = np.append(np.broadcast_to(direct, len(self.channels)), inputs[~self.uniform])
        return np.append(np.tile(row, len(self.rows)), inputs[self.uniform])

    def _equations(self) -> tuple[Equations, casadi.SX]:
        """The equations, and the weight of each input (rows) on each body (columns)."""
        problem, model, (count, width) = self.problem, self.model, self.rows.shape
        each_body = len(self.channels) + int(np.sum(~self.uniform))
        t, x = casadi.SX.sym("t"), casadi.SX.sym("x", count * width)
        u = casadi.SX.sym("u", count * each_body + int(self.uniform.sum()))
        parameters = casadi.SX.sym("parameters", len(problem.parameters))
        data, sites = (
            casadi.SX.sym("data", len(model.data)),
            casadi.SX.sym("sites", self.sites.size),
        )
        deltas, gammas = casadi.SX.sym("deltas", count * width), casadi.SX.sym("gammas", width)
        states = _grouped(x, width)
        controls = _grouped(u, each_body) if each_body else [[]] * count

        def named(names: Any, values: Any) -> dict[sp.Expr, Any]:
            return dict(zip(names, values, strict=True))

        own_inputs = [each.variable for each in model.inputs if not each.uniform]
        uniform_inputs = [each.variable for each in model.inputs if each.uniform]
        shared = {TIME: t, BODY_COUNT: count} | named(model.data, data.elements())
        shared |= named(problem.parameter_symbols, parameters.elements())
        shared |= named(uniform_inputs, u.elements()[count * each_body :])
        scopes = [
            shared | named(self.variables, state) | named(own_inputs, own[len(self.channels) :])
            for state, own in zip(states, controls[:count], strict=True)
        ]

        def total(expr: sp.Expr, bodies: int = count) -> casadi.SX:
            return sum((to_casadi([expr], scope) for scope in scopes[:bodies]), casadi.SX(0))

        drift = model.self_drift() if isinstance(model, ParticleModel) else model.passive_drift()
        rates, effort = [to_casadi(drift, scope) for scope in scopes], casadi.SX(0)
        if isinstance(model, ParticleModel):
            forces, names = model.neighbour_drift(), [model.pair_variables(end) for end in "ij"]
            for i, j in permutations(range(count), 2):
                pair = named(names[0], states[i]) | named(names[1], states[j])
                rates[i] += to_casadi(forces, scopes[i] | pair)
        for rate, own in zip(rates, controls, strict=False):
            for channel, push in zip(self.channels, own, strict=False):
                rate[channel] += push
                effort += gammas[int(channel)] * push**2 / 2
        for each in model.inputs:
            effort += total(each.weight * each.variable**2 / 2, 1 if each.uniform else count)
        terminal = total(model.terminal_cost or sp.S.Zero)
        if problem.terminal_weights.any():
            terminal += self._weighted_error(states, sites, deltas) / 2

        def rows(constraint: Constraint) -> casadi.SX:
            if constraint.kind == "total":
                return total(constraint.expr)
            bodies = scopes if self._shape(constraint) else scopes[:1]
            return casadi.vertcat(*(to_casadi([constraint.expr], scope) for scope in bodies))

        # For each control, its input and its body. A push belongs to none.
        inputs = self._arranged(-1, np.arange(len(model.inputs))).astype(int)
        bodies = np.append(np.repeat(np.arange(count), each_body), [0] * self.uniform.sum())
        sparsities = [
            to_casadi([model.inputs[k].sparsity], scopes[int(body)]) if k >= 0 else casadi.SX(0)
            for k, body in zip(inputs, bodies, strict=True)
        ]
        equations = Equations(
            t,
            x,
            u,
            casadi.vertcat(parameters, sites, deltas, gammas),
            data,
            rate=casadi.vertcat(*rates),
            control_cost=effort,
            running_cost=total(model.running_cost),
            terminal_cost=terminal,
            sparsity=casadi.vertcat(*sparsities),
            static=tuple(j for j, k in enumerate(inputs) if k >= 0 and model.inputs[k].static),
            **self._shared_equations(x, rows, lambda each: to_casadi([each.limit], shared)),
        )
        weights = [to_casadi([each.weight for each in model.inputs], scope) for scope in scopes]
        return equations, casadi.horzcat(*weights)

    def _weighted_error(self, states: list[list[Any]], sites: Any, weights: Any) -> casadi.SX:
        """Σ δ (x − site)² over the bodies, each with the nearest of its sites."""
        places, each = _grouped(sites, len(self.variables)), self.sites.shape[1]
        error = casadi.SX(0)
        for body, (state, own) in enumerate(
            zip(states, _grouped(weights, len(self.variables)), strict=True)
        ):
            distances = [
                casadi.dot(
                    casadi.vertcat(*own), (casadi.vertcat(*state) - casadi.vertcat(*place)) ** 2
                )
                for place in places[body * each : (body + 1) * each]
            ]
            error += casadi.mmin(casadi.vertcat(*distances))
        return error


def _grouped(vector: casadi.SX, size: int) -> list[list[Any]]:
    """The entries of `vector`, `size` at a time."""
    entries = vector.elements()
    return [entries[first : first + size] for first in range(0, len(entries), size)]
