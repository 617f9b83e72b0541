"""Activity carries a pair of defects. The reference is a spectral replay of that activity."""

import numpy as np
from matplotlib.figure import Figure

import bridge_numerics as bn
from bridge_numerics.figures.defects import defects
from examples.gallery.spectral import Square, replay
from examples.gallery.study import Comparison, draw_strips, on_finer_grid, solved, stated_error


def pair(box: Square, height: float) -> np.ndarray:
    """q = Q_xx + i Q_xy, with two defects on the line y = `height`."""
    q = np.cos(box.x) + np.cos(box.y - height) - 0.6 + 1j * np.sin(box.y - height)
    return q / np.sqrt(np.abs(q) ** 2 + 0.6)


def reference(run: bn.Run) -> tuple[np.ndarray, float]:
    """The final q and the cost. The flow comes from a stream function, so there is no pressure."""
    p, box = run.problem.parameters, Square(2 * np.pi, run.problem.domain.shape[0])
    (activity,) = run.problem.model.inputs
    k_x, k_y = box.k
    # The curl of the force balance is (Δ − ζ) Δ stream = −curl ∇·(α Q), for v = (∂ᵧ, −∂ₓ) stream.
    response = 1 / np.where(box.k_squared > 0, box.k_squared * (box.k_squared + p["zeta"]), np.inf)

    def rate(q: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        stream = box.filtered(-2 * k_x * k_y * response, alpha * q.real)
        stream += box.filtered((k_x**2 - k_y**2) * response, alpha * q.imag)
        (s_x, s_y), (q_x, q_y) = box.grad(stream), box.grad(q)
        (s_xx, s_xy), (_, s_yy) = box.grad(s_x), box.grad(s_y)
        strain, vorticity = s_xy + 0.5j * (s_yy - s_xx), -s_xx - s_yy
        relaxation = (1 - np.abs(q) ** 2) * q + p["K"] * box.laplacian(q)
        return s_x * q_y - s_y * q_x + p["xi"] * strain + 1j * vorticity * q + relaxation

    def effort(alpha: np.ndarray) -> float:
        weight, smoothing = float(activity.weight), float(activity.gradient_weight)
        return box.integral(weight * alpha**2 - smoothing * alpha * box.laplacian(alpha)) / 2

    path, cost = replay(rate, effort, pair(box, 0), run.t, run.control)
    miss = box.integral(np.abs(path[-1] - pair(box, 1)) ** 2)
    return path[-1], cost + run.problem.terminal_weight * miss / 2


def places(run: bn.Run, q: np.ndarray | None = None) -> np.ndarray:
    """The −½ defect and the +½ defect, in `q` or else at the end of `run`."""
    q = run.state[-1, 0] + 1j * run.state[-1, 1] if q is None else q
    found = defects(q, run.problem.domain)
    minus, plus = found.places[np.argsort(found.windings)]
    return np.stack([minus, plus])


def study(figure: Figure) -> list[Comparison]:
    """Draw the director, the flow and the activity."""
    run = solved("active-nematic")
    draw_strips(figure, run, without=("p",))
    final, cost = reference(run)
    found, replayed = places(run), places(run, final)
    errors = 2 * np.abs(found - places(on_finer_grid(run)))[:, 1]
    return [
        Comparison("Cost", run.cost, cost, stated_error(run, "cost_error", "space_error")),
        Comparison("Final $y$ of the −½ defect", found[0, 1], replayed[0, 1], errors[0]),
        Comparison("Final $y$ of the +½ defect", found[1, 1], replayed[1, 1], errors[1]),
    ]
