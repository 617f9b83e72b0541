"""How passive physics bends a path: V_eff, curvature and the perturbation series (S3.2)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, gradient, substitute
from bridge_theory.calculus.operators import Grad, Vector, named
from bridge_theory.derivation.landscape import LandscapeSystem
from bridge_theory.derivation.laws import channel_control, curvature
from bridge_theory.models import LandscapeModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.chain import PLANE, Chain, function, same
from bridge_theory.paper.transport import (
    AXES,
    POTENTIAL,
    density_system,
    following_vector,
    parcel_velocity,
)


@cache
def effective_potential() -> Chain:
    """Newton's law for the characteristics, and their curvature."""
    system = density_system(potential=POTENTIAL)
    chain = Chain("The effective potential and the curvature of paths (S3.2)", system)
    potential = system.written_out(system.effective_potential[0].right)
    same(following_vector(system, parcel_velocity(system)), -Grad(potential))
    point = LandscapeSystem(LandscapeModel(AXES, POTENTIAL))
    same(Vector(*(law.right for law in point.acceleration)), -Grad(potential))
    chain.say(
        r"""Assume $m = \phi$ and a static $U$. Differentiating the velocity once more eliminates
        the costate:"""
    )
    chain.result(
        "newton",
        (r"\ddot{\mathbf{x}}", r"-\nabla V_{\mathrm{eff}}"),
        (system.effective_potential[0].left, potential),
    )
    chain.say(
        r"""The same holds for particles with $\dot{\mathbf{x}} = -\nabla E + \mathbf{u}$, in their
        whole configuration space and with $E$ for $U$."""
    )
    _any_drift(chain)
    _curvature(chain)
    return chain


def weighted_force(drift: sp.Matrix, velocity: sp.Matrix, weights: sp.Matrix) -> sp.Matrix:
    """Γẍ in the plane, from Hamilton's equations with one weight for each coordinate."""
    momentum = sp.Matrix(sp.symbols("p_1 p_2", real=True))
    control = sp.Matrix(
        [channel_control()(0, 1, w, p) for w, p in zip(weights, momentum, strict=True)]
    )
    jacobian, rate = drift.jacobian(AXES), drift + control
    change = rate.jacobian(AXES) * velocity - rate.jacobian(momentum) * jacobian.T * momentum
    eliminated = dict(zip(momentum, sp.diag(*weights) * (drift - velocity), strict=True))
    return (sp.diag(*weights) * change.subs(eliminated)).expand()


def _any_drift(chain: Chain) -> None:
    glyphs = ("J", r"J^{\mathsf{T}}", r"\Gamma", r"\mathbf{b}", r"\dot{\mathbf{x}}")
    letters = jacobian, transpose, weights, drift, velocity = [chain.factor(x) for x in glyphs]
    force = (weights * jacobian - transpose * weights) * velocity + transpose * weights * drift
    b, v = sp.Matrix([function(f"b_{x}")(*AXES) for x in AXES]), sp.Matrix(sp.symbols("v_x v_y"))
    gammas = sp.Matrix([GAMMA_U, GAMMA_V])
    matrices = (b.jacobian(AXES), b.jacobian(AXES).T, sp.diag(*gammas), b, v)
    value = sp.lambdify(letters, force, modules="sympy")(*matrices)
    same(weighted_force(b, v, gammas), value)
    chain.say(r"For any static drift $\mathbf{b}$ with Jacobian $J$, Hamilton's equations give")
    chain.result("drift", (r"\ddot{\mathbf{x}}", force.subs(weights, 1)))
    chain.say(
        r"""The term in $\dot{\mathbf{x}}$ acts as a magnetic force, and vanishes for a gradient.
        If the controls have unequal weights, collected in a diagonal matrix $\Gamma$, then"""
    )
    chain.result("weighted", (r"\Gamma\,\ddot{\mathbf{x}}", force))
    chain.say(
        r"""The term in $\mathbf{b}$ is the gradient of the weighted norm $\mathbf{b}\cdot\Gamma
        \mathbf{b}/2$. But the magnetic term now survives even for a gradient flow, unless $J$
        commutes with $\Gamma$."""
    )


