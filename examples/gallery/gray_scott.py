"""Light writes a pattern into a Gray-Scott reactor. The reference is direct shooting in CasADi."""

import casadi as ca
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import bridge_numerics as bn
from examples.gallery.shooting import least_cost
from examples.gallery.study import Comparison, solved, stated_error


def reference(problem: bn.Problem) -> tuple[float, float]:
    """The cost and its error, with the five-point Laplacian and classical Runge-Kutta steps."""
    (n, _), area, p = problem.domain.shape, problem.domain.cell_volume, problem.parameters
    line = sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n))
    laplacian = ca.DM(sparse.csc_matrix(sparse.kronsum(line, line) / area).sorted_indices())
    state, light = ca.MX.sym("state", 2 * n * n), ca.MX.sym("light", n * n)

    def rate(x: ca.MX) -> ca.MX:
        a, b = ca.vertsplit(x, n * n)
        return ca.vertcat(
            p["D_a"] * laplacian @ a - a * b**2 + p["F"] * (1 - a),
            p["D_b"] * laplacian @ b + a * b**2 - (p["F"] + p["k"]) * b + light,
        )

    def step(dt: float) -> ca.Function:
        k1 = rate(state)
        k2 = rate(state + dt / 2 * k1)
        k3 = rate(state + dt / 2 * k2)
        k4 = rate(state + dt * k3)
        return ca.Function("step", [state, light], [state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])

    def miss(x: ca.MX) -> ca.MX:
        return (
            problem.terminal_weight * area * ca.sumsqr(x[n * n :] - problem.target[1].ravel()) / 2
        )

    return least_cost(step, problem.initial.ravel(), miss, problem.horizon, 40, area, (0, np.inf))


def study(figure: Figure) -> list[Comparison]:
    """Draw the species and the light that makes it."""
    run = solved("gray-scott")
    nodes = np.linspace(0, len(run.t) - 1, 5).astype(int)
    figure.set_size_inches(8, 2.75)
    top, bottom = figure.subplots(2, 6, subplot_kw={"xticks": [], "yticks": []})
    rows = [
        (top, [*run.state[nodes, 1], run.problem.target[1]], "species $b$", "viridis"),
        (bottom[:5], run.control[nodes], "light", "inferno"),
    ]
    for row, frames, label, colours in rows:
        for axes, frame in zip(row, frames, strict=True):
            image = axes.imshow(frame.T, colours, vmin=0, vmax=np.max(frames), origin="lower")
        row[0].set_ylabel(label)
        beside = (1.06, 0, 0.07, 1) if row is top else (0, 0, 0.07, 1)
        figure.colorbar(image, cax=(top[5] if row is top else bottom[5]).inset_axes(beside))
    for axes, title in zip(top, [*(f"$t$ = {t:g}" for t in run.t[nodes]), "target"], strict=True):
        axes.set_title(title)
    bottom[5].set(frame_on=False, box_aspect=1)
    cost, error = reference(run.problem)
    return [Comparison("Cost", run.cost, cost, error + stated_error(run, "cost_error"))]
