"""The mean acceleration of the optimally controlled noisy process, by Itô's formula.

The process is dx = b dt + G ∘ (u dt + √(θ/w) dW), in Stratonovich's sense, at the cost
∫ (Σ w u²/2 + V) dt. Its mean velocity is v = b + c − A∇F, with A = G w⁻¹ Gᵀ, the noise-induced
drift c and the value F. So d²E[x]/dt² = E[(∂ₜ + L) v] for its generator L. The HJB equation removes
∂ₜ∇F, and the third derivatives of F cancel with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.models.symbols import TIME

THETA = sp.Symbol("theta", positive=True)


class MeanAcceleration(NamedTuple):
    """d²E[x]/dt² = E[`law`], in the state, the `costate` ∇F and the `hessian` of F."""

    law: sp.Matrix
    costate: sp.Matrix
    hessian: sp.Matrix


def mean_acceleration(
    x: Sequence[sp.Symbol],
    drift: sp.Matrix,
    gain: sp.Matrix,
    weights: Sequence[sp.Expr],
    running_cost: sp.Expr = sp.S.Zero,
) -> MeanAcceleration:
    """The law for the drift b, (d, 1), and the gain G, (d, m), which may depend on x and on t."""
    value = sp.Function("F", real=True)(TIME, *x)
    slope = sp.Matrix([value]).jacobian(x).T
    channels = [(gain[:, k], w, gain[:, k].dot(slope)) for k, w in enumerate(weights)]

    def diffusion(f: sp.Matrix) -> sp.Matrix:
        """The noise's part of L: (θ/2w) (g·∇)², summed over the columns g of G."""
        parts = (THETA / (2 * w) * (f.jacobian(x) * g).jacobian(x) * g for g, w, _ in channels)
        return sum(parts, 0 * f)

    flow = sum((g * channel_control()(0, 1, w, along) for g, w, along in channels), drift)
    least = sum(channel_hamiltonian()(0, 1, w, along) for _, w, along in channels)
    value_rate = -(drift.dot(slope) + least + running_cost + diffusion(sp.Matrix([value]))[0])
    velocity = flow + diffusion(sp.Matrix(x))
    law = velocity.diff(TIME) + velocity.jacobian(x) * flow + diffusion(velocity)
    law = law.xreplace({value.diff(a).diff(TIME): value_rate.diff(a) for a in x})

    def named(letter: str, *axes: sp.Symbol) -> sp.Symbol:
        return sp.Symbol(f"{letter}_{''.join(sorted(map(str, axes)))}", real=True)

    costate = sp.Matrix([named("p", a) for a in x])
    hessian = sp.Matrix([[named("F", a, b) for b in x] for a in x])
    symbols = {
        node: named("p" if len(node.variables) == 1 else "F", *node.variables)
        for node in law.atoms(sp.Derivative)
        if node.expr == value
    }
    return MeanAcceleration(law.xreplace(symbols).applyfunc(sp.expand), costate, hessian)
