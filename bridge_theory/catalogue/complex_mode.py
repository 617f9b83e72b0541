"""A wave of the linear complex Ginzburg-Landau equation ψ_t = (μ + iω)ψ + D(1 + iβ)Δψ + S.

The wave A exp(ikx) has Ȧ = (σ + iν)A + S, with σ = μ − Dk² and ν = ω − Dβk². In the frame that
turns at the rate ν, each real part of A is an Ornstein-Uhlenbeck bridge, and turning costs nothing.
A goes from a to b exp(iθ), and the complex costate is Λ = −γS.
"""

import sympy as sp

from bridge_theory.catalogue import common
from bridge_theory.catalogue.common import COST_RANGES, T, effort, gamma, relaxing, t, x
from bridge_theory.catalogue.solution import Range, Solution

mu, omega, D, beta, a, b, theta = sp.symbols("mu omega D beta a b theta", real=True)
k = 2 * sp.pi
growth, frequency = mu - D * k**2, omega - D * beta * k**2
lag = theta - frequency * T  # The phase that the control must make up.
parts = (relaxing(growth, a, b * sp.cos(lag)), relaxing(growth, sp.S.Zero, b * sp.sin(lag)))


def wave(re: sp.Expr, im: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and imaginary parts of (re + i im) exp(i(kx + νt))."""
    cos, sin = sp.cos(k * x + frequency * t), sp.sin(k * x + frequency * t)
    return re * cos - im * sin, re * sin + im * cos


SOLUTION = Solution(
    "complex-mode",
    "a wave of the linear complex Ginzburg-Landau equation is turned in phase",
    {
        "mu": Range(1.0, 0.0, 1.0),
        "omega": Range(2.0, -2.0, 3.0),
        "D": Range(0.05, 0.04, 0.08),
        "beta": Range(0.5, -1.0, 1.0),
        "a": Range(1.0, 0.0, 1.5),
        "b": Range(1.0, 0.5, 2.0),
        "theta": Range(1.5, -3.0, 3.0),
    }
    | COST_RANGES,
    {
        "model": {
            "kind": "field",
            "fields": {"psi": "complex"},
            "controls": ["reaction"],
            "reaction": ["(mu + I*omega)*psi + D*(1 + I*beta)*laplacian(psi)"],
        },
        "domain": common.unit_interval(),
        "control": {"horizon": T, "gamma_v": gamma},
    },
    state=wave(*parts),
    costate=wave(*(-gamma * effort(part, growth * part) for part in parts)),
    features=("types",),
)
