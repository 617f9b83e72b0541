"""The mean acceleration of the optimally controlled noisy process, which tests a sampler."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Dot, Grad, Laplacian
from bridge_theory.derivation.mean_acceleration import THETA, mean_acceleration
from bridge_theory.models.symbols import TIME, real
from bridge_theory.paper.bending import DRIFT, JACOBIAN
from bridge_theory.paper.forms import (
    AXES,
    Expectation,
    Flow,
    Transposed,
    at,
    diff,
    letter,
    replaced,
    root,
    value,
)
from bridge_theory.paper.proofs import under
from bridge_theory.paper.section import Section
from bridge_theory.paper.stochastic import GAMMA, MU, NOISES, NU, WEIGHTS, particle_hjb
from bridge_theory.paper.symbols import POSITION, POTENTIAL, SITE, X, Y, field, function

_NOISE, _VALUE = real("D"), field("F")


@cache
def acceleration() -> Section:
    """Newton's law for the mean, for a gradient, for any drift, and for a gain that varies."""
    section = Section("The mean acceleration under noise (S3.2 and S4)")
    section.say(
        r"""Take a static drift $\mathbf{b}$, one weight $\gamma$ and one noise $D$, so that
        $\theta = 2\gamma D$. The weighted paths then have the law of the optimally controlled
        process, whose drift is"""
    )
    velocity = section.define(r"\mathbf{v}", DRIFT - Grad(_VALUE) / GAMMA)
    section.say(
        r"""The mean of a quantity changes by the mean of its generator (Dynkin's formula). Used
        twice, that gives"""
    )
    mean, flow = letter(r"\mathbf{a}", _law(DRIFT)), Flow(AXES, list(value(velocity)))
    section.quote(Flow()(Flow()(Expectation(POSITION))), Expectation(mean))
    section.say(r"where, with a dot for $\partial_t + \mathbf{v}\cdot\nabla$,")
    section.prove(mean, flow(velocity) + _NOISE * Laplacian(velocity), by=under(_hjb()))
    section.say(
        r"""The HJB equation removes $\partial_t\nabla F$, and the higher derivatives of $F$ cancel
        with it. So the noise adds one term to the force on a noise-free path:"""
    )
    transposed = Transposed(JACOBIAN)
    force = (JACOBIAN - transposed) * velocity + transposed * DRIFT
    section.prove(mean, force + _NOISE * Laplacian(DRIFT))
    section.say(r"For $\mathbf{b} = -\nabla U$ no unknown is left. With")
    slope = Grad(POTENTIAL)
    potential = section.define(
        r"V_{\mathrm{eff}}", -Dot(slope, slope) / 2 + _NOISE * Laplacian(POTENTIAL)
    )
    section.say("the mean obeys Newton's law,")
    section.prove(letter(mean.label, _law(-slope)), -Grad(potential))
    _with_a_gain(section)
    return section


def _with_a_gain(section: Section) -> None:
    """The derived law on a line, against the generator and the HJB equation written out here."""
    drift, gain, to_go = function("b")(X), function("g")(X), function("F")(TIME, X)
    section.tex.notation.bare |= {"b", "g"}
    section.say(
        r"""On a line, let the control and its noise act through a gain $g(x)$, in the sense of
        Stratonovich. The drift of the optimal process gains a term from the noise,"""
    )
    induced = _NOISE * gain * diff(gain, X)
    velocity = value(section.define("v", drift + induced - gain**2 * diff(to_go, X) / GAMMA))
    spread = _NOISE * gain**2
    least = (drift + induced) * diff(to_go, X) - (gain * diff(to_go, X)) ** 2 / (2 * GAMMA)
    hjb = {diff(to_go, TIME): -least - spread * diff(to_go, X, X)}
    rate = diff(velocity, TIME) + velocity * diff(velocity, X) + spread * diff(velocity, X, X)
    section.say("and the mean acceleration keeps the first two derivatives of the value:")
    (derived,) = _in_the_value(to_go, sp.Matrix([drift]), sp.Matrix([gain]))
    slopes = [diff(to_go, X, X), diff(to_go, X)]
    section.prove(letter("a", rate), sp.collect(derived, slopes, sp.factor), by=under(hjb))


def _law(drift: sp.Expr) -> sp.Expr:
    return _in_the_value(_VALUE, value(drift), sp.eye(2))


def _in_the_value(to_go: sp.Expr, drift: sp.Matrix, gain: sp.Matrix) -> sp.Expr:
    """The law that `mean_acceleration` derives, in D and the derivatives of `to_go`."""
    axes = to_go.args[1:]
    found = mean_acceleration(axes, drift, gain, [GAMMA] * gain.cols)
    slopes = [diff(to_go, x) for x in axes]
    slopes += [diff(to_go, x, y) for x in axes for y in axes]
    values = dict(zip((*found.costate, *found.hessian), slopes, strict=True))
    return at(sp.ImmutableMatrix(found.law), values | {THETA: 2 * GAMMA * _NOISE})


def _hjb() -> dict[sp.Expr, sp.Expr]:
    """∂ₜF in the plane, from the particle HJB equation."""
    equal = dict.fromkeys(WEIGHTS, GAMMA) | dict.fromkeys(NOISES, _NOISE)
    equation = at(particle_hjb().results["hjb"].residual, equal | {SITE: Y})
    drifts = (at(x, {SITE: Y}) for x in (MU, NU))
    equation = replaced(equation, dict(zip(drifts, value(DRIFT), strict=True)))
    return {diff(_VALUE, TIME): root(equation, diff(_VALUE, TIME))}
