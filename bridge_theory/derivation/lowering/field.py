"""Fields that are transported and that react: φ_t + ∇·(m (v + u)) = R + S."""

from functools import cached_property, partial

import sympy as sp
from sympy.core.symbol import Str

from bridge_theory.calculus.balance import conservation_form
from bridge_theory.calculus.derivatives import as_call, substitute
from bridge_theory.calculus.operators import Axis, Named, Nonlocal, Vector, named
from bridge_theory.calculus.tidy import is_zero, tidy
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.derivation.form import AuxiliaryEquation, Control, Form, GradientFlow
from bridge_theory.derivation.lowering.landscape import is_static_gradient
from bridge_theory.derivation.lowering.physics import Physics
from bridge_theory.derivation.measures import Domain
from bridge_theory.derivation.walls import WeakForm
from bridge_theory.errors import InputError
from bridge_theory.latex.notation import starred, subscripted
from bridge_theory.models import FieldModel, StatedProblem
from bridge_theory.models.auxiliary_structure import final_fields
from bridge_theory.models.radius import check_radius, inner_walls
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, name_of
from bridge_theory.models.walls import SIDES


class FieldPhysics(Physics):
    """Every list has one entry for each field. `fluxes` and `sources` hold u and S, or 0."""

    model: FieldModel
    measure: Domain

    def __init__(self, model: FieldModel, stated: StatedProblem | None = None) -> None:
        super().__init__(model, stated)
        self.space = VectorCalculus(model.coordinates, self._box(), model.geometry)
        self.measure = Domain(
            self.words, self.space, model.fields, partial(WeakForm, self), model.auxiliary_fields
        )
        self.costates, self.letter = self.measure.costates, self.measure.letter
        self.carried = [field in model.advected for field in model.fields]
        self._names: dict[sp.Expr, str] = {}
        self.fluxes, self.sources = self._fluxes(), self._sources()
        self.running_cost = self.space.compact(model.running_cost)

    def written(self, expr: sp.Expr) -> sp.Expr:
        """With its operators in normal form."""
        return self.space.compact(expr)

    def form(self) -> Form:
        """The pairing has the transport's divergence moved onto Λ."""
        model, space = self.model, self.space
        reacting = sp.Add(*map(sp.Mul, self.costates, self.reactions))
        adjoined = sp.Add(*(each.multiplier * each.equation for each in self.auxiliary))
        energies = filter(None, (model.transport_energy, model.reaction_energy))
        final = model.terminal_cost
        return Form(
            measure=self.measure,
            rates=self.rates,
            pairing=self.tidied(self.pairing_without_reactions + reacting + adjoined),
            controls=self._controls(),
            running_cost=self.running_cost,
            terminal_cost=None if final is None else space.compact(final),
            energy=self.measure.total(space.compact(sp.Add(*energies))),
            flow=self._flow,
            constraints=self.constraints(),
            auxiliary=self.auxiliary,
        )

    @cached_property
    def auxiliary(self) -> tuple[AuxiliaryEquation, ...]:
        """The auxiliary equations, with their multipliers."""
        found, at_the_end = [], final_fields(self.model)
        for each, multiplier in zip(self.model.auxiliary, self.measure.multipliers, strict=True):
            final = None
            if each.field in at_the_end:
                glyph = starred(self.tex(multiplier), r"\mathrm{end}")
                final = self.measure.field(f"Lambda_{name_of(each.field)}_final", glyph)
            equation = self.space.compact(each.equation)
            found.append(AuxiliaryEquation(each.field, equation, multiplier, final))
        return tuple(found)

    @cached_property
    def mobilities(self) -> list[sp.Expr]:
        """m. It is labelled so that it cancels as a whole."""
        values = map(self.space.compact, self.model.mobility)
        return [
            sp.S.Zero if carried else Named(Str(self.letter("m", field)), value)
            for field, carried, value in zip(self.model.fields, self.carried, values, strict=True)
        ]

    @cached_property
    def named_mobilities(self) -> list[Named]:
        """Those that the equations name. A product of powers, such as φ³, is as short as a name."""

        def is_short(factor: sp.Expr) -> bool:
            base, power = factor.as_base_exp()
            return power.is_Atom and bool(base.is_Atom or as_call(base))

        labels = (m for m in self.mobilities if m != 0)
        return [m for m in labels if not all(map(is_short, sp.Mul.make_args(m.value)))]

    def tidied(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the short mobilities written out."""
        short = (m for m in self.mobilities if m != 0 and m not in self.named_mobilities)
        return self.measure.normal_form(substitute(expr, {m: m.value for m in short}))

    def unlabelled(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with every mobility written out."""
        values = {m: m.value for m in self.mobilities if m != 0}
        return self.measure.normal_form(substitute(expr, values))

    def relabelled(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the name of each mobility in place of its formula, under either sign."""
        names = {sign * m.value: sign * m for m in self.named_mobilities for sign in (-1, 1)}
        return substitute(expr, names | {m: m for m in self.named_mobilities})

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
            letter = self.measure.vector_letter("v")
            found = [
                named(self.letter(letter, field), v + self.space.compact(given))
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
        values = map(self.space.compact, self._typed_reactions)
        pairs = zip(self.model.fields, values, strict=True)
        return [named(self.letter("R", field), value) for field, value in pairs]

    @cached_property
    def balances(self) -> list[tuple[list[tuple[sp.Expr, sp.Expr]], sp.Expr]]:
        """R = Σ g ∇·F + s, as the pairs (g, F) and s. Walls stop the fluxes that were typed.

        The auxiliary equations follow in the same form.
        """
        typed = (*self._typed_reactions, *(each.equation for each in self.model.auxiliary))
        pairs = zip(typed, self.model.all_fields, strict=True)
        return [conservation_form(reaction, field, self.space) for reaction, field in pairs]

    @cached_property
    def _typed_reactions(self) -> list[sp.Expr]:
        model, space = self.model, self.space
        energy = space.compact(model.reaction_energy or sp.S.Zero)
        typed = model.reaction or (sp.S.Zero,) * len(model.fields)
        return [r - space.vary(energy, field) for r, field in zip(typed, model.fields, strict=True)]

    @property
    def labels(self) -> list[Named]:
        """The labelled parts of the passive physics."""
        parts = dict.fromkeys(self.potentials + self.velocities + self.reactions)
        return [part for part in parts if isinstance(part, Named)]

    @cached_property
    def rates(self) -> tuple[sp.Expr, ...]:
        """φ_t, with the controls free."""
        made = map(sp.Add, self.reactions, self.sources)
        return tuple(each - self.tidied(self.transport(k)) for k, each in enumerate(made))

    def transport(self, index: int) -> sp.Expr:
        """∇·(m (v + u)), or (v + u)·∇φ for an advected field."""
        motion = self.velocities[index] + self.fluxes[index]
        if self.carried[index]:
            return self.space.dot(motion, self.space.grad(self.model.fields[index]))
        return self.space.div(self.mobilities[index] * motion)

    @cached_property
    def pairing_without_reactions(self) -> sp.Expr:
        """Σ Λ (φ_t − R), with the transport's divergence moved onto Λ."""
        terms = []
        for index, costate in enumerate(self.costates):
            if self.carried[index]:
                terms.append(-costate * self.transport(index))
            else:
                motion = self.velocities[index] + self.fluxes[index]
                slope = self.space.grad(costate)
                terms.append(self.mobilities[index] * self.space.dot(slope, motion))
            terms.append(costate * self.sources[index])
        return sp.Add(*terms)

    @cached_property
    def speed(self) -> sp.Expr | None:
        """c, if the first field's mobility is cφ. Its mass then moves at c (v + u)."""
        model = self.model
        ratio = tidy(self.space.explicit(model.mobility[0]) / model.fields[0])
        return None if ratio == 0 or ratio.has(TIME, *model.coordinates) else ratio

    def _controls(self) -> tuple[Control, ...]:
        """Each flux, then each source, then each input."""
        model, own, found = self.model, self.own, []
        channels = {
            "flux": (GAMMA_U, "u", "mobility", zip(self.fluxes, self.mobilities, strict=True)),
            "reaction": (
                *(GAMMA_V, "v", "reaction_weight"),
                zip(self.sources, map(self.space.compact, model.reaction_weight), strict=True),
            ),
        }
        noises = {}
        for channel, (gamma, mark, key, pairs) in channels.items():
            constant = self.notation.symbol(f"D_{mark}", own("D", mark))
            noises[channel], factors = self.noise(constant, channel), dict[sp.Expr, sp.Expr]()
            for control, factor in pairs:
                if control != 0:
                    factors[control] = factors.get(control, 0) + factor
            for control, factor in factors.items():
                shared = channel == "flux" and model.shared_flux
                if (shared or channel == "reaction") and is_zero(self.space.compact(factor)):
                    raise InputError(
                        f"model.{key}: zero makes a control free, so it has no optimum. "
                        "To switch a channel off, leave it out of controls."
                    )
                factor = self.tidied(factor)
                name, noise = self._names[control], noises[channel] / (factor or 1)
                found.append(
                    Control(name, control, gamma * factor, channel, noise, labelled=shared)
                )
        for each in model.inputs:
            noise = noises["flux"]
            found.append(Control.of_input(each, self.written, noise, each.uniform))
        return tuple(found)

    def _flow(self) -> GradientFlow | str:
        """The mass is a parcel of one density with m = cφ."""
        model, space, velocity = self.model, self.space, self.velocities[0]
        if len(model.fields) > 1 or model.controls != ("flux",) or model.inputs:
            return "it needs one field, under flux control alone"
        if model.auxiliary:
            return "an auxiliary field couples the parcels"
        if self.reactions[0] != 0:
            return "a reaction changes the mass of a parcel"
        if self.speed is None:
            return "the mobility is not proportional to the field"
        cost = space.explicit(space.vary(self.running_cost, model.fields[0]))
        if cost.has(model.fields[0]) or self.running_cost.has(Nonlocal):
            return "the running cost is not linear in the field"
        parts = space.explicit(velocity) if velocity != 0 else ()
        if velocity.has(Nonlocal) or not is_static_gradient(parts, space.coordinates):
            return "the velocity was not shown to be the gradient of a static potential"
        return GradientFlow((self.speed * velocity,), self.speed * cost)

    def _box(self) -> tuple[Axis, ...]:
        """The domain's ends, as symbols if the problem does not state them.

        A radius then starts on the axis, unless a wall is stated at its low end.
        """
        box, stated = [], self.stated and self.stated.box
        for axis, x in enumerate(self.model.coordinates):
            if stated:
                low, high = (sp.sympify(end, strict=True) for end in stated[axis])
            else:
                glyphs = (subscripted(self.tex(x), rf"\mathrm{{{side}}}") for side in SIDES)
                low, high = map(self.notation.symbol, (f"{x}_{side}" for side in SIDES), glyphs)
                if self.model.space.is_radius(x) and not inner_walls(self.model):
                    low = sp.S.Zero
            box.append(Axis(low, high, self.model.is_periodic(axis)))
        check_radius(self.model, box[0].low if stated else None)
        return tuple(box)

    def _fluxes(self) -> list[sp.Expr]:
        model, letter = self.model, self.measure.vector_letter("u")
        if model.shared_flux and "flux" in model.controls:
            shared = self._flux("u", self.own(letter))
            return [shared if "flux" in channels else sp.S.Zero for channels in model.channels]
        return [
            self._flux(f"u_{name_of(f)}", self.letter(letter, f))
            if "flux" in channels
            else sp.S.Zero
            for f, channels in zip(model.fields, model.channels, strict=True)
        ]

    def _flux(self, name: str, glyph: str) -> sp.Expr:
        axes, plain = self.model.coordinates, glyph.replace(r"\mathbf{u}", "u")
        marks = [self.tex(x) if len(axes) > 1 else "" for x in axes]
        parts = [
            self.measure.field(f"{name}_{x.name}", subscripted(plain, mark))
            for x, mark in zip(axes, marks, strict=True)
        ]
        flux = named(glyph, Vector(*parts))
        self._names[flux] = name
        return flux

    def _sources(self) -> list[sp.Expr]:
        sources = [
            self.measure.field(f"S_{name_of(f)}", self.letter("S", f))
            if "reaction" in channels
            else sp.S.Zero
            for f, channels in zip(self.model.fields, self.model.channels, strict=True)
        ]
        self._names |= {source: name_of(source) for source in sources if source != 0}
        return sources
