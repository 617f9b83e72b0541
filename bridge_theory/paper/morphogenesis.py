"""Reaction-diffusion (S6) and cell fate (S7)."""

from functools import cache

import sympy as sp

from bridge_theory.calculus.operators import Div, Dot, Grad, Laplacian, Partial
from bridge_theory.models import FieldModel, ParticleModel
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME, real
from bridge_theory.paper.forms import (
    AXES,
    FREE_INDEX,
    Flow,
    Least,
    Over,
    Summed,
    Variation,
    at,
    column,
    diff,
    entries,
    letter,
    value,
)
from bridge_theory.paper.optimum import FieldOptimum, hamiltonian_flow
from bridge_theory.paper.proofs import same, under
from bridge_theory.paper.section import Section
from bridge_theory.paper.symbols import (
    FLUX,
    PHI,
    PLANE,
    POSITION,
    SOURCE,
    I,
    J,
    K,
    field,
    function,
    indexed,
    vector,
)
from bridge_theory.reading.document import BUILT_IN_FOLDER, read_document
from bridge_theory.reading.model import read_model

RHO = field("rho")
# δE/δρ and δE/δφ at one instant, for any energy.
PRESSURE, DRIVE = (letter(rf"\mu_{{\{x}}}", function(f"mu_{x}")(*AXES)) for x in ("rho", "phi"))


def species(index: sp.Symbol) -> sp.Expr:
    """φ_i."""
    return indexed(r"\phi", function("species")(index, *AXES), index)


def coupling(*indices: sp.Symbol) -> sp.Expr:
    """M_ijk."""
    return indexed("M", function("M")(*indices), *indices)


def kinetics(coefficient: sp.Expr) -> sp.Expr:
    """D_i Δφ_i + Σ_j Σ_k coefficient φ_j φ_k."""
    spreading = indexed("D", function("D")(FREE_INDEX), FREE_INDEX) * Laplacian(species(FREE_INDEX))
    return spreading + Summed(Summed(coefficient * species(J) * species(K), K), J)


@cache
def reaction_diffusion() -> Section:
    """The cubic energy's own kinetics, and the optimality system of the paper's (11)."""
    glyphs = {f"Lambda_phi_{k}": rf"\Lambda_{{{k}}}" for k in (1, 2, 3)}
    section, i = Section("Reaction-diffusion (S6)", glyphs), FREE_INDEX
    section.say("Take three species, and assume no symmetry of $M$. The energy")
    stiff = indexed("D", function("D")(I), I) / 2 * Dot(Grad(species(I)), Grad(species(I)))
    cubic = Summed(Summed(coupling(I, J, K) * species(I) * species(J) * species(K), K), J)
    energy = section.define("E", Over(Summed(stiff - cubic, I)))
    section.say("has the variation")
    symmetrised = coupling(i, J, K) + coupling(J, i, K) + coupling(J, K, i)
    section.prove(-Variation(energy, species(i)), kinetics(symmetrised), name="kinetics")
    section.say(
        r"""So the kinetics $f_i = \sum_{jk} M_{ijk}\phi_j\phi_k$ of the paper's (11) are in general
        no gradient flow. The control problem does not need one. For any kinetics $f_i$, with one
        flux shared by all species at the cost $\gamma_u\sum_i\phi_i\lVert\mathbf{u}\rVert^2/2$,"""
    )
    _shared_flux(section)
    _discrete_species(section)
    return section


def _shared_flux(section: Section) -> None:
    fields, sources = (tuple(field(f"{x}_{k}") for k in (1, 2, 3)) for x in ("phi", "S"))
    reactions = tuple(
        real(f"D_{k}") * Laplacian(x) + function(f"f_{k}")(*fields) for k, x in enumerate(fields, 1)
    )
    model = FieldModel(fields, AXES, mobility=fields, reaction=reactions, shared_flux=True)
    laws = zip(fields, reactions, sources, strict=True)
    constraints = [Partial(x, TIME) + Div(x * FLUX) - rate - source for x, rate, source in laws]
    cost = GAMMA_U * sum(fields) * Dot(FLUX, FLUX) + GAMMA_V * sum(x**2 for x in sources)
    optimum = FieldOptimum(model, constraints, cost / 2, (FLUX, *sources))
    diffusing = real("D_1") * Laplacian(fields[0]) + function("f_1")(*fields) + sources[0]
    first = section.assume(Partial(fields[0], TIME) + Div(fields[0] * FLUX), diffusing)
    same(first.residual, constraints[0])
    section.say("and likewise for the others. The optimal controls are")
    optimum.show_controls(section)
    section.say("The first species and its costate obey the following, and the others likewise:")
    for k in (0, 3):
        rate = PLANE.compact(optimum.rates[k], keep=lambda x: x.label == FLUX.label)
        section.prove(Partial(optimum.unknowns[k], TIME), rate, by=optimum.proof)


