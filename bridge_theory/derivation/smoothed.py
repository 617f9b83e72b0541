"""A field model on smoothed particles (the paper's S4), in the form that the solvers use."""

from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.derivatives import derivative
from bridge_theory.calculus.operators import Vector, is_vector, named, total
from bridge_theory.derivation.kernel_sums import Overlap, carried, slope
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian, gaussian_kernel
from bridge_theory.derivation.lowering import FieldPhysics
from bridge_theory.latex.notation import dotted, subscripted
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real

BACKGROUND = real("background of the field")


class _Channel(NamedTuple):
    """d(unknown)/dt = drift + gain · control, at the cost weight · |control|²/2."""

    unknown: str
    drift: sp.Expr
    gain: sp.Expr
    weight: sp.Expr
    control: sp.Expr
    costate: sp.Expr
    variables: tuple[sp.Symbol, ...]


def narrate(physics: FieldPhysics, text: Text) -> None:
    """The section for a problem that is solved on particles."""
    reduction = Reduction(physics)
    text.heading("Smoothed particles")
    text.say(
        """This problem is solved on particles. They are a model in their own right, which does
        not converge to the field equation above."""
    )
    reduction.define(text)
    reduction.steer(text)
    reduction.characteristics(text)


class Reduction:
    """ẋᵢ = Mᵢ fᵢ + √Mᵢ uᵢ and ȧᵢ = gᵢ + Sᵢ/√Wᵢ, where Mᵢ and Wᵢ average m and w over kernel i.

    Each label in the text stands for its formula in kernel sums. So `state`, `costate`, `control`,
    `hamiltonian` and `effective_potential`, which the checks evaluate, are what is typeset.
    """

    def __init__(self, physics: FieldPhysics) -> None:
        self.physics, self.model, self.own = physics, physics.model, physics.own
        self.letter, self.bold = physics.notation.letter, physics.measure.vector_letter
        self.i = self.letter("particle", "i", "j")
        self.kernel, self.position = (
            subscripted(self.letter("particle's kernel", "K"), self.i),
            subscripted(self.bold("x"), self.i),
        )
        self.amplitudes = [
            self._of_body(self.letter("amplitude", "a", r"\alpha"), field)
            for field in self.model.fields
        ]
        self.positions = tuple(real(f"position {x.name}") for x in self.model.coordinates)
        self.heights = {f: real(f"amplitude {k}") for k, f in enumerate(self.model.fields)}
        self.variables = (*self.positions, *self.heights.values())
        self.costates = tuple(map(_costate_of, self.variables))
        self.averages: dict[sp.Expr, sp.Expr] = {}
        every = [self._moving(), *map(self._growing, range(len(self.amplitudes)))]
        self.channels = [each for each in every if each.drift != 0 or each.gain != 0]

    @cached_property
    def hamiltonian(self) -> list[sp.Expr]:
        """H."""
        return [self.physics.measure.total(self._running_cost) + self._summed(self._plain)]

    @cached_property
    def state(self) -> list[sp.Expr]:
        """∂H/∂pᵢ."""
        return [derivative(self._plain, p) for p in self.costates]

    @cached_property
    def costate(self) -> list[sp.Expr]:
        """−∂H/∂xᵢ, and 0 for a variable that never changes."""
        changing = {x for channel in self.channels for x in channel.variables}
        return [
            -self._slope(self._plain, x) - self._slope(self._running_cost, x)
            if x in changing
            else sp.S.Zero
            for x in self.variables
        ]

    @cached_property
    def control(self) -> list[sp.Expr]:
        """The components of each optimal control."""
        laws = map(self.physics.space.compact, self._optimal.values())
        return sp.flatten([self.model.space.components(x) if is_vector(x) else [x] for x in laws])

    @cached_property
    def energy(self) -> list[sp.Expr]:
        """E₁ + E₂."""
        parts = filter(None, (self.model.transport_energy, self.model.reaction_energy))
        return [self.physics.measure.total(self._carried(sp.Add(*parts)))]

    @cached_property
    def effective_potential(self) -> list[sp.Expr]:
        """V_eff with its labels written out, if there is one."""
        return [self.physics.space.compact(self._potential)] if self._potential != 0 else []

    def define(self, text: Text) -> None:
        """The field that the particles make."""
        z, width = (
            self.letter("place", self.bold("z"), self.bold("s")),
            self._scalar(self.letter("kernel's width", r"\sigma")),
        )
        bar = "vert" if len(self.positions) == 1 else "Vert"
        distance = self._scalar(rf"\l{bar} {z} - {self.position}\r{bar}")
        text.say(
            rf"""Each particle ${self.i}$ has a position ${self.position}$ and an amplitude for each
            field. Over a constant background, at the point ${z}$,"""
        )
        sums = []
        for field, amplitude in zip(self.model.fields, self.amplitudes, strict=True):
            background = subscripted(text.tex(field), r"\mathrm{b}")
            sums.append((field, rf"{background} + \sum_{{{self.i}}} {amplitude} {self.kernel}"))
        text.show(*sums, (self.kernel, gaussian_kernel()(distance, width)))
        text.say("A wall reflects each kernel, and a periodic side wraps it round.")

    def steer(self, text: Text) -> None:
        """The controlled motion, its cost, and the optimal controls."""
        laws: list[Row] = []
        cost = sp.S.Zero
        for unknown, drift, gain, weight, control, *_ in self.channels:
            parts = [text.tex(part) for part in (drift, gain * control) if part != 0]
            laws.append((dotted(unknown), " + ".join(parts)))
            if gain != 0:
                cost += weight * self._product(control, control) / 2
        text.say("The particles obey")
        text.show(*laws, end="," if self.averages else ".")
        if self.averages:
            text.say("where a coefficient that varies enters as its average over the kernel,")
            text.show(*self.averages.items())
        text.say("Per unit time, each particle's control costs")
        text.show((cost,))
        costates = ", ".join(f"${text.tex(channel.costate)}$" for channel in self.channels)
        text.say(f"Adjoining the motion with {costates}, and minimising, gives")
        running = self.physics.measure.total(self.physics.running_cost)
        text.show(*self._optimal.items(), (self.own("H"), running + self._summed(self._summand)))

    def characteristics(self, text: Text) -> None:
        """The costate equation, and V_eff if there is one."""
        text.say("Every kernel changes the field that the others feel. With that counted,")
        text.show(
            *(
                (dotted(text.tex(each.costate)), "-" + _partial(self.own("H"), each.unknown))
                for each in self.channels
            )
        )
        if self._potential == 0:
            return
        unknown, name = self.channels[0].unknown, self.own("V", r"\mathrm{eff}")
        text.say(
            rf"""The drift is a static gradient in the space of all the particles. So along an
            optimal path ${dotted(unknown, "ddot")} = -\partial {name}/\partial {unknown}$, in the
            potential"""
        )
        text.show((name, self._potential))

    @cached_property
    def _summand(self) -> sp.Expr:
        """One particle's part of H."""
        return sp.Add(
            *(
                self._product(p, drift)
                + channel_hamiltonian()(0, g, weight, 1) * self._product(p, p)
                for _, drift, g, weight, _, p, _ in self.channels
            )
        )

    @cached_property
    def _plain(self) -> sp.Expr:
        return self.physics.space.compact(self._summand)

    @cached_property
    def _running_cost(self) -> sp.Expr:
        return self._carried(self.model.running_cost)

    @cached_property
    def _optimal(self) -> dict[sp.Expr, sp.Expr]:
        return {
            each.control: channel_control()(0, each.gain, each.weight, 1) * each.costate
            for each in self.channels
            if each.gain != 0
        }

    @cached_property
    def _potential(self) -> sp.Expr:
        """−Σ|b|²/2, if one channel alone descends a static energy at a constant gain. Else 0."""
        model, channel = self.model, self.channels[0]
        moves = channel.variables == self.positions
        energy = model.transport_energy if moves else model.reaction_energy
        given = any(part != 0 for part in (*(model.velocity or ()), *(model.reaction or ())))
        if (
            not energy
            or given
            or len(self.channels) > 1
            or self.averages
            or model.running_cost != 0
        ):
            return sp.S.Zero
        if self._carried(energy).has(TIME):
            return sp.S.Zero
        mobility = channel.gain**2 if moves else sp.S.One
        force = channel.drift / mobility
        return -(mobility**2) * self._summed(self._product(force, force)) / 2

    def _moving(self) -> _Channel:
        model = self.model
        force, energy = sp.S.Zero, model.transport_energy
        if energy is not None:
            slopes = (self._slope(self._carried(energy), x) for x in self.positions)
            force = -named(_partial(self._energy_letter("1"), self.position), Vector(*slopes))
        for k, velocity in enumerate(model.velocity or ()):
            shown = self.physics.velocities[k] if energy is None else velocity
            if shown != 0:
                height = self.heights[model.fields[k]]
                parts = (height * self._overlap(v) for v in model.space.components(velocity))
                label = f"{self.amplitudes[k]} {self.physics.tex(self._integral(shown))}"
                force += named(label, Vector(*parts))
        if force == 0 and "flux" not in model.controls:
            mobility = sp.S.Zero
        else:
            mean = sp.Add(*model.mobility) / len(model.fields)
            mobility = self._averaged(subscripted(self.letter("mean mobility", "M"), self.i), mean)
        gain = sp.sqrt(mobility) if "flux" in model.controls else sp.S.Zero
        control, costate = (self.own(self.bold(x), self.i) for x in "up")
        return _Channel(
            self.position,
            mobility * force,
            gain,
            GAMMA_U,
            named(control, Vector(real(control))),
            named(costate, Vector(*map(_costate_of, self.positions))),
            self.positions,
        )

    def _growing(self, index: int) -> _Channel:
        model, field, amplitude = self.model, self.model.fields[index], self.amplitudes[index]
        height, energy = self.heights[field], model.reaction_energy
        drift = gain = sp.S.Zero
        if energy is not None:
            label = _partial(self._energy_letter("2"), amplitude)
            drift = -named(label, self._slope(self._carried(energy), height))
        if model.reaction is not None and model.reaction[index] != 0:
            given = model.reaction[index]
            shown = self.physics.reactions[index] if energy is None else given
            drift += named(self.physics.tex(self._integral(shown)), self._overlap(given))
        if "reaction" in model.controls:
            weight = self._averaged(
                self._of_body(self.letter("mean weight", "W"), field), model.reaction_weight[index]
            )
            gain = 1 / sp.sqrt(weight)
        control = self._scalar(self._of_body(self.own("S"), field))
        costate = named(
            self._of_body(self.letter("amplitude's costate", r"\lambda"), field),
            _costate_of(height),
        )
        return _Channel(amplitude, drift, gain, GAMMA_V, control, costate, (height,))

    def _averaged(self, label: str, value: sp.Expr) -> sp.Expr:
        """A constant as it is, and anything else as a label for its mean over the kernel."""
        if not value.has(TIME, *self.model.coordinates):
            return value
        letter = named(label, self._overlap(value) / self._overlap(sp.S.One))
        shown = self._integral(self.physics.space.compact(value))
        self.averages[letter] = shown / self._integral(sp.S.One)
        return letter

    def _integral(self, value: sp.Expr) -> sp.Expr:
        """∫ Kᵢ `value`, as it is typeset."""
        return self.physics.measure.total(self._scalar(self.kernel) * value)

    def _overlap(self, value: sp.Expr) -> sp.Expr:
        """The same, as it is evaluated."""
        flat = (0,) * len(self.positions)
        return Overlap(self._carried(value), flat, flat) if value != 0 else sp.S.Zero

    def _carried(self, expr: sp.Expr) -> sp.Expr:
        return carried(expr, self.heights, BACKGROUND, self.model.space)

    def _slope(self, body: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        return slope(body, variable, self.positions)

    def _product(self, first: sp.Expr, second: sp.Expr) -> sp.Expr:
        return self.physics.space.dot(first, second) if is_vector(first) else first * second

    def _energy_letter(self, index: str) -> str:
        both = self.model.transport_energy is not None and self.model.reaction_energy is not None
        return self.own("E", index if both else "")

    def _of_body(self, letter: str, field: sp.Expr) -> str:
        index = self.physics.tex(field) if len(self.model.fields) > 1 else ""
        return subscripted(subscripted(letter, index), self.i)

    def _summed(self, body: sp.Expr) -> sp.Expr:
        return total(rf"\sum_{{{self.i}}}", body, "")

    def _scalar(self, label: str) -> sp.Expr:
        return named(label, real(label))


def _costate_of(variable: sp.Symbol) -> sp.Symbol:
    return real(f"costate of {variable.name}")


def _partial(function: str, variable: str) -> str:
    return rf"\frac{{\partial {function}}}{{\partial {variable}}}"
