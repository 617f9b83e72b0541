"""Solvers that share no code with the product, with switches that seed known faults."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.integrate import solve_bvp
from scipy.interpolate import CubicSpline

import bridge_numerics as bn
from tests.support import case


@dataclass(frozen=True)
class Plant:
    """ẋ = drift(x) − gain·p, with x as (d, points). The Jacobian is by complex steps."""

    problem: object
    drift: object
    gain: object = 1.0
    weight: float | None = None
    initial: object = None
    target: object = None

    def jacobian(self, x):
        steps = 1e-30j * np.eye(len(x))[:, :, None]
        return np.stack([self.drift(x + step).imag * 1e30 for step in steps], axis=1)

    def changed(self, **fields):
        return replace(self, **fields)


def adjoint(jacobian, p):
    return -np.einsum("jin,jn->in", jacobian, p)


def pontryagin(plant, adjoint=adjoint, samples=101, guess=None, t=None):
    """SciPy's collocation on Hamilton's equations."""
    problem = plant.problem
    first = np.ravel(problem.initial if plant.initial is None else plant.initial)
    last = np.ravel(problem.target if plant.target is None else plant.target)
    size = len(first)
    gain = plant.gain if np.ndim(plant.gain) == 2 else np.diag(np.broadcast_to(plant.gain, size))

    def rates(_, z):
        x, p = z[:size], z[size:]
        return np.vstack([plant.drift(x) - gain @ p, adjoint(plant.jacobian(x), p)])

    def ends(a, b):
        miss = b[:size] - last
        end = miss if plant.weight is None else b[size:] - plant.weight * miss
        return np.concatenate([a[:size] - first, end])

    nodes = np.linspace(0, problem.horizon, 41 if size < 10 else 11)
    line = np.linspace(first, last, len(nodes)).T
    start = np.vstack([line, 0 * line]) if guess is None else guess(nodes)
    found = solve_bvp(
        rates, ends, nodes, start, tol=1e-6 if size < 10 else 1e-3, max_nodes=20000 // size**2 + 60
    )
    assert found.success, found.message
    t = np.linspace(0, problem.horizon, samples) if t is None else t
    x, p = (part.T.reshape(len(t), *problem.initial.shape) for part in np.split(found.sol(t), 2))
    return {"t": t, "state": x, "costate": p}


def path(answer):
    return {"t": answer["t"], "state": answer["state"]}


def transcribe(plant, steps, guess=None, scheme="trapezoid", iterations=3000):
    """CasADi and IPOPT on the states and controls of a landscape."""
    import casadi

    problem, size = plant.problem, len(plant.problem.initial)
    opti, t = casadi.Opti(), np.linspace(0, problem.horizon, steps + 1)
    x, u = opti.variable(size, steps + 1), opti.variable(size, steps)
    rows = np.empty(size, object)
    for index in range(size):
        rows[index] = x[index, :]
    b = casadi.vertcat(*plant.drift(rows))
    mean = b[:, :-1] if scheme == "euler" else (b[:, 1:] + b[:, :-1]) / 2
    opti.subject_to(x[:, 1:] == x[:, :-1] + t[1] * (mean + u))
    opti.subject_to(x[:, 0] == problem.initial)
    cost = t[1] * casadi.sumsqr(u) / (2 * plant.gain)
    if plant.weight is None:
        opti.subject_to(x[:, -1] == problem.target)
    else:
        cost += plant.weight / 2 * casadi.sumsqr(x[:, -1] - problem.target)
    opti.minimize(cost)
    line = np.linspace(problem.initial, problem.target, steps + 1)
    opti.set_initial(x, (line if guess is None else line + guess(t / t[-1])).T)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "max_iter": iterations}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options)
    found = opti.solve_limited()
    state, control = (np.reshape(found.value(each), (size, -1)).T for each in (x, u))
    return {"t": t, "state": state, "control": control}


def displacement(problem, samples=21):
    """POT's one-dimensional plan between finely split cells, moved along straight lines."""
    import ot

    parts, mass = 1000, problem.initial.sum() * problem.domain.cell_volume
    fine = problem.replace({"domain.shape": [parts * problem.domain.shape[0]]})
    x = fine.domain.axes()[0]
    first, last = (each / each.sum() for each in (fine.initial, fine.target))
    plan = ot.emd_1d(x, x, first, last, dense=False).tocoo()
    t, centres = np.linspace(0, problem.horizon, samples), problem.domain.axes()[0]
    edges = np.linspace(*problem.domain.bounds[0], len(centres) + 1)
    state = []
    for share in t / problem.horizon:
        places = (1 - share) * x[plan.row] + share * x[plan.col]
        order = np.argsort(places)
        below = np.cumsum(plan.data[order]) - plan.data[order] / 2
        state.append(CubicSpline(edges, np.interp(edges, places[order], below))(centres, 1))
    return {"t": t, "state": mass * np.array(state)}