def _discrete_species(section: Section) -> None:
    section.say(
        r"""In the discrete model each body carries the three amounts, and its Brownian motion
        supplies the diffusion. Without noise, one body's position and first species obey"""
    )
    amounts, costates, sources = (sp.symbols(f"{x}_1:4", real=True) for x in ("phi", "lambda", "S"))
    flux, momentum = vector(r"\mathbf{u}", "u"), vector(r"\mathbf{p}", "p")
    paired = GAMMA_U * Dot(flux, flux) / 2 + Dot(momentum, flux)
    for k, (costate, source) in enumerate(zip(costates, sources, strict=True), 1):
        paired += GAMMA_V * source**2 / 2 + costate * (function(f"f_{k}")(*amounts) + source)
    least = Least(paired, flux, *sources)
    flow = hamiltonian_flow(least, [POSITION, *amounts], [momentum, *costates])
    section.prove(flow(POSITION), -momentum / GAMMA_U)
    section.prove(flow(momentum), 0)
    section.prove(flow(amounts[0]), function("f_1")(*amounts) - costates[0] / GAMMA_V)
    section.prove(flow(costates[0]), sp.expand(value(flow(costates[0]))))


@cache
def cell_continuum() -> Section:
    """The paper's (12): a density that carries a gene expression."""
    section = Section("Cell fate in the continuum (S7)", {"Lambda_phi": r"\Lambda_{\phi}"})
    density = function("f")(RHO) + function("g")(RHO) * Dot(Grad(PHI), Grad(PHI))
    section.say(
        r"""Assume a conserved density $\rho > 0$ of cells, which carries an expression $\phi$. The
        cost is $\rho\,(\gamma_u\lVert\mathbf{u}\rVert^2 + \gamma_v S^2)/2$, and the energy is"""
    )
    energy = section.define("E", Over(density))
    section.say("It gives the cells a pressure and the expression a reaction,")
    pressure = letter(PRESSURE.label, Variation(energy, RHO))
    reaction = letter(r"R_{\phi}", -Variation(energy, PHI))
    section.prove(pressure, Variation(energy, RHO), PLANE.vary(density, RHO))
    section.prove(reaction, -Variation(energy, PHI), -PLANE.vary(density, PHI))
    section.say("and the dynamics are")
    motion = FLUX - Grad(pressure)
    laws = [
        section.assume(Partial(RHO, TIME) + Div(RHO * motion), 0),
        section.assume(Partial(PHI, TIME) + Dot(motion, Grad(PHI)), reaction + SOURCE),
    ]
    off = real("off")  # The density's own source costs 1/off, and off → 0 removes it.
    model = FieldModel(
        (RHO, PHI),
        AXES,
        mobility=(RHO, sp.S.One),
        transport_energy=density,
        reaction=(sp.S.Zero, -PLANE.vary(density, PHI)),
        reaction_weight=(1 / off, RHO),
        shared_flux=True,
        advected=(PHI,),
    )
    cost = RHO * (GAMMA_U * Dot(FLUX, FLUX) + GAMMA_V * SOURCE**2) / 2
    optimum = FieldOptimum(model, [law.left - law.right for law in laws], cost, (FLUX, SOURCE))
    section.say("The flux moves both fields, so both costates enter it:")
    for control, law in zip(optimum.controls, optimum.system.control[::2], strict=True):
        section.prove(control, law.right, by=optimum.proof)
    section.say("The costates obey")
    for costate, rate in zip(optimum.unknowns[2:], optimum.rates[2:], strict=True):
        section.prove(Partial(costate, TIME), at(rate, {off: 0}), by=optimum.proof)
    passive = {FLUX: sp.S.Zero, SOURCE: sp.S.Zero, pressure: PRESSURE, reaction: -DRIVE}
    rules = {
        diff(x, TIME): diff(x, TIME) - value((law.left - law.right).xreplace(passive))
        for x, law in zip((RHO, PHI), laws, strict=True)
    }
    section.say(
        r"Without control, and with $\mu_\phi = \delta E/\delta\phi$, the energy changes by"
    )
    slope = Grad(PRESSURE)
    section.prove(
        Flow()(letter("E", Over(PRESSURE * RHO + DRIVE * PHI))),  # Any energy, to first order.
        Over(DRIVE * Dot(slope, Grad(PHI)) - DRIVE**2 - RHO * Dot(slope, slope)),
        by=under(rules),
        name="rate",
    )
    section.say("The mixed term has no sign, so these dynamics are not a gradient flow of $E$.")
    return section


