"""From smoothed particles to a field, and back (S4)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Grad, Laplacian, Vector, named, total
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.laws import gaussian_kernel, kernel_width
from bridge_theory.derivation.smoothed import Reduction
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import real
from bridge_theory.paper.action import MOBILITY, energy_density
from bridge_theory.paper.chain import PHI, PLANE, Chain, function, same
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
    element = r"\,\mathrm{d}x\,\mathrm{d}y"
    chain.show(
        (r"\frac{\partial E}{\partial a_i}", total(r"\int_\Omega", KERNEL * potential, element)),
        (r"\frac{\partial E}{\partial\mathbf{x}_i}", total(r"\int_\Omega", force, element)),
    )
    _controlled(chain)
    _limit(chain)
    return chain


def _controlled(chain: Chain) -> None:
    system = FieldSystem(
        FieldModel(
            (PHI,),
            PLANE.coordinates,
            mobility=(MOBILITY,),
            transport_energy=energy_density("_1"),
            reaction_energy=energy_density("_2"),
        )
    )
    chain.use(system)
    chain.say(
        r"""The paper lets the particles descend the energies, which leaves $m$ out. The solvers
        keep it, as a mobility $M_i$ for each particle; the paper has $M_i = 1$."""
    )
    Reduction(system).steer(chain)
    chain.say("In the path integral, each noise enters with the same factor as its control.")


def _limit(chain: Chain) -> None:
    z, apart = real("z"), real("r")
    line = gaussian_kernel()(z, SIGMA)
    mass = sp.integrate(line, (z, -sp.oo, sp.oo)) ** 2
    overlap = (line * line.subs(z, z - apart)).subs(z, z + apart / 2)
    gram = sp.exp(sp.expand(sp.powsimp(overlap / line**2).exp))
    gram *= sp.integrate(line**2, (z, -sp.oo, sp.oo)) ** 2
    count, k, field, mobility = real("n"), real("k"), real("phi"), real("M")
    potential, slope = (
        chain.factor(r"\frac{\delta E_2}{\delta\phi}"),
        chain.factor(r"\nabla\frac{\delta E_1}{\delta\phi}"),
    )
    amplitude = field / (count * k)
    reaction, flux = count * k * (-k * potential), field * mobility * (-amplitude * k * slope)
    chain.values |= {"gram": gram, "scale": substitute(-reaction, {potential: 1, k: mass})}
    chain.values["mobility"] = substitute(-flux, {slope: 1})
    chain.say(
        rf"""Now assume $n$ bodies per unit area, no background, and a field that is smooth on the
        scale of the kernel. With $k = \int K = {chain.tex(mass)}$, each amplitude is
        ${chain.tex(amplitude)}$. The passive reaction and flux of the field are then"""
    )
    chain.result("limit", ("R", reaction), (r"\mathbf{j}", flux))
    chain.say(
        r"""So particle descent is a model of its own. It scales the reaction by $n k^2$, and its
        mobility is $M\phi^2/n$. That is $\phi^2/n$ in the paper, whatever $m$ is, and
        $m\phi^2/n$ in the solvers. Projecting the PDE onto the kernels instead gives
        $\dot{a} = -G^{-1}\partial E_2/\partial a$, with the
        Gram matrix of two bodies a distance $r$ apart,"""
    )
    chain.show((r"G_{ij}", r"\int K_i K_j\,\mathrm{d}x\,\mathrm{d}y", gram))
