"""A field model on smoothed particles (the paper's S4), in the form that the solvers use."""

from typing import NamedTuple

import sympy as sp

from bridge_theory.calculus.operators import Vector, is_vector, named, total
from bridge_theory.derivation.field import FieldSystem
from bridge_theory.derivation.laws import channel_control, channel_hamiltonian, gaussian_kernel
from bridge_theory.derivation.system import dotted
from bridge_theory.latex.notation import subscripted
from bridge_theory.latex.text import Row, Text
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, TIME, real


class _Channel(NamedTuple):
    """d(unknown)/dt = drift + gain · control, at the cost weight · |control|²/2."""

    unknown: str
    drift: sp.Expr
    gain: sp.Expr
    weight: sp.Expr
    control: sp.Expr
    costate: sp.Expr


def narrate(system: FieldSystem, text: Text) -> None:
    """The section for a problem that is solved on particles."""
    reduction = Reduction(system)
    text.heading("Smoothed particles")
    text.say(
        """This problem is solved on particles. They are a model in their own right, which does
        not converge to the field equation above."""
    )
    reduction.define(text)
    reduction.steer(text)
    reduction.characteristics(text)


class Reduction:
    """ẋᵢ = Mᵢ fᵢ + √Mᵢ uᵢ and ȧᵢ = gᵢ + Sᵢ/√Wᵢ, where Mᵢ and Wᵢ average m and w over kernel i."""

    def __init__(self, system: FieldSystem) -> None:
        self.system, self.model, self.own = system, system.model, system.notation.own
        self.i = self.own("i")
        self.kernel, self.position = self.own("K", self.i), subscripted(r"\mathbf{x}", self.i)
        self.amplitudes = [self._of_body("a", field) for field in self.model.fields]
        self.averages: dict[sp.Expr, sp.Expr] = {}
        every = [self._moving(), *map(self._growing, range(len(self.amplitudes)))]
        self.channels = [each for each in every if each.drift != 0 or each.gain != 0]

    def define(self, text: Text) -> None:
        """The field that the particles make."""
        z, width = r"\mathbf{z}", self._scalar(self.own(r"\sigma"))
        distance = self._scalar(rf"\lVert {z} - {self.position}\rVert")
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
        controls: list[Row] = []
        cost = summand = sp.S.Zero
        for unknown, drift, gain, weight, control, costate in self.channels:
            product = self.system.space.dot if is_vector(control) else sp.Mul
            parts = [text.tex(part) for part in (drift, gain * control) if part != 0]
            laws.append((dotted(unknown), " + ".join(parts)))
            summand += product(costate, drift)
            summand += channel_hamiltonian()(0, gain, weight, 1) * product(costate, costate)
            if gain != 0:
                controls.append((control, channel_control()(0, gain, weight, 1) * costate))
                cost += weight * product(control, control) / 2
        text.say("The particles obey")
        text.show(*laws, end="," if self.averages else ".")
        if self.averages:
            text.say("where a coefficient that varies enters as its average over the kernel,")
            text.show(*self.averages.items())
        text.say("Per unit time, each particle's control costs")
        text.show((cost,))
        costates = ", ".join(f"${text.tex(channel.costate)}$" for channel in self.channels)
        text.say(f"Adjoining the motion with {costates}, and minimising, gives")
        toll = self.system.physics.integral(self.system.physics.running_cost)
        text.show(*controls, (self.own("H"), toll + self._summed(summand)))

    def characteristics(self, text: Text) -> None:
        """V_eff, where only the positions change, and descend a static energy at constant M."""
        model, energy = self.model, self.model.transport_energy
        if energy is None or len(self.channels) > 1 or self.averages or model.running_cost != 0:
            return
        if energy.xreplace(dict.fromkeys(model.fields, real("field"))).has(TIME):
            return
        mobility, name = self.channels[0].gain ** 2, self.own("V", r"\mathrm{eff}")
        force = self.channels[0].drift / mobility
        text.say(
            rf"""The drift is a static gradient in the space of all the positions. So along an
            optimal path ${dotted(self.position, "ddot")} = -\partial {name}/\partial
            {self.position}$, in the potential"""
        )
        text.show((name, -(mobility**2) * self._summed(self.system.space.dot(force, force)) / 2))

    def _moving(self) -> _Channel:
        model, physics = self.model, self.system.physics
        force = sp.S.Zero
        if model.transport_energy is not None:
            force = -self._vector(self._slope("1", self.position))
        else:
            for amplitude, velocity in zip(self.amplitudes, physics.velocities, strict=True):
                if velocity != 0:
                    force += self._vector(f"{amplitude} {self.system.tex(self._overlap(velocity))}")
        if force == 0 and "flux" not in model.controls:
            mobility = sp.S.Zero
        else:
            mean = sp.Add(*model.mobility) / len(model.fields)
            mobility = self._averaged(self.own("M", self.i), mean)
        gain = sp.sqrt(mobility) if "flux" in model.controls else sp.S.Zero
        control, costate = (self._vector(self.own(rf"\mathbf{{{x}}}", self.i)) for x in "up")
        return _Channel(self.position, mobility * force, gain, GAMMA_U, control, costate)

    def _growing(self, index: int) -> _Channel:
        model, field, amplitude = self.model, self.model.fields[index], self.amplitudes[index]
        drift, gain = self._overlap(self.system.physics.reactions[index]), sp.S.Zero
        if model.reaction_energy is not None:
            drift = -self._scalar(self._slope("2", amplitude))
        if "reaction" in model.controls:
            weight = self._averaged(self._of_body("W", field), model.reaction_weight[index])
            gain = 1 / sp.sqrt(weight)
        control, costate = (self._scalar(self._of_body(x, field)) for x in ("S", r"\lambda"))
        return _Channel(amplitude, drift, gain, GAMMA_V, control, costate)

    def _averaged(self, label: str, value: sp.Expr) -> sp.Expr:
        """A constant as it is, and anything else as a label for its mean over the kernel."""
        if not value.has(TIME, *self.model.coordinates):
            return value
        mass, letter = self._overlap(sp.S.One), self._scalar(label)
        self.averages[letter] = self._overlap(self.system.space.compact(value)) / mass
        return letter

    def _overlap(self, value: sp.Expr) -> sp.Expr:
        return self.system.physics.integral(self._scalar(self.kernel) * value)

    def _slope(self, index: str, variable: str) -> str:
        both = self.model.transport_energy is not None and self.model.reaction_energy is not None
        return rf"\frac{{\partial {self.own('E', index if both else '')}}}{{\partial {variable}}}"

    def _of_body(self, letter: str, field: sp.Expr) -> str:
        return subscripted(self.system.physics.letter(letter, field), self.i)

    def _summed(self, body: sp.Expr) -> sp.Expr:
        return total(rf"\sum_{{{self.i}}}", body, "")

    def _scalar(self, label: str) -> sp.Expr:
        return named(label, real(label))

    def _vector(self, label: str) -> sp.Expr:
        return named(label, Vector(real(label)))
