"""How the derivation for N bodies is laid out: with vectors, in two or more dimensions."""

from functools import cached_property

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Dot, Named, named
from bridge_theory.calculus.tidy import even_signs
from bridge_theory.derivation.abbreviation import gathered
from bridge_theory.derivation.form import GradientFlow
from bridge_theory.derivation.narration.display import Display
from bridge_theory.derivation.narration.presentation import Presentation
from bridge_theory.derivation.narration.vector_form import VectorForm
from bridge_theory.derivation.results import Statement
from bridge_theory.derivation.system import OptimalitySystem
from bridge_theory.latex.notation import dotted, starred, subscripted
from bridge_theory.latex.prose import inline
from bridge_theory.latex.text import Row, Text


class BodyPresentation(Presentation):
    """The rows of the position's components become one row."""

    product = "the dot product, summed over the bodies"
    mass = "the configuration of all the bodies"

    def __init__(self, system: OptimalitySystem) -> None:
        super().__init__(system)
        self.form = form = VectorForm(system)
        self.physics, self.bodies, self.model = form.physics, form.bodies, form.physics.model
        self._push = form.vector("u", self.physics.pushes)
        if form.size > 1 and system.terminal_weight != 0:
            _ = self._target  # From here on, its components are folded into it.
        self._rows: dict[str, list[Statement]] = {}

    def display(self, text: Text) -> Display:
        """A name takes the indices of the bodies that it depends on."""
        form, bodies = self.form, self.bodies
        definitions = self._pair_drifts + self._own_drifts
        main = [x for row in definitions for x in row[1:] if not isinstance(x, str)]
        main += [each.right for each in self.rows("costate") + self.system.terminal]
        main += [form.scalar(self.system.form.terminal_cost or sp.S.Zero), self._energy]
        return Display(
            self.system,
            text,
            main,
            lambda expr: form.scalar(even_signs(self.physics.on_bodies(expr))),
            (bodies.i, bodies.j, bodies.k, bodies.n),
            form.r,
            form.shortened,
        )

    def introduce(self, out: Display) -> None:
        """The bodies, their energy, and the drifts that they have in pairs and alone."""
        form, text, tex, model = self.form, out.text, self.tex, self.model
        position, states = self.system.unknowns[: form.size], self.system.unknowns[form.size :]
        place = ", ".join(map(tex, position))
        place = f"{tex(form.x)} = ({place})" if form.size > 1 else place
        having = f" and the state{'s' if len(states) > 1 else ''} {inline(text, states)}"
        text.say(
            f"""Each of ${tex(self.bodies.count)}$ bodies has the position
            ${place}${having if states else ""}."""
        )
        if self._pair_drifts and form.size > 1:
            other = subscripted(r"\mathbf{x}", form.j)
            text.say(
                rf"""Write ${tex(form.offset)} = {tex(form.x)} - {other}$ and
                ${tex(form.r)} = \lVert {tex(form.offset)}\rVert$."""
            )
        if form.size > 1:
            text.say("A component of a bold letter carries its coordinate as a subscript.")
        if self._energy != 0:
            text.say("The bodies descend the energy")
            out.show([(self.own("E"), self._energy)], "energy")
        if self._pair_drifts:
            if form.potential is not None:
                text.say(f"A pair's energy ${form.name}$ counts both its orders.")
            text.say(f"Body ${form.j}$ adds a drift ${self.own('f')}$ to body ${form.i}$, with")
            out.show(self._pair_drifts, "pair")
        if self._own_drifts:
            with_itself = (model.self_energy() - model.energy).has(*model.variables)
            itself = ", and paired with itself" if with_itself else ""
            text.say(f"On its own{itself}, body ${form.i}$ has the drift")
            out.show(self._own_drifts, "drift")

    def rows(self, name: str) -> list[Statement]:
        """One vector for the position, and then the other entries."""
        if name not in self._rows:
            self._rows[name] = self._folded(name)
        return self._rows[name]

    def shown(self, name: str) -> list[sp.Expr]:
        """The components of `rows`."""
        if self.form.size > 1 and name in ("hamiltonian", "hjb"):
            (whole,) = self.system.statements(name)
            return self.form.unfolded(whole._replace(right=self.scalar(whole.right)))
        if self.form.size == 1 or name not in self._lefts:
            return []
        return [part for each in self.rows(name) for part in self.form.unfolded(each)]

    def scalar(self, expr: sp.Expr) -> sp.Expr:
        """With dot products, and with ∇ᵢF and ΔᵢF for the derivatives along the position."""
        for parts, whole in self._sums:
            expr = gathered(expr, parts, whole)
        return self.form.scalar(expr)

    def potential_sides(self, flow: GradientFlow) -> list[sp.Expr]:
        """The drift of the position is one vector."""
        size = self.form.size
        if size == 1 or not any(flow.drift[:size]):
            return super().potential_sides(flow)
        vector = self.form.components(flow.drift[:size])
        square = sp.Add(Dot(vector, vector), *(part**2 for part in flow.drift[size:]))
        return [self.form.scalar(self.system.potential_of(square, flow))]

    def remark(self, out: Display) -> None:
        """How a pair enters the costate equation."""
        form, system, text = self.form, self.system, out.text
        if "costate" in system.withdrawn:
            return
        if any(self.physics.pair_drift):
            text.say("In the costate equation, a body stands in both places of a pair.")
        if self.bodies.assumption(system.form.rates):
            x = system.unknowns[0]
            text.say(rf"It needs ${text.tex(sp.Ne(x, x.func(self.bodies.j)))}$ for every pair.")
        if form.slopes and form.pair_terms and form.hessian_term is not None:
            text.say("The energy depends only on the distance, so")
            out.show([(form.hessian_term, form.pair_terms[0])], "hessian")

    def _folded(self, name: str) -> list[Statement]:
        statements = self.system.statements(name)
        if name in ("costate", "adjoint"):
            return self.form.costate(statements)
        if name in ("control", "gradient") and self.physics.pushes[0] == 0:
            return [each._replace(right=self.form.scalar(each.right)) for each in statements]
        return self.form.fold(statements, self._lefts[name])

    @cached_property
    def _lefts(self) -> dict[str, str]:
        x, p, u = (self.tex(each) for each in (self.form.x, self.form.p, self._push))
        cost = self.own(r"\mathcal{C}")
        return {
            **dict.fromkeys(("dynamics", "state"), dotted(x)),
            **dict.fromkeys(("adjoint", "costate"), dotted(p)),
            "control": u,
            "gradient": rf"\frac{{\delta {cost}}}{{\delta {u}}}",
            "transversality": f"{p}({self.own('T')})",
        }

    @cached_property
    def _sums(self) -> list[tuple[list[sp.Expr], sp.Expr]]:
        form, system, found = self.form, self.system, []
        position, value = system.unknowns[: form.size], system.value
        if form.size == 1:
            return []
        for function in (value.function, value.desirability) if system.noisy else (value.function,):
            name = self.tex(self.bodies.bare(function))
            form.labelled(
                rf"\nabla_{{{form.i}}} {name}", [derivative(function, x) for x in position]
            )
            seconds = [derivative(function, x, x) for x in position]
            found.append((seconds, named(rf"\Delta_{{{form.i}}} {name}", sp.Add(*seconds))))
        if all(misses := [system.miss(axis) for axis in range(form.size)]):
            miss = form.x - self._target
            found.append(([each**2 for each in misses], Dot(miss, miss)))
        return found

    @cached_property
    def _target(self) -> sp.Expr:
        targets = list(map(self.system.words.target_of, self.system.unknowns))
        return self.form.labelled(starred(self.tex(self.form.x)), targets)

    @cached_property
    def _energy(self) -> sp.Expr:
        """E as the model states it, with its term at i = j in the double sum."""
        bodies, model, on_bodies = self.bodies, self.model, self.physics.on_bodies
        pair = on_bodies(even_signs(model.pair_energy))
        pairs = (
            bodies.total(pair, bodies.j) if model.pair_includes_self else bodies.over_others(pair)
        )
        return self.form.scalar(bodies.total(on_bodies(model.energy) + pairs))

    @cached_property
    def _pair_drifts(self) -> list[Row]:
        """The definition of each label for the drift that one body gives another."""
        form, tex = self.form, self.tex
        labels = [f for f in self.physics.pair_drift if f != 0]
        if form.potential is not None:
            force = rf"-\nabla {form.name}({tex(form.offset)})"
            if not form.slopes:
                return [(form.name, form.potential), (form.force, force)]
            defined: list[Row] = [(f"{form.name}({tex(form.r)})", form.scalar(form.potential))]
            defined += [(x, x.value) for x in form.slopes if x != 0]
            central = (form.force, force, -form.slopes[0] * form.offset / form.r)
            return [central] if form.is_abstract else [*defined, central]
        if form.strength is None or form.force not in form.known:
            return [(f, form.scalar(f.value)) for f in labels]
        rest: list[Row] = [(f, form.scalar(f.value)) for f in labels[form.size :]]
        return [(form.force, form.strength * form.offset), *rest]

    @cached_property
    def _own_drifts(self) -> list[Row]:
        form = self.form
        labels = [b for b in self.physics.own_drift if isinstance(b, Named)]
        rows: list[Row] = [(b, form.scalar(b.value)) for b in labels]
        if form.drift not in form.known:
            return rows
        vector = form.components([b.value for b in labels[: form.size]])
        return [(form.drift, vector), *rows[form.size :]]
