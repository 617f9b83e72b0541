"""Path integral control over a barrier, against the backward Kolmogorov equation."""

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import bridge_numerics as bn
from examples.gallery.study import Comparison, file_of, solved

_STARTS = (-1.2, -0.9, -0.6, -0.3, 0.0, 0.3, 0.6)


def reference(problem: bn.Problem, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Places, and the control 2D ∂ log ψ/∂x there at t = 0.

    ψ solves ψ_t − U′ψ_x + Dψ_xx = 0 from ψ(T) = exp(−Ψ/2D). The equation is discretised as a
    random walk in detailed balance, whose error is of second order in the spacing.
    """
    (x, dx), noise = np.linspace(-2.4, 2.4, points, retstep=True), problem.noise
    rise = np.diff((1 - x**2) ** 2) / (2 * noise)
    jumps = noise / dx**2 * (np.diag(np.exp(-rise), 1) + np.diag(np.exp(rise), -1))
    final = np.exp(-problem.terminal_weight * (x - problem.target) ** 2 / (4 * noise))
    psi = expm(problem.horizon * (jumps - np.diag(jumps.sum(axis=1)))) @ final
    return x, 2 * noise * np.gradient(np.log(psi), dx)


def study(figure: Figure) -> list[Comparison]:
    """Draw the feedback law at t = 0, with and without noise."""
    problem = bn.load_problem(file_of("noisy-well"))
    coarse, fine = reference(problem, 321), reference(problem, 641)
    steps = [bn.apic_control(problem, state=[x]) for x in _STARTS]
    control = np.array([step.control[0] for step in steps])
    error = np.array([step.standard_error[0] for step in steps])
    quiet = [
        solved("noisy-well", {"states.initial": [x], "control.noise": None, "apic": None})
        for x in _STARTS
    ]
    left, right = figure.subplots(1, 2)
    shown = (fine[0] > -1.3) & (fine[0] < 0.7)
    left.plot(fine[0][shown], fine[1][shown], label="Kolmogorov's equation")
    left.plot(_STARTS, [run.control[0, 0] for run in quiet], "s", ms=4, label="without noise")
    left.errorbar(_STARTS, control, 2 * error, fmt="ko", ms=4, mfc="w", label="APIC")
    left.set(xlabel="$x$", ylabel="control $u$ at $t$ = 0")
    left.locator_params("x", nbins=5)
    left.legend()
    for seed in range(3):
        run = bn.solve(problem, "apic", paths=256, seed=seed)
        right.plot(run.t, run.state, "k", lw=0.7, label=None if seed else "APIC in closed loop")
    right.plot(quiet[1].t, quiet[1].state, "C1", label="without noise")
    right.set(xlabel="$t$", ylabel="$x$")
    right.legend()
    rows = []
    for k in (1, 4):
        exact, rough = (np.interp(_STARTS[k], *each) for each in (fine, coarse))
        # Three standard errors, the reference's own error, and the bridge's error of the time step.
        share = abs(quiet[k].details["cost_error"] / quiet[k].cost)
        allowed = 3 * error[k] + abs(exact - rough) + 2 * share * abs(exact)
        rows.append(Comparison(f"Control at x = {_STARTS[k]:g}", control[k], exact, allowed))
    return rows
