"""From smoothed particles to a field, and back (S4)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Grad, Laplacian, Vector, named, total
from bridge_theory.derivation.laws import (
    channel_control,
    channel_hamiltonian,
    gaussian_kernel,
    kernel_width,
)
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, real
from bridge_theory.paper.chain import PLANE, Chain, function, same
from bridge_theory.paper.stochastic import NOISES, ito

SIGMA = sp.Symbol("sigma", positive=True)
CENTRE, AMPLITUDE = (real("X"), real("Y")), real("a_i")
KERNEL = named(
    "K_i", function("K")(*(z - x for z, x in zip(PLANE.coordinates, CENTRE, strict=True)))
)


def _summed(body: sp.Expr) -> sp.Expr:
    return total(r"\mathbb{E}\sum_i", body, "")


@cache
def field_map() -> Chain:
    """The mean field of Langevin particles."""
    chain = Chain("From particles to a field (S4)")
    chain.say(
        r"""Give each body a position $\mathbf{x}_i$ and an amplitude $a_i$, which obey the Langevin
        equations above. On a constant background $\phi_{\mathrm{b}}$ they make the field"""
    )
    scale, finest, box = real("s"), real("sigma_0"), real("L")
    chain.show(
        (r"\phi(\mathbf{z})", r"\phi_{\mathrm{b}} + \sum_i a_i K_i"),
        (
            "K_i",
            gaussian_kernel()(named(r"\lVert\mathbf{z} - \mathbf{x}_i\rVert", real("r")), SIGMA),
        ),
        (SIGMA, kernel_width()(scale, finest, box)),
        end=",",
    )
    chain.say(r"where the scale $s$ runs from the finest width at $0$ to the box at $1$.")
    drifts, growth = sp.symbols("w_1 w_2", real=True), real("nu_i") + real("v_i")
    bump = PLANE.explicit(AMPLITUDE * KERNEL)
    rate = sp.Add(
        *(
            ito()(drift, noise, derivative(bump, x), derivative(bump, x, x))
            for drift, noise, x in zip(
                (*drifts, growth), (NOISES[0], *NOISES), (*CENTRE, AMPLITUDE), strict=True
            )
        )
    )
    motion = named(r"(\boldsymbol{\mu}_i + \mathbf{u}_i)", Vector(*drifts))
    carried, made = AMPLITUDE * KERNEL * motion, growth * KERNEL
    same(rate, NOISES[0] * Laplacian(bump) - PLANE.div(carried) + made)
    chain.say(
        r"""Apply the generator to each term. A derivative along $\mathbf{x}_i$ is minus one along
        $\mathbf{z}$, and the field is linear in $a_i$, so $D_\eta$ drops out. The mean obeys"""
    )
    flux, source = chain.tex(_summed(carried)), chain.tex(_summed(made))
    chain.show((r"\partial_t\bar\phi", rf"D_\xi\Delta\bar\phi - \nabla\cdot {flux} + {source}"))
    chain.say("This is exact for any kernel, but it is not closed in the mean field.")
    return chain


@cache
def descent() -> Chain:
    """Gradient descent on the particles, and the PDE that it does and does not approach."""
    chain = Chain("Particle descent and its continuum limit (S4)")
    potential = named(r"\frac{\delta E}{\delta\phi}", function("mu")(*PLANE.coordinates))
    bump = PLANE.explicit(AMPLITUDE * KERNEL)
    pushed = potential * Vector(*(derivative(bump, x) for x in CENTRE))
    force = AMPLITUDE * KERNEL * Grad(potential)
    same(force - pushed, Grad(bump * potential))
    same(derivative(bump, AMPLITUDE), KERNEL)
    chain.say("By the chain rule, and by parts, the derivatives of an energy of that field are")
    element = r"\,\mathrm{d}\mathbf{z}"
    chain.show(
        (r"\frac{\partial E}{\partial a_i}", total(r"\int", KERNEL * potential, element)),
        (r"\frac{\partial E}{\partial\mathbf{x}_i}", total(r"\int", force, element)),
    )
    _controlled(chain)
    _limit(chain)
    return chain


def _controlled(chain: Chain) -> None:
    symbol = chain.notation.symbol
    mobility, p, costate = real("M_i"), symbol("p", r"\mathbf{p}_i"), symbol("l", r"\lambda_i")
    slope = named(r"\frac{\partial E_1}{\partial\mathbf{x}_i}", real("first"))
    growth = named(r"\frac{\partial E_2}{\partial a_i}", real("second"))
    moving = -mobility * slope, mobility, GAMMA_U * mobility, p
    growing = -growth, 1, GAMMA_V, costate
    chain.say(
        r"""The solvers let the mobility enter as $M_i = m(\phi(\mathbf{x}_i))$, and charge
        $\gamma_u M_i\lVert\mathbf{u}_i\rVert^2/2 + \gamma_v S_i^2/2$ for the controls in"""
    )
    flux, source = symbol("u", r"\mathbf{u}_i"), symbol("S", "S_i")
    chain.show((r"\dot{\mathbf{x}}_i", mobility * (flux - slope)), (r"\dot{a}_i", source - growth))
    chain.say("Minimising over them, with products of vectors read as scalar products, gives")
    hamiltonian = channel_hamiltonian()(*moving) + channel_hamiltonian()(*growing)
    chain.show(
        (flux, channel_control()(*moving)),
        (source, channel_control()(*growing)),
        ("H", total(r"\sum_i", hamiltonian, "")),
    )


def _limit(chain: Chain) -> None:
    z, apart = real("z"), real("r")
    line = gaussian_kernel()(z, SIGMA)
    mass = sp.integrate(line, (z, -sp.oo, sp.oo)) ** 2
    overlap = (line * line.subs(z, z - apart)).subs(z, z + apart / 2)
    gram = sp.simplify(overlap / line**2) * sp.integrate(line**2, (z, -sp.oo, sp.oo)) ** 2
    count, k, field, mobility = real("n"), real("k"), real("phi"), real("M")
    potential, slope = (
        chain.factor(r"\frac{\delta E_2}{\delta\phi}"),
        chain.factor(r"\nabla\frac{\delta E_1}{\delta\phi}"),
    )
    amplitude = field / (count * k)
    reaction, flux = count * k * (-k * potential), field * mobility * (-amplitude * k * slope)
    chain.values |= {"gram": gram, "scale": substitute(-reaction, {potential: 1, k: mass})}
    chain.say(
        rf"""Assume $n$ bodies per unit area, no background, and a field that is smooth on the scale
        of the kernel. With $k = \int K = {chain.tex(mass)}$, each amplitude is
        ${chain.tex(amplitude)}$. The passive reaction and flux of the field are then"""
    )
    chain.result("limit", ("R", reaction), (r"\mathbf{j}", flux))
    chain.say(
        r"""So particle descent is a model of its own. It scales the reaction by $n k^2$, and its
        mobility is $M\phi^2/n$, which for the paper's $M = 1$ does not involve $m$. Projecting the
        PDE onto the kernels would instead give $\dot{a} = -G^{-1}\partial E_2/\partial a$, with the
        Gram matrix of two bodies a distance $r$ apart,"""
    )
    chain.show((r"G_{ij}", r"\int K_i K_j\,\mathrm{d}\mathbf{z}", gram))
