"""The convergence tables of docs/fields.md. They take some minutes.

python -m benchmarks.field_studies
"""

import jax
import numpy as np

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.simulation import simulate
from bridge_numerics.simulation.flows import Flow
from bridge_numerics.simulation.marching import Integrator
from tests.grid.pfhub import pfhub
from tests.grid.problems import tables

ENERGY = "(1 - phi**2)**2/4 + 0.005*grad(phi)**2"
MODELS = {
    "Allen-Cahn": ({"controls": ["reaction"], "reaction_energy": ENERGY}, 1.0),
    "Cahn-Hilliard": ({"controls": ["flux"], "transport_energy": ENERGY}, 0.02),
}
ENDS = ("0.4*cos(2*pi*x)", "0.6*tanh(2*sin(2*pi*x))")


def orders(label: str, sizes: list[int], errors: list[float]) -> None:
    """Print each error, and the order from the one before."""
    slopes = [np.nan, *(-np.diff(np.log(errors)) / np.diff(np.log(sizes)))]
    for size, error, slope in zip(sizes, errors, slopes, strict=True):
        print(f"PFHub 7 | {size} {label} | error {error:.3g} | order {slope:.2f}", flush=True)


def pfhub_in_space() -> None:
    """The L² distance from the exact solution at t = 8."""
    sizes = [100, 140, 200]
    orders(
        "cells in y",
        sizes,
        [simulate(pfhub(n), rtol=1e-7, space_error=False).error[-1] ** 0.5 for n in sizes],
    )


def pfhub_in_time() -> None:
    """The stiff solver in fixed steps, against the explicit one at a tight tolerance."""
    problem, sizes = pfhub(50), [128, 256, 512]
    reference = simulate(problem, rtol=1e-11, space_error=False)
    flow, errors = Flow(task_of(problem, steered=False).system, problem.initial.size), []
    for steps in sizes:
        integrator = Integrator(1e-10, stiff=True, substeps=steps // problem.steps)
        with jax.enable_x64(True):
            path = integrator.march(flow, reference.t, problem.start.values, None, Monitor()).path
        miss = path[-1] - reference.state[-1]
        errors.append(np.sqrt(problem.domain.cell_volume * np.sum(miss**2)))
    orders("steps", sizes, errors)


def distance(run: bn.Run, reference: bn.Run) -> float:
    """The greatest L² distance between two paths, over the distance that the reference travels."""
    apart = np.linalg.norm(run.state - reference.state, axis=1).max()
    return apart / np.linalg.norm(reference.state - reference.state[0], axis=1).max()


def closures(name: str) -> None:
    """Both particle closures against the grid, with no control and under the bridge's."""
    model, horizon = MODELS[name]
    control = {"horizon": horizon, "steps": 24, "terminal_weight": 1000.0}
    stated = tables(model, [128], "periodic", ENDS, **control)
    grid = bn.solve(bn.load_problem(stated))
    free = simulate(grid.problem, rtol=1e-9, space_error=False)
    for closure in ("paper", "consistent"):
        for count in (8, 16, 30):
            particles = {"count": count, "width": 1.3 / count, "background": -1.0}
            problem = bn.load_problem(stated | {"particles": particles | {"closure": closure}})
            run = bn.solve(problem)
            print(
                f"{name} | {closure} | N = {count}",
                f"free path {distance(simulate(problem, rtol=1e-9), free):.2g}",
                f"bridge {distance(run, grid):.2g}",
                f"cost {run.cost / grid.cost - 1:+.2g}",
                "converged" if run.converged else run.message,
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    for model_name in MODELS:
        closures(model_name)
    pfhub_in_time()
    pfhub_in_space()
