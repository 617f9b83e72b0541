"""The numerical side of the errata. Every right-hand side is lambdified from a derivation."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from scipy import integrate, linalg, optimize

from bridge_theory.calculus.operators import Grad
from bridge_theory.models.symbols import GAMMA_V, real
from bridge_theory.paper.bending import point_flow
from bridge_theory.paper.forms import AXES, at, diff, replaced, value
from bridge_theory.paper.interpolation import LEVEL, MOMENTUM, REACTION, first_integral, site
from bridge_theory.paper.proofs import Equation, require
from bridge_theory.paper.stochastic import ADJOINT, LANDSCAPE, adjoint
from bridge_theory.paper.symbols import SITE


def optimal_cost(reaction: sp.Expr, horizon: float) -> float:
    """The cost from −1 to 1 at one site with γ = 1, by the first integral."""
    integrands = (first_integral().results[name].right.args[0] for name in ("duration", "cost"))
    duration, cost = (_over_the_wells(x.subs(REACTION, reaction), LEVEL) for x in integrands)
    level = optimize.brentq(lambda x: duration(np.exp(x)) - horizon, -12, 14, xtol=1e-13)
    return cost(np.exp(level))


def constant_cost(reaction: sp.Expr, horizon: float) -> float:
    """The same under the paper's (8), whose control is constant."""
    duration = _over_the_wells(1 / (reaction + real("S")), real("S"))
    barrier = -min(sp.lambdify(SITE, reaction)(np.linspace(-1, 1, 2001)))
    control = optimize.brentq(lambda x: duration(x) - horizon, 1.01 * barrier, 1e4, xtol=1e-13)
    return control**2 * horizon / 2


def _flow(potential: sp.Expr) -> Callable[[float, np.ndarray], np.ndarray]:
    """d(x, p)/dt with γ = 1."""
    flow = point_flow(-Grad(potential), sp.S.One)
    compiled = sp.lambdify(flow.variables, list(flow.rates))
    return lambda _, point: np.array(np.broadcast_arrays(*compiled(*point)))


def deflection(potential: sp.Expr) -> float:
    """How far the optimal path from (0, 0) to (1, 1) in unit time is from its chord at t = ½."""
    times = np.linspace(0, 1, 41)
    solution = integrate.solve_bvp(
        _flow(potential),
        lambda first, last: np.r_[first[:2], last[:2] - 1],
        times,
        np.array([times, times, 0 * times - 1, 0 * times - 1]),
        tol=1e-9,
    )
    require(solution.success, "the boundary-value problem converged")
    x, y = solution.sol(0.5)[:2]
    return abs(x - y) / np.sqrt(2)


def propagated(potential: sp.Expr, start: Sequence[float], time: float) -> list[np.ndarray]:
    """The costate after `time` from (x, y, p_x, p_y), and the plain exponential's prediction."""
    flow = _flow(potential)
    hessian = sp.lambdify(AXES, sp.hessian(potential, AXES))
    final = integrate.solve_ivp(
        lambda t, z: np.r_[flow(t, z[:4]), hessian(*z[:2]).ravel()],
        (0, time),
        np.r_[start, np.zeros(4)],
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    return [final[2:4], linalg.expm(final[4:].reshape(2, 2)) @ np.array(start[2:])]


def least_cost(drift: Sequence[sp.Expr], horizon: float, bow: float, steps: int = 60) -> float:
    """Descend the midpoint-rule cost from (−1, 0) to (1, 0), starting on a path bowed by `bow`."""
    speeds, step = sp.symbols("v_x v_y", real=True), horizon / steps
    density = sp.Add(*((v - b) ** 2 / 2 for v, b in zip(speeds, drift, strict=True)))
    variables = [*AXES, *speeds]
    compiled = sp.lambdify(variables, [density, *(density.diff(x) for x in variables)], cse=True)
    angle = np.linspace(0, np.pi, steps + 1)
    path = np.array([-np.cos(angle), bow * np.sin(angle)])

    def cost(inner: np.ndarray) -> tuple[float, np.ndarray]:
        path[:, 1:-1] = inner.reshape(2, -1)
        spent, *slopes = compiled(*(path[:, 1:] + path[:, :-1]) / 2, *np.diff(path) / step)
        middle, speed = step * np.array(slopes[:2]) / 2, np.array(slopes[2:])
        return step * spent.sum(), ((middle + speed)[:, :-1] + (middle - speed)[:, 1:]).ravel()

    found = optimize.minimize(cost, path[:, 1:-1].flatten(), jac=True, method="CG", tol=1e-5)
    require(found.success, "the descent converged")
    return float(found.fun)


def path_integral_control(stiffness: float, noise: float, law: Equation | None = None) -> float:
    """The exact mean of the path-integral estimate of u at x = T = γ = θ = 1.

    The potential is stiffness · x²/2 and Ψ = x²/2. The adjoint is integrated back from the end by
    `law`, which by default is the derived one.
    """
    law = law or adjoint().results["descent"]
    rate = replaced(value(law.right), {LANDSCAPE: stiffness * AXES[0] ** 2 / 2})[0]
    growth = float(diff(rate, value(ADJOINT)[0]))
    variance = 2 * noise * integrate.quad(lambda t: np.exp(-2 * stiffness * t), 0, 1)[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    ends = np.exp(-stiffness) + np.sqrt(variance) * nodes
    return -np.average(np.exp(-growth) * ends, weights=weights * np.exp(-(ends**2) / 2))


def riccati_control(stiffness: float) -> float:
    """The optimal u of that problem, from the HJB equation with F = k(t) x²/2 + c(t)."""
    gain, (hamiltonian, _) = real("k"), site(-sp.Float(stiffness) * SITE)
    density = at(value(hamiltonian), {MOMENTUM: gain * SITE, GAMMA_V: 1})
    rate = sp.lambdify(gain, -density.diff(SITE, 2))
    found = integrate.solve_ivp(lambda _, k: rate(k), (1, 0), [1.0], rtol=1e-10, atol=1e-12)
    return -found.y[0, -1]


def lattice_response(gram: sp.Expr, spacing: float) -> tuple[float, float]:
    """The relaxation rate and the diffusivity of particles that descend Σ aᵢ aⱼ G(rᵢⱼ)/2.

    They stand on a square lattice and make φ = 1. A shift sin qx decays at the rate
    a² Σ ∂ₓ²G (1 − cos qx), which for a long wave is q² times the diffusivity.
    """
    x, y = AXES
    pair = gram.subs(real("r"), sp.sqrt(x**2 + y**2))
    sites = np.meshgrid(*[spacing * np.arange(-30, 31)] * 2)
    rate, moment = np.sum(sp.lambdify(AXES, [pair, x**2 * pair.diff(x, 2)])(*sites), axis=(1, 2))
    squared_amplitude = spacing**2 / rate  # φ² = a² n² k², and Σ G = n k².
    return rate, squared_amplitude * moment / 2


def _over_the_wells(integrand: sp.Expr, parameter: sp.Symbol) -> Callable[[float], float]:
    compiled = sp.lambdify((SITE, parameter), integrand.subs(GAMMA_V, 1), "math")
    return lambda number: integrate.quad(
        compiled, -1, 1, (number,), points=(-0.99, 0, 0.99), epsabs=0, epsrel=1e-11, limit=200
    )[0]