def _stack(*rows):
    return list(rows) if rows[0].__class__.__module__.startswith("casadi") else np.array(rows)


@cache
def plant(name):
    """A problem, and the same physics written out again by hand."""
    if name in _LANDSCAPES:
        return Plant(case(name), *_LANDSCAPES[name])
    return _OTHERS[name]()


_LANDSCAPES = {
    "relaxation": (lambda z: _stack(-z[0]),),
    "double-well": (lambda z: _stack(4 * z[0] * (1 - z[0] ** 2)),),
    "bent-path": (lambda z: _stack(-2 * z[0] * z[1], -(z[0] ** 2)),),
    "spiral": (lambda z: _stack(-z[0] / 2 - 2 * z[1], 2 * z[0] - z[1] / 2), 0.5, 50.0),
    "maier-stein": (
        lambda z: _stack(z[0] - z[0] ** 3 - 10 * z[0] * z[1] ** 2, -(1 + z[0] ** 2) * z[1]),
    ),
}


def _soft_spiral():
    stiff = plant("spiral")
    return stiff.changed(problem=stiff.problem.replace({"control.terminal_weight": 4}), weight=4.0)


def trio_drift(z, pairs=2.0):
    """Three bodies (x, φ) that attract, with states that decay."""
    x, phi = z[0::2], z[1::2]
    apart = x[:, None] - x[None]
    pull = -pairs * np.sum(apart * np.exp(-(apart**2) / 2), axis=1)
    return np.stack([pull, x * 0 - phi - phi**3], axis=1).reshape(z.shape)


def _trio(horizon=0.7):
    problem = bn.load_problem(
        {
            "model": {
                "kind": "particles",
                "coordinates": ["x"],
                "states": ["phi"],
                "energy": "phi**2/2 + phi**4/4",
                "pair_energy": "-exp(-(x_i - x_j)**2/2)",
            },
            "control": {
                "horizon": horizon,
                "gamma_u": 1.0,
                "gamma_v": 3.0,
                "terminal_weight": 12.0,
            },
            "states": {
                "initial": [[-0.5, 0.0], [0.0, 0.5], [0.4, -0.5]],
                "target": [[-1.0, 1.0], [0.3, -1.0], [1.0, 1.0]],
            },
        }
    )
    return Plant(problem, trio_drift, np.tile([1, 1 / 3], 3), 12.0)


def laplacian(cells):
    """The spectral Laplacian on the periodic unit interval."""
    waves = 2 * np.pi * np.fft.fftfreq(cells, 1 / cells)
    return np.fft.ifft(-(waves[:, None] ** 2) * np.fft.fft(np.eye(cells), axis=0), axis=0).real


def line_field(model, control, initial, target):
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": ["phi"], **model},
            "domain": {
                "coordinates": ["x"],
                "bounds": [0, 1],
                "shape": [32],
                "boundary": "periodic",
            },
            "control": control,
            "states": {"initial": initial, "target": target},
        }
    )


def _allen_cahn(horizon=0.4):
    model = {"controls": ["reaction"], "reaction_energy": "(1 - phi**2)**2 + 0.01/2*grad(phi)**2"}
    problem = line_field(model, {"horizon": horizon}, "0.8*cos(2*pi*x)", "0.2 + 0.7*sin(2*pi*x)")
    matrix = laplacian(32)
    return Plant(problem, lambda z: 4 * z * (1 - z**2) + 0.01 * matrix @ z)


def _two_channels():
    model = {"mobility": "0.03", "transport_energy": "phi**2/2"}
    control = {"horizon": 1.0, "gamma_u": 0.5, "gamma_v": 2.0, "terminal_weight": 2.0}
    problem = line_field(model, control, "cos(2*pi*x)", "0.8 - cos(2*pi*x)")
    matrix = 0.03 * laplacian(32)
    return Plant(problem, lambda z: matrix @ z, -matrix / 0.5 + np.eye(32) / 2.0, 2.0)


_OTHERS = {
    "soft-spiral": _soft_spiral,
    "trio": _trio,
    "brief-trio": lambda: _trio(0.25),
    "allen-cahn": _allen_cahn,
    "brief-allen-cahn": lambda: _allen_cahn(0.1),
    "two-channels": _two_channels,
}
