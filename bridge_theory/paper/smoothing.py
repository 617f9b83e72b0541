"""From smoothed particles to a field, and back (S4)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian
from bridge_theory.derivation.laws import gaussian_kernel, kernel_width
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, real
from bridge_theory.paper.forms import (
    AXES,
    DOMAIN,
    FREE_INDEX,
    Flow,
    Least,
    Over,
    Slope,
    Summed,
    at,
    column,
    diff,
    letter,
    replaced,
    root,
    value,
)
from bridge_theory.paper.proofs import same, solving, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.stochastic import (
    BODY,
    KICKS,
    MU,
    NOISES,
    NU,
    U,
    V,
    fokker_planck,
    generator,
)
from bridge_theory.paper.symbols import POSITION, SITE, I, function, indexed, vector

SIGMA = sp.Symbol("sigma", positive=True)
APART, COUNT, MASS, MOBILITY = real("r"), real("n"), real("k"), real("M")
POTENTIAL = function("mu")(*AXES)  # δE/δφ.
BACKGROUND = letter(r"\phi_{\mathrm{b}}", real("background"))


def _scalar(glyph: str, name: str, index: sp.Symbol = FREE_INDEX) -> sp.Expr:
    return indexed(glyph, function(name)(index), index)


def _vector(glyph: str, name: str, index: sp.Symbol = FREE_INDEX) -> sp.Expr:
    return indexed(glyph, column(*(function(f"{name}_{x}")(index) for x in AXES)), index)


def _kernel(index: sp.Symbol) -> sp.Expr:
    return indexed("K", function("K")(*value(POSITION - _vector("x", "centre", index))), index)


CENTRE, AMPLITUDE, KERNEL = _vector(r"\mathbf{x}", "centre"), _scalar("a", "a"), _kernel(FREE_INDEX)


@cache
def field_map() -> Section:
    """The mean field of Langevin particles."""
    section = Section("From particles to a field (S4)")
    section.say(
        r"""Give each body a position $\mathbf{x}_i$ and an amplitude $a_i$, which obey the Langevin
        equations above, and let $K_i$ be a kernel centred on it. On a constant background they
        make the field"""
    )
    amplitude, kernel = _scalar("a", "a", I), _kernel(I)
    made = section.define(r"\phi", BACKGROUND + Summed(amplitude * kernel, I), name="field")
    same(replaced(value(made), {value(amplitude): 0}), BACKGROUND)
    motion = _vector(r"\boldsymbol{\mu}", "mu", I) + _vector(r"\mathbf{u}", "u", I)
    growth, kick = _scalar(r"\nu", "nu", I) + _scalar("v", "v", I), real("kick")
    variables = [*value(_vector("x", "centre", I)), value(amplitude)]
    moving, growing = (value(fokker_planck().results[x.name].right) for x in BODY)
    pushes = zip(*(value(_vector("x", name, I)) for name in ("mu", "u")), strict=True)
    rates = [at(moving, {MU: drift, U: push, KICKS[0]: kick}) for drift, push in pushes]
    rates.append(at(growing, {NU: function("nu")(I), V: function("v")(I), KICKS[1]: kick}))
    every = [at(column(*x), {I: k}) for x in (variables, rates) for k in (FREE_INDEX, 2, 3)]
    variables, rates = ([x for one in half for x in one] for half in (every[:3], every[3:]))
    rate = generator(value(made), variables, rates, [kick] * len(rates))
    section.say(
        r"""Apply the generator. A derivative along $\mathbf{x}_i$ is minus one along $\mathbf{x}$,
        and the field is linear in $a_i$, so $D_\eta$ drops out:"""
    )
    carried = Div(Summed(amplitude * kernel * motion, I))
    section.prove(
        letter(r"\mathcal{L}\phi", rate),
        NOISES[0] * Laplacian(made) - carried + Summed(kernel * growth, I),
    )
    section.say(
        r"""The mean field changes at the mean of this rate. That is exact for any kernel, but it is
        not closed in the mean field. The kernel's width runs geometrically from the finest,
        $\sigma_0$, at the scale $s = 0$ to the box, $L$, at $s = 1$:"""
    )
    s, finest, box = sp.symbols("s sigma_0 L", positive=True)

    def conditions(width: sp.Expr) -> list[sp.Expr]:
        ends = at(width, {s: 0}) - finest, at(width, {s: 1}) - box
        return [*ends, diff(diff(width, s) / width, s)]

    section.prove(SIGMA, kernel_width()(s, finest, box), by=solving(SIGMA, conditions))
    return section


@cache
def descent() -> Section:
    """Gradient descent on the particles, and the PDE that it does and does not approach."""
    section = Section("Particle descent and its continuum limit (S4)")
    # To first order about the present field, any energy is the integral of δE/δφ times φ.
    energy = letter("E", Over(POTENTIAL * field_map().results["field"].left))
    slope = letter(r"\frac{\delta E}{\delta \phi}", POTENTIAL)
    section.say("By the chain rule, and by parts, the derivatives of an energy of that field are")
    pulls = [
        section.prove(Slope(energy, CENTRE), Over(AMPLITUDE * KERNEL * Grad(slope))).right,
        section.prove(Slope(energy, AMPLITUDE), Over(KERNEL * slope)).right,
    ]
    slopes, rates = _controlled(section)
    smooth = {value(KERNEL): MASS, value(AMPLITUDE): SITE / (COUNT * MASS), DOMAIN: 1}
    pulled = column(*value(pulls[0]), value(pulls[1]))
    values = dict(zip(slopes, at(pulled, smooth), strict=True))
    _limit(section, *(at(rate, values) for rate in rates))
    return section


def _controlled(section: Section) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Returns the components of ∂E₁/∂xᵢ and ∂E₂/∂aᵢ, and the passive ẋᵢ and ȧᵢ in those."""
    section.say(
        r"""The paper lets the particles descend the energies, which leaves $m$ out. The solvers
        keep it as $M_i$, the average of $m$ over the kernel; the paper has $M_i = 1$. So"""
    )
    variables = (*value(CENTRE), value(AMPLITUDE))
    flow = Flow(variables, sp.symbols("x_dot y_dot a_dot", real=True))
    first, second = (letter(f"E_{{{k}}}", function(f"E_{k}")(*variables)) for k in (1, 2))
    force, pull = Slope(first, CENTRE), Slope(second, AMPLITUDE)
    mobility = indexed("M", MOBILITY, FREE_INDEX)
    flux, momentum = (vector(rf"\mathbf{{{x}}}_{{i}}", x) for x in "up")
    source, costate = letter("S_{i}", real("S")), letter(r"\lambda_{i}", real("lambda"))
    moving = section.assume(flow(CENTRE), -mobility * force + sp.sqrt(mobility) * flux).right
    growing = section.assume(flow(AMPLITUDE), source - pull).right
    cost = GAMMA_U * Dot(flux, flux) / 2 + GAMMA_V * source**2 / 2
    least = Least(cost + Dot(momentum, moving) + costate * growing, flux, source)
    section.say(
        rf"""Each particle's control costs ${section.tex(cost)}$ per unit time. Adjoining the motion
        with $\mathbf{{p}}_i$ and $\lambda_i$ gives its controls and its term of the Hamiltonian:"""
    )
    proof = under(least.minimisers())
    section.prove(flux, -sp.sqrt(mobility) * momentum / GAMMA_U, by=proof)
    section.prove(source, -costate / GAMMA_V, by=proof)
    spent = mobility * Dot(momentum, momentum) / (2 * GAMMA_U) + costate**2 / (2 * GAMMA_V)
    section.prove(letter("H_{i}", least), -mobility * Dot(momentum, force) - costate * pull - spent)
    section.say("In the path integral, each noise enters with the same factor as its control.")
    idle = dict.fromkeys((*value(flux), value(source)), 0)
    return [*value(force), value(pull)], [at(value(rate), idle) for rate in (moving, growing)]


