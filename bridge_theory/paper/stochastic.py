"""From Langevin dynamics to the path-integral control law (S4)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Partial
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.chain import PLANE, Chain, function, root, same

BODY = VectorCalculus((real("x"), real("phi")))
NOISES = real("D_xi"), real("D_eta")
WEIGHTS = GAMMA_U, GAMMA_V
THETA = sp.Symbol("theta", positive=True)
_WEIGHT = r"\mathrm{e}^{-\Psi/\theta}"
_NAMES = ("mu", "nu", "u", "v", "P", "F", "Z", "f")
MU, NU, U, V, DENSITY, VALUE, DESIRE, TEST = (function(x)(TIME, *BODY.coordinates) for x in _NAMES)


def body_chain(title: str) -> Chain:
    """A chain in which the functions of one body's variables need no arguments."""
    chain = Chain(title)
    chain.notation.bare.update(_NAMES)
    return chain


@cache
def ito() -> sp.Lambda:
    """(drift, D, f′, f″) → the mean rate of change of f, from one short step."""
    drift, noise, first, second = slots = sp.symbols("b D first second", real=True)
    root_step, kick = sp.symbols("h xi", positive=True)
    step = drift * root_step**2 + sp.sqrt(2 * noise) * root_step * kick
    change = sp.expand(first * step + second * step**2 / 2)
    mean = change.xreplace({kick**2: 1}).xreplace({kick: 0})
    return sp.Lambda(slots, sp.expand(mean / root_step**2).subs(root_step, 0))


def generator(test: sp.Expr) -> sp.Expr:
    """The generator of the controlled Langevin equations."""
    return sp.Add(
        *(
            ito()(drift, noise, Partial(test, x), Partial(Partial(test, x), x))
            for drift, noise, x in zip((MU + U, NU + V), NOISES, BODY.coordinates, strict=True)
        )
    )


@cache
def fokker_planck() -> Chain:
    """The forward equation is the adjoint of the generator."""
    chain = body_chain("Langevin and Fokker-Planck equations (S4)")
    chain.say(
        r"""Assume additive, independent white noises. We write one position $x$ and one state
        $\phi$; for $N$ bodies, each term below is summed over all their components."""
    )
    chain.show(
        *(
            (rf"\dot{{{chain.tex(x)}}}", rf"{chain.tex(drift)} + \sqrt{{2{chain.tex(d)}}}\,{kick}")
            for x, drift, d, kick in zip(
                BODY.coordinates, (MU + U, NU + V), NOISES, (r"\xi", r"\eta"), strict=True
            )
        )
    )
    chain.say("Expanding a function $f$ over a short step, and averaging, gives the generator")
    chain.show((r"\mathcal{L} f", generator(TEST)))
    chain.values["rate"] = BODY.vary(DENSITY * generator(TEST), TEST)
    chain.say(
        "Moving it by parts onto the probability density $P$ gives the Fokker-Planck equation"
    )
    chain.show((Partial(DENSITY, TIME), chain.values["rate"]))
    return chain


@cache
def particle_hjb() -> Chain:
    """Vary the action of the Fokker-Planck control problem."""
    chain = body_chain("The particle HJB equation (S4)")
    cost = GAMMA_U * U**2 / 2 + GAMMA_V * V**2 / 2
    action = DENSITY * cost - VALUE * (Partial(DENSITY, TIME) - fokker_planck().values["rate"])
    chain.say(
        rf"""Minimise the mean of ${chain.tex(cost)}$ over time, plus a penalty $\mathcal{{D}}$ on
        the final density. Adjoin the Fokker-Planck equation with the multiplier $-F$. Where
        $P > 0$, the variations with respect to the controls vanish at"""
    )
    optimal = {}
    for control, weight, x in zip((U, V), WEIGHTS, BODY.coordinates, strict=True):
        optimal[control] = channel_control()(0, 1, weight, derivative(VALUE, x))
        same(substitute(BODY.vary(action, control), optimal), 0, BODY)
    chain.show(*optimal.items())
    residual = sp.expand(substitute(BODY.explicit(BODY.vary(action, DENSITY)), optimal))
    expected = derivative(VALUE, TIME)
    for drift, weight, noise, x in zip((MU, NU), WEIGHTS, NOISES, BODY.coordinates, strict=True):
        expected += channel_hamiltonian()(drift, 1, weight, derivative(VALUE, x))
        expected += noise * derivative(VALUE, x, x)
    same(residual, expected)
    chain.values["residual"] = residual
    chain.say("The variation with respect to $P$ is then the Hamilton-Jacobi-Bellman equation")
    chain.show((residual, 0))
    penalty = chain.notation.symbol("penalty", r"\frac{\delta\mathcal{D}}{\delta P}")
    boundary = derivative(action, Partial(DENSITY, TIME))
    final = root(penalty + boundary, VALUE)
    chain.values["terminal"] = sp.Lambda(penalty, final)
    chain.say(rf"Integration by parts in time leaves ${chain.tex(boundary * DENSITY)}$ at $T$, so")
    chain.result("terminal", ("F(T)", final))
    chain.say(r"For a penalty $\mathcal{D} = \int P\Psi$, this is the terminal cost $\Psi$.")
    return chain


