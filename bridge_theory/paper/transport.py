"""Flux control: optimal transport, its characteristics and a nonlinear mobility (S3.2)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Dot, Grad, Vector, named
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.system import rows
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, TIME
from bridge_theory.paper.action import MOBILITY
from bridge_theory.paper.chain import PHI, PLANE, Chain, function, same

AXES = PLANE.coordinates
POTENTIAL = function("U")(*AXES)


def density_system(mobility: sp.Expr = PHI, potential: sp.Expr | None = None) -> FieldSystem:
    """Flux control of one density, which may slide down a fixed potential."""
    velocity = None if potential is None else (-Grad(potential),)
    system = FieldSystem(FieldModel((PHI,), AXES, ("flux",), (mobility,), velocity=velocity))
    system.notation.bare.add("U")
    return system


def parcel_velocity(system: FieldSystem) -> sp.Expr:
    """The velocity of the material under the optimal control: the flux over the density."""
    motion = PLANE.compact(system.physics.velocities[0]) + system.control[0].right
    return system.model.mobility[0] / PHI * motion


def following(system: FieldSystem, quantity: sp.Expr) -> sp.Expr:
    """The rate of change of a scalar along a parcel's path, under Hamilton's equations."""
    quantity, rates = PLANE.explicit(quantity), {}
    for unknown, law in ((PHI, system.state[0]), (system.costates[0], system.costate[0])):
        rate = PLANE.explicit(law.right)
        for along in ((), *((x,) for x in AXES), *((x, y) for x in AXES for y in AXES)):
            if quantity.has(derivative(unknown, *along)):
                rates[derivative(unknown, TIME, *along)] = derivative(rate, *along)
    carried = PLANE.dot(parcel_velocity(system), PLANE.grad(quantity))
    return substitute(derivative(quantity, TIME), rates) + PLANE.explicit(carried)


def following_vector(system: FieldSystem, vector: sp.Expr) -> sp.Expr:
    """`following`, for each component."""
    return PLANE.compact(Vector(*(following(system, x) for x in PLANE.explicit(vector))))


@cache
def benamou_brenier() -> Chain:
    """With m = φ and no physics, parcels move in straight lines."""
    system = density_system()
    chain, (costate,) = Chain("Benamou-Brenier transport (S3.2)", system), system.costates
    chain.say(r"Assume flux control alone, $m = \phi > 0$, and no passive physics. Then")
    hamiltonian = ("H", system.physics.integral(system.hamiltonian[0].right))
    chain.show(hamiltonian, *rows(system.state + system.costate))
    chain.say(
        r"""These are the equations of Benamou and Brenier. Along the path $\mathbf{x}(t)$ of a
        parcel, the gradient of the second gives"""
    )
    turning = sp.Tuple(*(sp.expand(following(system, x)) for x in PLANE.explicit(Grad(costate))))
    same(sp.Matrix(turning), sp.zeros(2, 1))
    velocity = parcel_velocity(system)
    chain.show((r"\dot{\mathbf{x}}", velocity), (r"\frac{\mathrm{d}}{\mathrm{d}t}\nabla\Lambda", 0))
    chain.say("So the characteristics are straight, for as long as they do not cross:")
    initial = chain.factor(r"\nabla\Lambda_0(\mathbf{x}_0)")
    path = chain.factor(r"\mathbf{x}_0") + TIME * substitute(velocity, {Grad(costate): initial})
    chain.show((r"\mathbf{x}(t)", path))
    return chain


@cache
def monge_ampere() -> Chain:
    """Integrate the density along straight characteristics."""
    system = density_system()
    chain, (costate,) = Chain(r"The Monge-Amp\`ere equation (S3.2)", system), system.costates
    hessian = sp.Matrix(2, 2, lambda i, j: derivative(costate, AXES[i], AXES[j]))
    same(hessian.applyfunc(lambda entry: following(system, entry)), hessian**2 / GAMMA_U)
    same(following(system, sp.log(PHI)), hessian.trace() / GAMMA_U)
    chain.say(
        r"""Keep those assumptions, and let $A = \nabla^2\Lambda$. Along a characteristic, the
        costate equation differentiated twice and the state equation give"""
    )
    chain.show(
        (r"\dot{A}", chain.factor("A") ** 2 / GAMMA_U),
        (r"\frac{\mathrm{d}}{\mathrm{d}t}\log\phi", chain.factor(r"\operatorname{tr} A") / GAMMA_U),
    )
    a, b, c = sp.symbols("a b c", real=True)
    first = sp.Matrix([[a, b], [b, c]])
    stretch = sp.eye(2) - TIME * first / GAMMA_U
    above, below = first * stretch.adjugate(), stretch.det()  # A is their quotient.
    gain = -sp.log(below)
    same(above.diff(TIME) * below - above * below.diff(TIME), above**2 / GAMMA_U)
    same(gain.diff(TIME) * below, above.trace() / GAMMA_U)
    chain.values["gain"] = sp.Lambda((a, b, c), gain.subs({TIME: 1, GAMMA_U: 1}))
    chain.say(
        r"""The first has the solution $A = A_0 (I - t A_0/\gamma_u)^{-1}$. Integrating the second
        up to $T$ gives the equation for $\Lambda_0$,"""
    )
    left = r"\log\frac{\phi^*(\mathbf{x}(T))}{\phi_0(\mathbf{x}_0)}"
    right = r"-\log\det\biggl(I - \frac{T}{\gamma_u}\nabla^2\Lambda_0\biggr)"
    chain.result("equation", (left, right))
    same(gain.diff(TIME).subs(TIME, 0), first.trace() / GAMMA_U)
    chain.results["printed"] = [(left, r"\frac{T}{\gamma_u}\Delta\Lambda_0")]
    chain.say(
        r"To first order in $T\nabla^2\Lambda_0$, the right side is $T\Delta\Lambda_0/\gamma_u$."
    )
    return chain


@cache
def propagator() -> Chain:
    """In a potential, the costate's gradient follows a time-ordered exponential."""
    system = density_system(potential=POTENTIAL)
    chain, (costate,) = Chain("The time-ordered propagator (S3.2)", system), system.costates
    chain.say(r"Keep $m = \phi$, and add $\mathbf{v} = -\nabla U$ for a static potential. Then")
    chain.show(*((x.left, system.written_out(x.right)) for x in system.state + system.costate))
    momentum = sp.Matrix(PLANE.explicit(Grad(costate)))
    same(momentum.applyfunc(lambda x: following(system, x)), sp.hessian(POTENTIAL, AXES) * momentum)
    chain.say(r"Along a parcel's path, $\mathbf{p} = \nabla\Lambda$ obeys a linear equation:")
    chain.show(
        (r"\dot{\mathbf{x}}", parcel_velocity(system)),
        (r"\dot{\mathbf{p}}", r"B(t)\,\mathbf{p}"),
        ("B(t)", r"\nabla^2 U(\mathbf{x}(t))"),
    )
    chain.say("Iterating it puts later times to the left, which defines the ordered exponential:")
    chain.result(
        "ordered",
        (
            r"\mathbf{p}(t)",
            r"\mathcal{T}\exp\biggl(\int_0^t B\,\mathrm{d}\tau\biggr)\,\mathbf{p}(0)",
        ),
    )
    constant, slope = chain.factor("B_0"), chain.factor("B_1")
    series = [sp.S.One, constant]
    for power in (2, 3):
        series.append(sp.expand((constant * series[-1] + slope * series[-2]) / power))
    exponent = TIME * constant + TIME**2 * slope / 2
    plain = sp.expand(sum(exponent**power / sp.factorial(power) for power in range(4)))
    gap = sp.expand(sum(term * TIME**power for power, term in enumerate(series)) - plain)
    for power in range(3):
        same(gap.coeff(TIME, power), 0)
    chain.say(r"For $B = B_0 + t B_1 + O(t^2)$ it differs from the plain exponential by")
    chain.show((f"{chain.tex(TIME**3 / 12 * sp.expand(12 * gap.coeff(TIME, 3)))} + O(t^4)",))
    chain.say("The two coincide if the Hessians at all points of the path commute.")
    return chain