def _cell(glyph: str, name: str, index: sp.Expr) -> sp.Expr:
    """One cell's variable, which is a vector if its glyph is bold."""
    parts = column(*(function(f"{name}_{x}")(index) for x in AXES))
    meaning = parts if "mathbf" in glyph else function(name)(index)
    return indexed(glyph, meaning, index) if index.is_Symbol else meaning


@cache
def cell_discrete() -> Section:
    """The particle model of S7, which is a gradient flow."""
    section, i, count = Section("Cell fate for discrete cells (S7)"), FREE_INDEX, BODY_COUNT
    names = ((r"\mathbf{x}", "x"), (r"\phi", "fate"), (r"\mathbf{p}", "p"), (r"\lambda", "lambda"))
    x, fate, p, costate = ({k: _cell(*name, k) for k in (i, I, J)} for name in names)
    long, short, eta = real("ell_1"), real("ell_2"), real("eta")
    section.say(
        r"""Assume $N$ cells that attract at long range and, if their fates differ, repel at short
        range. The two ranges enter through"""
    )
    square = Dot(x[I] - x[J], x[I] - x[J])
    pull = section.define("g_{ij}", sp.exp(-square / (2 * long**2)))
    push = section.define("h_{ij}", sp.exp(-square / (2 * short**2)))
    section.say("The built-in problem divides the paper's energy by $N$:")
    pair = (eta * push * (fate[I] - fate[J]) ** 2 - pull) / count
    energy = section.define("E", Summed(Summed(pair, J), I))
    model = read_model(read_document(BUILT_IN_FOLDER / "cell-fate.toml").root)
    assert isinstance(model, ParticleModel)
    stated = zip(
        model.pair_variables("i") + model.pair_variables("j"),
        [part for k in (I, J) for part in (*value(x[k]), value(fate[k]))],
        strict=True,
    )
    same(energy, Summed(Summed(at(model.pair_energy, dict(stated)), J), I))
    bodies = (i, sp.Integer(2), sp.Integer(3))
    states, costates = (
        [part for k in bodies for name in half for part in entries(value(_cell(*name, k)))]
        for half in (names[:2], names[2:])
    )
    hamiltonian, control = sp.S.Zero, real("u")
    weights = (GAMMA_U, GAMMA_U, GAMMA_V) * len(bodies)
    for state, adjoint, weight in zip(states, costates, weights, strict=True):
        rate = control - diff(value(energy), state)
        hamiltonian += Least(weight * control**2 / 2 + adjoint * rate, control)
    flow = hamiltonian_flow(hamiltonian, states, costates)
    pull, push = (letter(one.label, at(value(one), {I: i})) for one in (pull, push))
    apart, differs = x[i] - x[J], fate[i] - fate[J]
    section.say(
        r"""Each cell descends it, so this model is a gradient flow. Let $\mathbf{p}_i$ and
        $\lambda_i$ be the costates of its position and its fate. With the optimal controls and no
        noise,"""
    )
    force = (eta * push * differs**2 / short**2 - pull / long**2) * apart
    section.prove(flow(x[i]), 2 / count * Summed(force, J) - p[i] / GAMMA_U)
    section.prove(
        flow(fate[i]), -4 * eta / count * Summed(push * differs, J) - costate[i] / GAMMA_V
    )
    section.say("The costate of the fate obeys the following, and that of the position likewise:")
    exchange = costate[i] - costate[J] - differs * Dot(p[i] - p[J], apart) / short**2
    section.prove(flow(costate[i]), 4 * eta / count * Summed(push * exchange, J))
    return section