@cache
def cole_hopf() -> Chain:
    """The logarithm that makes the HJB equation linear, and its condition."""
    chain = body_chain("The Cole-Hopf transformation (S4)")
    residual, logarithm = particle_hjb().values["residual"], -THETA * sp.log(DESIRE)
    slopes = {x: derivative(logarithm, *x.variables) for x in residual.atoms(sp.Derivative)}
    changed = sp.expand(-DESIRE / THETA * substitute(residual, slopes))
    squares = [derivative(DESIRE, x) ** 2 for x in BODY.coordinates]
    factors = [sp.expand(changed.coeff(square) * DESIRE) for square in squares]
    quadratic = sp.Add(*(k * square / DESIRE for k, square in zip(factors, squares, strict=True)))
    linear = sp.expand(changed - quadratic)
    chain.say(rf"Put $F = {chain.tex(logarithm)}$ for a constant $\theta > 0$. Then")
    chain.show((linear + quadratic, 0))
    chain.say("Both nonlinear terms vanish only if the noise is matched to the cost:")
    chain.result("condition", (THETA, *(root(factor, THETA) for factor in factors)))
    uncontrolled = substitute(generator(DESIRE), {U: sp.S.Zero, V: sp.S.Zero})
    same(linear, derivative(DESIRE, TIME) + uncontrolled, BODY)
    chain.say(
        r"""What remains is the backward equation of the uncontrolled process. By the Feynman-Kac
        formula its solution is a mean over uncontrolled paths from the present state:"""
    )
    chain.show((DESIRE, rf"\mathbb{{E}}\,{_WEIGHT}"))
    return chain


@cache
def adjoint() -> Chain:
    """The gradient of the path integral, and a change of measure that guides it."""
    chain = Chain("The adjoint of the path integral (S4)")
    axes = PLANE.coordinates
    drift = sp.Matrix([function(f"b_{x}")(*axes) for x in axes])
    shift, costate, rate = (sp.Matrix(sp.symbols(f"{x}_1 {x}_2", real=True)) for x in "slr")
    change = rate.dot(shift) + costate.dot(drift.jacobian(axes) * shift)
    law = sp.Matrix([root(change.diff(s), r) for s, r in zip(shift, rate, strict=True)])
    same(law, -drift.jacobian(axes).T * costate)
    potential = function("V")(*axes)
    descent = law.subs({b: -potential.diff(x) for b, x in zip(drift, axes, strict=True)}).doit()
    same(descent, sp.hessian(potential, axes) * costate)
    chain.say(
        r"""Keep that condition, and write $\mathbf{x}$ for all the variables. The noise is
        additive, so a shift of the present state evolves by $\delta\dot{\mathbf{x}} =
        J\,\delta\mathbf{x}$ on each path, where $J$ is the Jacobian of the drift. The product
        $\boldsymbol{\lambda}\cdot\delta\mathbf{x}$ is constant, and equals the change in $\Psi$,
        if $\boldsymbol{\lambda}(T) = \nabla\Psi$ and"""
    )
    left = r"\dot{\boldsymbol{\lambda}}"
    chain.result("adjoint", (left, r"-J^{\mathsf{T}}\boldsymbol{\lambda}"))
    chain.say(r"For the drift $-\nabla V$ this is")
    chain.result("descent", (left, r"+\nabla^2 V\,\boldsymbol{\lambda}"))
    chain.say(r"Differentiating $F = -\theta\log Z$ then gives the control as a normalised mean,")
    mean = rf"\frac{{\mathbb{{E}}\,{_WEIGHT}\boldsymbol{{\lambda}}(t)}}{{\mathbb{{E}}\,{_WEIGHT}}}"
    chain.result("control", (r"\mathbf{u}", rf"-\frac{{1}}{{\gamma}}\,{mean}"))
    guide, gamma = real("g"), sp.Symbol("gamma", positive=True)
    step, kick = (chain.notation.symbol(x, rf"\mathrm{{d}}{x[1]}") for x in ("dt", "dW"))
    moved = guide * step + sp.sqrt(THETA / gamma) * kick
    variance = THETA / gamma * step
    price = sp.expand(THETA * (moved**2 - (moved - guide * step) ** 2) / (2 * variance))
    chain.say(
        r"""Paths may instead be drawn under a guide $g$, with the noise $\sqrt{\theta/\gamma}\,
        \mathrm{d}W$. The ratio of the two Gaussian densities of a step is then $\exp(-\mathrm{d}
        \Sigma/\theta)$, where"""
    )
    parts = [rf"{chain.tex(price.coeff(x))}\,{chain.tex(x)}" for x in (step, kick)]
    same(price, price.coeff(step) * step + price.coeff(kick) * kick)
    chain.show((r"\mathrm{d}\Sigma", " + ".join(parts)))
    chain.say(r"Adding $\Sigma$ to $\Psi$ keeps $Z$ as it is. A guide changes only the variance.")
    return chain
