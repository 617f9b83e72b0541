"""A field model's velocities, reactions, controls and cost, as labelled compact expressions."""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators import Named, Vector, named, total
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.system import name_of
from bridge_theory.latex.notation import Notation
from bridge_theory.models import FieldModel
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME


class FieldPhysics:
    """The parts of φ_t + ∇·(m (v + u)) = R + S. Every list has one entry for each field."""

    def __init__(self, model: FieldModel, space: VectorCalculus, notation: Notation) -> None:
        self.model, self.space, self.notation = model, space, notation
        notation.bare.update(map(name_of, model.fields))
        notation.axes = tuple(x.name for x in model.coordinates)
        self.costates = tuple(
            self._unknown(f"Lambda_{name_of(field)}", self.letter(r"\Lambda", field))
            for field in model.fields
        )
        self.carried = [field in model.advected for field in model.fields]
        self.control_names: dict[sp.Expr, str] = {}
        self.fluxes, self.sources = self._fluxes(), self._sources()
        self.running_cost = space.compact(model.running_cost)

    def letter(self, letter: str, field: sp.Expr) -> str:
        """One of our letters, marked with its field if there are several."""
        several = len(self.model.fields) > 1
        return self.notation.own(letter, self.notation.glyph(name_of(field)) if several else "")

    def variation(self, functional: str, field: sp.Expr) -> str:
        """The LaTeX of δ functional/δ field."""
        return rf"\frac{{\delta {functional}}}{{\delta {self.notation.glyph(name_of(field))}}}"

    def integral(self, density: sp.Expr) -> sp.Expr:
        """∫ density over the domain."""
        axes = self.model.coordinates
        element = "".join(rf"\,\mathrm{{d}}{self.notation.glyph(x.name)}" for x in axes)
        domain = self.notation.own(r"\Omega")
        return total(rf"\int_{{{domain}}}", density, element, *((x,) for x in axes))

    @cached_property
    def mobilities(self) -> list[sp.Expr]:
        """m. It is labelled so that it cancels as a whole; `unlabelled` writes it out."""
        return [
            sp.S.Zero if carried else Named(Str(self.letter("m", field)), value)
            for field, carried, value in zip(
                self.model.fields,
                self.carried,
                map(self.space.compact, self.model.mobility),
                strict=True,
            )
        ]

    def unlabelled(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each mobility written out."""
        values = {m: m.value for m in self.mobilities if m != 0}
        return self.space.compact(substitute(expr, values), keep=lambda _: True)

    @cached_property
    def potentials(self) -> list[sp.Expr]:
        """μ = δE₁/δφ, where there is a transport energy."""
        energy = self.space.compact(self.model.transport_energy or sp.S.Zero)
        return [
            named(self.letter(r"\mu", field), 0 if carried else self.space.vary(energy, field))
            for field, carried in zip(self.model.fields, self.carried, strict=True)
        ]

    @cached_property
    def velocities(self) -> list[sp.Expr]:
        """v, which for an advected field is its carrier's."""
        found = [-self.space.grad(potential) for potential in self.potentials]
        if self.model.velocity is not None:
            found = [
                named(self.letter(r"\mathbf{v}", field), v + self.space.compact(given))
                if given != 0
                else v
                for field, given, v in zip(
                    self.model.fields, self.model.velocity, found, strict=True
                )
            ]
        return [found[0] if carried else v for v, carried in zip(found, self.carried, strict=True)]

    @cached_property
    def reactions(self) -> list[sp.Expr]:
        """R."""
        model = self.model
        energy = self.space.compact(model.reaction_energy or sp.S.Zero)
        values = [-self.space.vary(energy, field) for field in model.fields]
        if model.reaction is not None:
            values = [
                r + self.space.compact(x) for r, x in zip(values, model.reaction, strict=True)
            ]
        return [named(self.letter("R", f), r) for f, r in zip(model.fields, values, strict=True)]

    @property
    def labels(self) -> list[Named]:
        """The labelled parts of the passive physics."""
        parts = dict.fromkeys(self.potentials + self.velocities + self.reactions)
        return [part for part in parts if isinstance(part, Named)]

    @cached_property
    def weights(self) -> dict[sp.Expr, sp.Expr]:
        """Each control c costs weight · |c|²/2."""
        found: dict[sp.Expr, sp.Expr] = {}
        for flux, mobility in zip(self.fluxes, self.mobilities, strict=True):
            found[flux] = found.get(flux, 0) + mobility
        found = {flux: GAMMA_U * mobility for flux, mobility in found.items()}
        for source, weight in zip(self.sources, self.model.reaction_weight, strict=True):
            found[source] = GAMMA_V * self.space.compact(weight)
        return {control: weight for control, weight in found.items() if control != 0}

    @cached_property
    def cost_without_channels(self) -> sp.Expr:
        """The running cost, and that of the inputs that have a value at each place."""
        inputs = (a.weight * a.variable**2 / 2 for a in self.model.inputs if not a.uniform)
        return sp.Add(self.running_cost, *inputs)

    @cached_property
    def cost(self) -> sp.Expr:
        """The density of the cost per unit time, but for that of the uniform inputs."""
        return self.cost_without_channels + sp.Add(
            *(
                weight * (self.space.dot(c, c) if c in self.fluxes else c**2) / 2
                for c, weight in self.weights.items()
            )
        )

    def transport(self, index: int, flux: sp.Expr) -> sp.Expr:
        """∇·(m (v + u)), or (v + u)·∇φ for an advected field."""
        motion = self.velocities[index] + flux
        if self.carried[index]:
            return self.space.dot(motion, self.space.grad(self.model.fields[index]))
        return self.space.div(self.mobilities[index] * motion)

    def pairing(
        self, fluxes: Sequence[sp.Expr], sources: Sequence[sp.Expr], reacting: bool = True
    ) -> sp.Expr:
        """Σ Λ φ_t under the given controls, with the transport's divergence moved onto Λ.

        Without `reacting`, R is left out.
        """
        terms = []
        for index, costate in enumerate(self.costates):
            if self.carried[index]:
                terms.append(-costate * self.transport(index, fluxes[index]))
            else:
                motion = self.velocities[index] + fluxes[index]
                terms.append(
                    self.mobilities[index] * self.space.dot(self.space.grad(costate), motion)
                )
            terms.append(costate * (int(reacting) * self.reactions[index] + sources[index]))
        return sp.Add(*terms)

    def _fluxes(self) -> list[sp.Expr]:
        model = self.model
        if model.shared_flux and "flux" in model.controls:
            shared = self._flux("u", self.notation.own(r"\mathbf{u}"))
            return [shared if "flux" in channels else sp.S.Zero for channels in model.channels]
        return [
            self._flux(f"u_{name_of(f)}", self.letter(r"\mathbf{u}", f))
            if "flux" in channels
            else sp.S.Zero
            for f, channels in zip(model.fields, model.channels, strict=True)
        ]

    def _flux(self, name: str, glyph: str) -> sp.Expr:
        parts = (self._unknown(f"{name}_{x.name}", glyph) for x in self.model.coordinates)
        flux = named(glyph, Vector(*parts))
        self.control_names[flux] = name
        return flux

    def _sources(self) -> list[sp.Expr]:
        sources = [
            self._unknown(f"S_{name_of(f)}", self.letter("S", f))
            if "reaction" in channels
            else sp.S.Zero
            for f, channels in zip(self.model.fields, self.model.channels, strict=True)
        ]
        self.control_names |= {source: name_of(source) for source in sources if source != 0}
        return sources

    def _unknown(self, name: str, glyph: str) -> sp.Expr:
        return self.notation.function(name, glyph)(TIME, *self.model.coordinates)
