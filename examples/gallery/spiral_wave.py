"""A forcing moves the core of a spiral wave. The reference is a spectral replay of that forcing."""

import numpy as np
from matplotlib.figure import Figure

import bridge_numerics as bn
from bridge_numerics.figures.defects import defects
from examples.gallery.spectral import Square, replay
from examples.gallery.study import Comparison, draw_strips, on_finer_grid, solved, stated_error


def reference(run: bn.Run) -> tuple[np.ndarray, float]:
    """The final ψ and the cost. The box is mirrored in its walls, which makes it periodic."""
    p, domain = run.problem.parameters, run.problem.domain
    cells, side = domain.shape[0], domain.lengths[0]
    box = Square(2 * side, 2 * cells)
    own = (..., *[slice(cells // 2, -cells // 2)] * 2)

    def mirrored(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(cells // 2,) * 2] * 2, "symmetric")

    def rate(psi: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        growth = 1 + 1j * p["omega"] - (1 + 1j * p["c"]) * np.abs(psi) ** 2
        return growth * psi + box.laplacian(psi) + forcing

    z = (box.x + 1j * box.y)[own]
    r = np.sqrt(np.abs(z + p["a"]) ** 2 + 3)
    start = mirrored((z + p["a"]) / r * np.exp(1j * p["k"] * r))
    forcing = mirrored(run.control[:, 0] + 1j * run.control[:, 1])
    path, effort = replay(rate, lambda s: box.integral(abs(s[own]) ** 2) / 2, start, run.t, forcing)
    final, hole = path[-1][own], (1 - p["k"] ** 2) * (1 - 2 / (np.abs(z - p["a"]) ** 2 + 2))
    return final, effort + p["w"] * box.integral((np.abs(final) ** 2 - hole) ** 2) / 2


def core(run: bn.Run, psi: np.ndarray | None = None) -> np.ndarray:
    """The place of the one defect, in `psi` or else at the end of `run`."""
    psi = run.state[-1, 0] + 1j * run.state[-1, 1] if psi is None else psi
    (place,) = defects(psi, run.problem.domain).places
    return place


def study(figure: Figure) -> list[Comparison]:
    """Draw the amplitude and the phase."""
    run = solved("spiral-wave")
    draw_strips(figure, run)
    final, cost = reference(run)
    errors = 2 * np.abs(core(run) - core(on_finer_grid(run)))
    return [
        Comparison("Cost", run.cost, cost, stated_error(run, "cost_error", "space_error")),
        Comparison("Final $x$ of the core", core(run)[0], core(run, final)[0], errors[0]),
    ]