def _curvature(chain: Chain) -> None:
    v, a = (sp.Matrix(sp.symbols(f"{name}_x {name}_y", real=True)) for name in "va")
    cross = sp.Matrix.hstack(v, a).det()
    same(curvature()(v.dot(v), a.dot(a), v.dot(a)) ** 2, cross**2 / v.dot(v) ** 3)
    velocity = named(r"\dot{\mathbf{x}}", Vector(*v))
    acceleration = named(r"\ddot{\mathbf{x}}", Vector(*a))
    pairs = (velocity, velocity), (acceleration, acceleration), (velocity, acceleration)
    chain.say("The unit tangent turns, per unit length, by the curvature")
    chain.show((r"\kappa", curvature()(*(PLANE.dot(*pair) for pair in pairs))))
    chain.say(r"So a path bends where $\nabla V_{\mathrm{eff}}$ has a component across it.")


@cache
def perturbation() -> Chain:
    """A weak potential εU bends paths only at second order."""
    small = real("eps")
    system = LandscapeSystem(LandscapeModel(AXES, small * POTENTIAL))
    chain = Chain("A weak potential (S3.2)", system)
    start, momentum = (sp.Matrix(sp.symbols(f"{x}_1 {x}_2", real=True)) for x in "ap")
    line = dict(zip(AXES, start - TIME * momentum / GAMMA_U, strict=True))
    slope = sp.Matrix([substitute(x, line) for x in gradient(POTENTIAL, AXES)])
    hessian = sp.hessian(POTENTIAL, AXES).applyfunc(lambda x: substitute(x, line))
    same(
        -hessian * momentum / GAMMA_U - slope.applyfunc(lambda x: derivative(x, TIME)),
        sp.zeros(2, 1),
    )
    chain.say(
        r"""Assume the potential $\varepsilon U$, and expand $\mathbf{x} = \mathbf{x}^{(0)} +
        \varepsilon\mathbf{x}^{(1)} + \varepsilon^2\mathbf{x}^{(2)}$, and $\mathbf{p}$ likewise.
        With $U$ evaluated on the straight path $\mathbf{x}^{(0)}$, the propagator gives"""
    )
    shift, hessians, force = map(
        chain.factor,
        (
            r"\mathbf{p}^{(1)}(0)",
            r"\int_0^t \nabla^2 U\,\mathbf{p}^{(0)}\,\mathrm{d}\tau",
            r"\nabla U(\mathbf{x}^{(0)}(t))",
        ),
    )
    first = sp.expand(channel_control()(0, 1, GAMMA_U, shift + hessians)) - force
    chain.result("printed", (r"\dot{\mathbf{x}}^{(1)}", first))
    chain.say(
        r"""On that path $\nabla^2 U\,\mathbf{p}^{(0)} = -\gamma_u\,\mathrm{d}(\nabla U)/
        \mathrm{d}t$. The integral therefore cancels the time dependence, and leaves"""
    )
    initial = chain.factor(r"\nabla U(\mathbf{x}_0)")
    constant = sp.expand(first.subs(hessians, -GAMMA_U * (force - initial)))
    same(constant.coeff(force), 0)
    chain.result("constant", (r"\dot{\mathbf{x}}^{(1)}", constant))
    pull = sp.Matrix([law.right for law in system.acceleration])
    same(pull, small**2 * sp.hessian(POTENTIAL, AXES) * sp.Matrix(gradient(POTENTIAL, AXES)))
    chain.say(
        r"""So the path is still straight at first order, and with both ends fixed
        $\mathbf{x}^{(1)} = 0$. Bending starts at second order:"""
    )
    chain.result("second", (r"\ddot{\mathbf{x}}^{(2)}", r"\nabla^2 U\,\nabla U"))
    return chain
