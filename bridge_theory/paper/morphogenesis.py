"""Reaction-diffusion (S6) and cell fate (S7)."""

import itertools
from collections.abc import Callable
from functools import cache

import sympy as sp

from bridge_theory.calculus.derivatives import derivative, substitute
from bridge_theory.calculus.operators import Dot, Grad, Laplacian, named
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.particles import ParticleSystem
from bridge_theory.derivation.particles_text import abbreviations
from bridge_theory.derivation.system import Statement, rows
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.symbols import real
from bridge_theory.paper.chain import PHI, PLANE, Chain, function, same
from bridge_theory.reading.document import BUILT_IN_FOLDER, read_document
from bridge_theory.reading.model import read_model

SPECIES = tuple(function(f"phi_{i}")(*PHI.args) for i in (1, 2, 3))
RHO = function("rho")(*PHI.args)


def coupling(i: int, j: int, k: int) -> sp.Symbol:
    """M_ijk, counting from zero."""
    return real(f"M_{i + 1}{j + 1}{k + 1}")


def quadratic(i: int, coefficient: Callable[[int, int, int], sp.Expr]) -> sp.Expr:
    """Σ coefficient(i, j, k) φ_j φ_k."""
    pairs = itertools.product(range(3), repeat=2)
    return sp.Add(*(coefficient(i, j, k) * SPECIES[j] * SPECIES[k] for j, k in pairs))


def printed_kinetics() -> list[sp.Expr]:
    """M_ijk φ_j φ_k."""
    return [quadratic(i, coupling) for i in range(3)]


def cubic_energy() -> sp.Expr:
    """The density of the energy before the paper's (11)."""
    return sp.Add(
        *(
            real(f"D_{i + 1}") / 2 * Dot(Grad(field), Grad(field)) - field * kinetics
            for i, (field, kinetics) in enumerate(zip(SPECIES, printed_kinetics(), strict=True))
        )
    )


@cache
def reaction_diffusion() -> Chain:
    """The cubic energy's own kinetics, and the optimality system of the paper's (11)."""
    rates = [function(f"f_{i}")(*SPECIES) for i in (1, 2, 3)]
    spreading = [real(f"D_{i + 1}") * Laplacian(field) for i, field in enumerate(SPECIES)]
    reaction = tuple(a + b for a, b in zip(spreading, rates, strict=True))
    system = FieldSystem(
        FieldModel(
            SPECIES, PLANE.coordinates, mobility=SPECIES, reaction=reaction, shared_flux=True
        )
    )
    system.notation.bare.update(rate.func.__name__ for rate in rates)
    chain = Chain("Reaction-diffusion (S6)", system)
    for i, field in enumerate(SPECIES):
        kinetics = quadratic(
            i, lambda i, j, k: coupling(i, j, k) + coupling(j, i, k) + coupling(j, k, i)
        )
        same(-PLANE.vary(cubic_energy(), field), spreading[i] + kinetics)
    chain.say(
        r"""Take three species, sum over repeated indices of $M$, and assume no symmetry of $M$. The
        energy with density $\sum_i D_i\lVert\nabla\phi_i\rVert^2/2 - M_{ijk}\phi_i\phi_j\phi_k$
        has the variation"""
    )
    chain.result(
        "kinetics",
        (
            r"-\frac{\delta E}{\delta\phi_i}",
            r"D_i\Delta\phi_i + (M_{ijk} + M_{jik} + M_{jki})\,\phi_j\phi_k",
        ),
    )
    chain.say(
        r"""So the kinetics $f_i = M_{ijk}\phi_j\phi_k$ of the paper's (11) are in general no
        gradient flow. The control problem does not need one. For any kinetics $f_i$, with one flux
        shared by all species at the cost $\gamma_u\sum_i\phi_i\lVert\mathbf{u}\rVert^2/2$,"""
    )
    chain.show(*rows(system.control))
    chain.say("The first species and its costate obey the following, and the others likewise:")
    kept = system.physics.fluxes[0].label
    chain.show(
        *(
            (x.left, PLANE.compact(x.right, keep=lambda label: label.label == kept))
            for x in (system.state[0], system.costate[0])
        )
    )
    states = tuple(real(field.func.__name__) for field in SPECIES)
    local = tuple(rate.func(*states) for rate in rates)
    bodies = ParticleSystem(ParticleModel(PLANE.coordinates, states, reaction=local))
    bodies.notation.bare.update(rate.func.__name__ for rate in rates)
    chain.use(bodies)
    chain.say(
        r"""In the discrete model each body $i$ carries the three amounts, and its Brownian motion
        supplies the diffusion. Without noise, for the first coordinate and species,"""
    )
    chain.show(*rows([laws[k] for laws in (bodies.state, bodies.costate) for k in (0, 2)]))
    return chain