def _limit(section: Section, moving: sp.Expr, growing: sp.Expr) -> None:
    section.say(
        r"""Now assume $n$ bodies per unit area, no background, and a field that is smooth on the
        scale of the kernel. With $k$ for the integral of a kernel, a sum over the kernels is a
        factor $nk$, and each amplitude is $\phi/(nk)$. The passive reaction and flux are then"""
    )
    first, second = (
        letter(rf"\frac{{\delta E_{{{k}}}}}{{\delta \phi}}", POTENTIAL) for k in (1, 2)
    )
    section.prove(letter("R", COUNT * MASS * growing), -COUNT * MASS**2 * second, name="reaction")
    flux = -MOBILITY * SITE**2 / COUNT * Grad(first)
    section.prove(letter(r"\mathbf{j}", SITE * moving), flux, name="flux")
    section.say(
        r"""So particle descent is a model of its own. Its mobility is $\phi^2/n$ in the paper,
        whatever $m$ is, and $m\phi^2/n$ in the solvers. Projecting the PDE onto the kernels instead
        multiplies the descent of the amplitudes by the inverse of their Gram matrix. The paper's
        kernel is"""
    )
    centre = letter(r"\mathbf{x}_{i}", column(APART, sp.S.Zero))
    distance = sp.sqrt(Dot(POSITION - centre, POSITION - centre))
    kernel = section.define("K_{i}", gaussian_kernel()(distance, SIGMA))
    other = letter("K_{j}", at(value(kernel), {APART: 0}))
    section.say("In the whole plane, its integral and the Gram matrix at a distance $r$ are")
    section.prove(Over(kernel), sp.pi * SIGMA**2, by=_gaussian_integral, name="mass")
    gram = sp.pi * SIGMA**2 / 2 * sp.exp(-(APART**2) / (2 * SIGMA**2))
    section.prove(Over(kernel * other), gram, by=_gaussian_integral, name="gram")


def _gaussian_integral(residual: sp.Expr) -> list[sp.Expr]:
    """Integrate over the whole plane, one axis at a time, after centring the Gaussian."""
    density = sp.powsimp(diff(residual, DOMAIN))
    for x in AXES:
        centred = at(density, {x: x + root(sp.expand(diff(density, x) / density), x)})
        constant, rest = sp.expand(centred).as_independent(x, as_Add=False)
        density = constant * sp.integrate(rest, (x, -sp.oo, sp.oo))
    return [density + at(residual, {DOMAIN: 0})]
