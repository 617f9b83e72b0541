"""An attractant leads a gathering of cells. The reference is a spectral replay of its source."""

import numpy as np
from matplotlib.figure import Figure

import bridge_numerics as bn
from examples.gallery.spectral import Square, replay
from examples.gallery.study import Comparison, draw_strips, on_finer_grid, solved, stated_error


def reference(run: bn.Run) -> tuple[np.ndarray, float]:
    """The final density and the cost."""
    p, box = run.problem.parameters, Square(2 * np.pi, run.problem.domain.shape[0])

    def rate(rho: np.ndarray, source: np.ndarray) -> np.ndarray:
        attractant = box.filtered(1 / (1 + box.k_squared), rho + source)
        flux = p["chi"] * rho * (1 - rho) * box.grad(attractant)
        return p["D"] * box.laplacian(rho) - box.div(flux)

    start = 0.2 + 0.12 * np.exp(np.cos(box.x + 1) + np.cos(box.y + 1) - 2)
    weight = float(run.problem.model.inputs[0].weight)
    path, effort = replay(rate, lambda s: box.integral(s**2) / 2, start, run.t, run.control)
    distance = 2 - np.cos(box.x - p["x_0"]) - np.cos(box.y - p["y_0"])
    return path[-1], weight * effort + p["w"] * box.integral(path[-1] * distance)


def centre(run: bn.Run, rho: np.ndarray | None = None) -> np.ndarray:
    """The circular mean of each coordinate, under `rho` or else the final density of `run`."""
    rho = run.state[-1] if rho is None else rho
    return np.angle(np.sum(rho * np.exp(1j * run.problem.domain.mesh()), axis=(1, 2)))


def study(figure: Figure) -> list[Comparison]:
    """Draw the cells, the attractant and its source."""
    run = solved("keller-segel")
    draw_strips(figure, run)
    final, cost = reference(run)
    found, replayed = centre(run), centre(run, final)
    errors = 2 * np.abs(found - centre(on_finer_grid(run)))
    return [
        Comparison("Cost", run.cost, cost, stated_error(run, "cost_error", "space_error")),
        Comparison("Final $x$ of the cells' centre", found[0], replayed[0], errors[0]),
        Comparison("Final $y$ of the cells' centre", found[1], replayed[1], errors[1]),
    ]