def energy_rate(energy: sp.Expr) -> sp.Expr:
    """The density of dE/dt under the passive dynamics of the paper's (12)."""
    pressure = named(r"\mu_{\rho}", PLANE.vary(energy, RHO))
    drive = named(r"\mu_{\phi}", PLANE.vary(energy, PHI))
    velocity = -Grad(pressure)
    return (
        RHO * PLANE.dot(Grad(pressure), velocity)
        - drive * PLANE.dot(velocity, Grad(PHI))
        - drive**2
    )


@cache
def cell_continuum() -> Chain:
    """The paper's (12): a density that carries a gene expression."""
    energy = function("f")(RHO) + function("g")(RHO) * Dot(Grad(PHI), Grad(PHI))
    off = real("off")  # The density's own source costs 1/off, and off → 0 removes it.
    model = FieldModel(
        (RHO, PHI),
        PLANE.coordinates,
        mobility=(RHO, sp.S.One),
        transport_energy=energy,
        reaction=(sp.S.Zero, -PLANE.vary(energy, PHI)),
        reaction_weight=(1 / off, RHO),
        shared_flux=True,
        advected=(PHI,),
    )
    system = FieldSystem(model)
    chain, physics = Chain("Cell fate in the continuum (S7)", system), system.physics
    chain.say(
        r"""Assume a conserved density $\rho > 0$ of cells, which carries an expression $\phi$. The
        cost is $\rho\,(\gamma_u\lVert\mathbf{u}\rVert^2 + \gamma_v S_\phi^2)/2$, and"""
    )
    chain.show(("E", physics.integral(energy)), *((x, x.value) for x in physics.labels))
    chain.say("The flux moves both fields, so both costates enter it:")
    chain.show(*rows([system.control[0], system.control[2]]))
    chain.say("Hamilton's equations are")
    laws = system.state + system.costate
    chain.show(*((x.left, substitute(x.right, {off: sp.S.Zero})) for x in laws))
    potential, flux = physics.potentials[0], sp.S.Zero
    actual = -potential * physics.transport(0, flux) - PLANE.vary(energy, PHI) * (
        physics.transport(1, flux) - physics.reactions[1]
    )
    same(actual, energy_rate(energy) + PLANE.div(potential * RHO * Grad(potential)))
    chain.say(r"Without control, and with $\mu_\phi = \delta E/\delta\phi$, the energy changes by")
    left = r"\frac{\mathrm{d}E}{\mathrm{d}t}"
    chain.result("rate", (left, physics.integral(energy_rate(energy))))
    chain.say("The mixed term has no sign, so these dynamics are not a gradient flow of $E$.")
    return chain


@cache
def cell_discrete() -> Chain:
    """The particle model of S7, which is a gradient flow."""
    model = read_model(read_document(BUILT_IN_FOLDER / "cell-fate.toml").root)
    assert isinstance(model, ParticleModel)
    system = ParticleSystem(model)
    chain = Chain("Cell fate for discrete cells (S7)", system)
    short = abbreviations(system, chain)
    pair = system.on_bodies(even_signs(model.pair_energy))
    chain.say(
        r"""Assume $N$ cells that attract at long range and, if their fates differ, repel at short
        range. The built-in problem divides the paper's energy by $N$:"""
    )
    short.introduce([Statement("", "E", system.summed(system.i, system.summed(system.j, pair)))])
    two = [{system.i: sp.Integer(i), system.j: sp.Integer(j)} for i in (1, 2) for j in (1, 2)]
    whole = sp.Add(*(substitute(pair, bodies) for bodies in two))
    for variable, force in zip(system.variables, system.pair_drift, strict=True):
        pulled = sp.Add(*(substitute(force.value, bodies) for bodies in two[:2]))
        same(-derivative(whole, variable.func(1)), pulled)
    chain.say("Each cell descends it, so this model is a gradient flow. Cell $j$ contributes")
    short.show([Statement("", force.label, force.value) for force in system.pair_drift])
    chain.say("With the optimal controls and no noise,")
    chain.show(*rows(system.state))
    chain.say("The costate of the fate obeys the following, and those of the position likewise:")
    short.show([system.costate[2], system.terminal[2]])
    return chain
