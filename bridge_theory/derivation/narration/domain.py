"""How the derivation for fields is laid out."""

from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Convolve, Named, Vector, WallIntegral
from bridge_theory.derivation.lowering import FieldPhysics
from bridge_theory.derivation.measures import Split
from bridge_theory.derivation.narration.auxiliary import show_formulas
from bridge_theory.derivation.narration.display import Display, Group
from bridge_theory.derivation.narration.geometry import introduce_geometry, remark_on_the_axis
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.narration.walls import WallText
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.derivation.vocabulary import placeholder
from bridge_theory.derivation.walls import WeakForm
from bridge_theory.latex.layout import LINE, width
from bridge_theory.latex.notation import OMEGA, escaped
from bridge_theory.latex.prose import inline
from bridge_theory.latex.text import Row, Text


class FieldPresentation(Presentation):
    """Equations keep their operators, and the walls have passages of their own."""

    product = "the integral of the product over the domain"
    mass = "each parcel of the field"
    white = "in space and time"
    open_set = "an open set"

    def __init__(self, system: OptimalitySystem) -> None:
        super().__init__(system)
        assert isinstance(system.physics, FieldPhysics) and isinstance(system.edge, WeakForm)
        self.physics, self.weak, self.model = system.physics, system.edge, system.physics.model
        self.walls, self.space = WallText(system, self.weak), system.space

    def display(self, text: Text) -> Display:
        """Names shorten the energies, the passive physics and the costate equation."""
        model, system = self.model, self.system
        stated = (model.transport_energy, model.reaction_energy, model.terminal_cost)
        main = [self.space.compact(x) for x in stated if x is not None]
        main += [label.value for label in self.physics.labels]
        main += [x.right for x in self.rows("costate") + system.control + system.terminal]
        main += [x.value for x in self._multipliers]
        return Display(system, text, main, self.space.compact)

    def introduce(self, out: Display) -> None:
        """The domain, the energies and the passive physics."""
        text, model, domain = out.text, self.model, self.own(OMEGA)
        box = r" \times ".join(f"[{text.tex(a)}, {text.tex(b)}]" for a, b, _ in self.space.box)
        count = len(self.system.notation.gathered(model.fields))
        fields = "fields {} live" if count > 1 else "field {} lives"
        text.say(f"The {fields.format(inline(text, model.fields))} on ${domain} = {box}$.")
        if model.geometry.is_round:
            introduce_geometry(text, self.weak)
        if wrapped := [x for k, x in enumerate(model.coordinates) if model.is_periodic(k)]:
            text.say(f"The domain is periodic along {inline(text, wrapped)}.")
        if model.data:
            text.say(f"The data {inline(text, model.data)} may vary with time and place.")
        if self.weak.density.has(Convolve):
            text.say(
                r"In a convolution $\ast$, the kernel's coordinates stand for the displacement."
            )
        if "dynamics" in self.system.withdrawn:
            return
        self.show_definitions(out)
        show_formulas(self, out)
        self._show_energies(out)
        for is_stated, name, role in (
            (True, "mobility", "The mobility is"),
            (model.velocity, "velocity", "The velocity is"),
            (model.reaction_energy is None, "reaction", self._rest),
        ):
            if is_stated and (rows := self.passive_rows(name)):
                text.say(role)
                out.show(rows, name)
        self.walls.introduce(out)

    def show_definitions(self, out: Display) -> None:
        """Any of the user's names that `out` does not define where it first meets them."""

    def passive_rows(self, name: str) -> list[Row]:
        """The label of each field's "mobility", "velocity" or "reaction", and its value."""
        physics = self.physics
        labels = {
            "mobility": physics.named_mobilities,
            "velocity": physics.velocities,
            "reaction": physics.reactions,
        }
        return [(x, x.value) for x in dict.fromkeys(labels[name]) if isinstance(x, Named)]

    def energy_rows(self, name: str, is_transport: bool) -> list[Row]:
        """μ or R of each field, as a derivative of the energy of this `name` and as a formula."""
        model, physics, rows = self.model, self.physics, list[Row]()
        for k, part in enumerate(physics.potentials if is_transport else physics.reactions):
            slope = placeholder(physics.measure.variation_label(name, model.fields[k]))
            if not is_transport:
                slope = self.space.compact(model.reaction[k]) - slope if model.reaction else -slope
            if part != 0:
                rows.append((part, slope, part.value))
        return rows

    def letters(self) -> tuple[str, str, str]:
        """One field stands for itself."""
        letter, fields = self.system.notation.letter, self.model.fields
        state = self.tex(fields[0]) if len(fields) == 1 else letter("state", r"\phi", r"\psi", "q")
        is_marked = self.model.auxiliary and len(fields) == 1
        return (
            state,
            self.own(r"\Lambda", state if is_marked else ""),
            letter("controls", "c", "a", "w"),
        )

    def position(self) -> str:
        """That of a parcel."""
        axes = self.space.coordinates
        return self.tex(axes[0]) if len(axes) == 1 else r"\mathbf{x}"

    def rows(self, name: str) -> list[Statement]:
        """The costate's rate uses any long multipliers, and a short state equation no labels."""
        system, statements = self.system, self.system.statements(name)
        if name == "state":
            return list(map(self._unlabelled_if_short, statements))
        if name not in ("costate", "adjoint") or not self._multipliers:
            return statements
        put_in = system.laws.at_optimum if name == "costate" else system.laws.plain
        return [
            each._replace(right=put_in(-self.weak.variation(field)))
            for each, field in zip(statements, self.model.fields, strict=True)
        ]

    def shown(self, name: str) -> list[sp.Expr]:
        """The walls have a notation of their own, and the multipliers give another formula."""
        if name in ("boundary", "adjoint_boundary", "state_boundary", "terminal_boundary"):
            return self.walls.shown(name)
        if name == "input_boundary":
            return self.walls.read_back(self.inputs.input_boundary)
        if name in ("costate", "adjoint") and self._multipliers:
            return [each.right for each in self.rows(name)]
        return []

    def integrand(self) -> sp.Expr:
        """The weak form."""
        system = self.system
        if system.given_physics:
            return super().integrand()
        outside = system.integrand.outside + self.physics.relabelled(self.weak.outflow)
        return system.measure.whole(Split(self.weak.density, outside))

    def state_walls(self) -> list[Group]:
        """Alike walls are shown once."""
        return self.walls.of_the_state()

    def costate_walls(self, name: str) -> list[Group]:
        """Likewise."""
        return self.walls.vanishing(self.system.statements(name), name)

    def input_walls(self) -> list[Group]:
        """Likewise."""
        if not self.system.is_general or "input_boundary" in self.system.withdrawn:
            return []
        return self.walls.vanishing(self.inputs.input_boundary, "input_boundary")

    def wall_term(self) -> str:
        """B, which `show_wall_terms` spells out."""
        return "" if self.system.given_physics else self.walls.total_term()

    def show_by_parts(self, out: Display, before_variation: bool) -> None:
        """Each divergence moves onto the costate, and then each derivative off a variation."""
        text = out.text
        if self.system.given_physics:
            return
        if before_variation and (steps := self.walls.divergences()):
            text.say("Move each divergence onto the costate, by parts.")
            if not self.weak.sides:
                text.say("The terms on opposite sides of the domain cancel.")
            text.say("Thus")
            out.show(steps)
        if not before_variation and (steps := self.walls.variations()):
            if self._multipliers:
                text.say("Its variation has the multipliers")
                out.show([(x, x.value) for x in self._multipliers], "multiplier")
            text.say(f"Vary ${self.own('h')}$, and move each derivative off the variation in turn:")
            out.show(steps)

    def show_wall_terms(self, out: Display) -> None:
        """Or say why they are unknown."""
        if self.wall_term() and self.weak.failure:
            out.text.say(f"The terms on the walls were not found: {escaped(self.weak.failure)}")
        elif self.wall_term():
            self.walls.show_terms(out)

    def remark(self, out: Display) -> None:
        """What is assumed on the walls."""
        kernels = (x.args[0] for law in self.system.costate for x in law.right.atoms(WallIntegral))
        if any(kernel != 1 for kernel in kernels):
            out.text.say("A convolution with a subscript is taken over that wall alone.")
        if not self.system.given_physics:
            self.walls.remark(out)
            remark_on_the_axis(out.text, self.weak)

    @cached_property
    def _multipliers(self) -> list[sp.Expr]:
        return [] if self.system.given_physics else self.weak.multipliers

    @property
    def _rest(self) -> str:
        """What R is called. It is a reaction only if it acts where it is."""
        if sp.Tuple(*self.physics.reactions).has(*self.weak.inputs):
            return "The rate, with the inputs in it, is"
        plain = (self.space.compact(each) for each in self.physics.reactions)
        if any(each.has(Operator, *self.model.auxiliary_fields) for each in plain):
            moved = any(self.physics.velocities) or any(self.physics.fluxes)
            return "The rest of the passive rate is" if moved else "The passive rate is"
        return "The reaction is"

    def _show_energies(self, out: Display) -> None:
        text, model, measure = out.text, self.model, self.physics.measure
        both = model.transport_energy is not None and model.reaction_energy is not None
        for energy, index, role, label in (
            (model.transport_energy, "1", "chemical potential", "potential"),
            (model.reaction_energy, "2", "passive rate", "reaction"),
        ):
            if energy is None:
                continue
            name = self.own("E", index if both else "")
            varied = self.energy_rows(name, is_transport=label == "potential")
            text.say("The energy")
            out.show([(name, measure.total(self.space.compact(energy)))], "energy", "")
            text.say(f"gives the {role}" if varied else "has no variation.")
            out.show(varied, label)
            if held := list(filter(energy.has, model.auxiliary_fields)):
                text.say(
                    f"""The energy is varied at fixed {inline(text, held)}, since it is stationary
                    in that. Where the stated one was not, a multiple of the auxiliary equation has
                    been added, which does not change its value."""
                )

    def _unlabelled_if_short(self, statement: Statement) -> Statement:
        kept = {*self.system.laws.labels.values(), *self.physics.named_mobilities}
        whole = self.space.compact(statement.right, keep=kept.__contains__)
        fits = width(f"{statement.left} = {self.tex(whole)}, ") < LINE
        return statement._replace(right=whole) if fits and not whole.has(Vector) else statement
