"""Two bounded electrodes move a drop. The reference is direct shooting in CasADi."""

import casadi as ca
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import bridge_numerics as bn
from examples.gallery.shooting import least_cost
from examples.gallery.study import Comparison, solved, stated_error


def reference(problem: bn.Problem) -> tuple[float, float]:
    """The cost and its error, by finite volumes on the same cells and the integrator CVODES."""
    (x,), dx, p = problem.domain.axes(), problem.domain.cell_volume, problem.parameters
    h, inputs = ca.SX.sym("h", len(x)), ca.SX.sym("inputs", 2)

    def divergence(flux: ca.SX) -> ca.SX:
        return ca.diff(ca.vertcat(0, flux, 0)) / dx

    pull = inputs[0] * np.exp(-((x - 5) ** 2) / 2) + inputs[1] * np.exp(-((x - 7) ** 2) / 2)
    wetting = p["A"] * (p["e"] ** 2 / h**3 - p["e"] ** 3 / h**4)
    pressure = wetting - divergence(ca.diff(h) / dx) - pull
    rate = divergence(((h[1:] + h[:-1]) / 2) ** 3 * ca.diff(pressure) / dx)

    def step(dt: float) -> ca.Function:
        options = {"reltol": 1e-8, "abstol": 1e-9, "linear_solver": "csparse"}
        flow = ca.integrator("flow", "cvodes", {"x": h, "p": inputs, "ode": rate}, 0, dt, options)
        return flow.factory("step", ["x0", "p"], ["xf"])

    def miss(end: ca.MX) -> ca.MX:
        return problem.terminal_weight * dx * ca.sumsqr(end - problem.target) / 2

    bounds = tuple(map(float, problem.model.inputs[0].bounds))
    return least_cost(step, problem.initial, miss, problem.horizon, 15, 1.0, bounds)


def study(figure: Figure) -> list[Comparison]:
    """Draw the drop on its way, and the two inputs."""
    run = solved("drop")
    (x,), limit = run.problem.domain.axes(), float(run.problem.model.inputs[0].bounds[1])
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for share in np.linspace(0, 1, 5):
        k = round(share * (len(run.t) - 1))
        colour = colormaps["viridis"](0.85 * share)
        left.plot(x, run.state[k], color=colour, label=f"$t$ = {run.t[k]:g}")
    left.plot(x, run.problem.target, "k:", label="target")
    for name, place, values in zip(("near", "far"), (5, 7), run.control.T, strict=True):
        (line,) = right.plot(run.t, values, label=name)
        left.plot([place - 0.8, place + 0.8], [0.05] * 2, color=line.get_color(), lw=5)
    right.axhline(limit, color="0.4", ls="--", lw=0.8, label="limit")
    left.set(xlabel="$x$", ylabel="height $h$", ylim=(0, None), xlim=(0, 10))
    right.set(xlabel="$t$", ylabel="electrode", ylim=(None, 1.25 * limit))
    left.legend(loc="upper left")
    right.legend(ncols=3, loc="upper center")
    cost, error = reference(run.problem)
    allowed = error + stated_error(run, "cost_error", "space_error")
    return [Comparison("Cost", run.cost, cost, allowed)]