@cache
def geodesics() -> Chain:
    """With a nonlinear mobility, parcels accelerate even without physics."""
    system = density_system(MOBILITY)
    chain = Chain("Geodesics of a nonlinear mobility (S3.2)", system)
    chain.say(
        r"Assume flux control alone, any mobility $m(\phi) > 0$, and no passive physics. Then"
    )
    chain.show(*rows(system.state + system.costate))
    ratio = function("n")(PHI)
    system = density_system(PHI * ratio)
    slope = Grad(system.costates[0])
    square = Dot(slope, slope)
    bending = named(r"m''(\phi)", derivative(PHI * ratio, PHI, PHI))
    rising = PHI * derivative(ratio, PHI)
    terms = (
        rising * PLANE.div(ratio * slope) * slope
        + ratio * bending * square * Grad(PHI) / 2
        + ratio * rising * Grad(square) / 2
    )
    acceleration = -terms / GAMMA_U**2
    same(following_vector(system, parcel_velocity(system)), acceleration)
    chain.say(r"Write $m = \phi\, n(\phi)$. A parcel's velocity and acceleration are")
    chain.result(
        "acceleration",
        (r"\dot{\mathbf{x}}", parcel_velocity(system)),
        (r"\ddot{\mathbf{x}}", acceleration),
    )
    chain.say(
        r"""The acceleration vanishes for every costate only if $n$ is constant. Otherwise it has
        terms that are not along $\nabla\Lambda$, which bend the path with no passive physics."""
    )
    return chain
