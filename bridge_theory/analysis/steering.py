"""What it costs to steer a small wave, whose amplitudes obey ȧ = A(k) a − G(k) λ.

A wave of amplitude a is raised from rest at the cost a·W⁻¹a/4 per unit volume, where
W = ∫ exp(At) G exp(Aᵀt) dt is the Gramian.
"""

import itertools

import sympy as sp

from bridge_theory.analysis.common import Result, result
from bridge_theory.analysis.conditions import (
    Conditions,
    nonzero,
    unlabelled,
)
from bridge_theory.analysis.digits import NoClosedFormError
from bridge_theory.analysis.reach import ControlledWaves
from bridge_theory.analysis.signals import Radicals, Signal, exponential
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.calculus.operators.labels import labelled
from bridge_theory.calculus.tidy import is_zero
from bridge_theory.derivation.narration import Display
from bridge_theory.derivation.results import Statement


class Steering(ControlledWaves):
    """`steering_cost` too."""

    NAMES = (*ControlledWaves.NAMES, "control_matrix", "steering_cost", "unsteerable")
    SINGLE = ("steering_cost",)

    @result
    def steering_cost(self) -> Result:
        """Per unit volume, to raise NAME_hat cos(k·x) in each of one or two fields from rest."""
        needs = self.needs_with_control(self.drift, self.gain)
        if self.count > 2 or (
            self.count == 2 and any(x != 0 for x in (*self.drift[1], *self.gain[1]))
        ):
            raise NoClosedFormError(
                "it is written out only for one field, or two with real matrices"
            )
        if self.is_never_reached:
            raise NoClosedFormError("the wave cannot be steered")
        letters: dict[sp.Expr, sp.Expr] = {}
        labels: dict[sp.Expr, sp.Expr] = {}

        def lettered(glyph: str, values: sp.Matrix) -> sp.Matrix:
            for x in values:
                if -x in letters:
                    letters[x] = -letters[-x]
                elif not x.is_Rational:
                    letters.setdefault(x, sp.Symbol(f"entry {len(letters)}", real=True))
                    labels[letters[x]] = labelled(glyph, x) if self.count == 1 else x
            return values.applyfunc(lambda x: letters.get(x, x))

        drift, gain = (x[0].applyfunc(self.public) for x in (self.drift, self.gain))
        a, g = lettered(self.rate_letter, drift), lettered(self.gain_letter, gain)
        if self.count == 2 and any(
            is_zero(x) != is_zero(y)
            for x, y in zip(_invariants(a), _invariants(drift), strict=True)
        ):
            raise NoClosedFormError("a rate vanishes, or two are equal or opposite, at every k")
        radicals = Radicals(lambda x: -1 if unlabelled(substitute(x, labels)).is_nonpositive else 1)
        forward = exponential(a, radicals)
        gramian = (forward * Signal.constant(g) * forward.map(lambda x: x.T)).integral()
        w = gramian.at(self.horizon, sp.zeros(self.count))
        hats = sp.Matrix([self.marked(x, "hat") for x in self.model.fields])
        if self.count == 1:
            cost = hats[0] ** 2 / (4 * sp.factor_terms(w[0]))
            needs += nonzero(drift[0]) if drift[0] != 0 else []
            needs += nonzero(gain[0])
        else:
            cost = hats.dot(sp.Matrix([[w[3], -w[1]], [-w[1], w[0]]]) * hats)
            cost /= 4 * (w[0] * w[3] - w[1] ** 2)
            needs += _regular_pair(drift, gain)
        cost = substitute(radicals.written_out(cost), labels)
        left = self.own(r"\mathcal{C}", self.letter("wave number", "k"))
        return Result([Statement("cost", left, cost)], needs)

    def narrate(self, out: Display) -> None:
        """The dispersion relation, then the cost of steering."""
        super().narrate(out)
        if not self.standing("control_matrix"):
            return
        text, gain, end = out.text, self.gain_letter, self.tex(self.horizon)
        lead = f"The optimal controls add $-{gain}$ times the costate's amplitude to the rate, with"
        self.show_next(out, lead, "control_matrix")
        if self.count == 1 and self.steering_cost:
            shown = self.standing("growth_rate") + self.control_matrix
            self.known.update(labelled(x.left, x.right) for x in shown)
            hat = self.tex(self.marked(self.model.fields[0], "hat"))
            lead = f"To raise a wave of amplitude ${hat}$ from rest in the time ${end}$, they cost"
            self.show_next(out, f"{lead} per unit volume", "steering_cost")
        elif self.standing("growth_matrix") and not self.is_never_reached:
            a, w = (
                self.letter("waves' amplitudes", "a", "z"),
                self.letter("waves' Gramian", "W", "Y"),
            )
            text.say(
                rf"""To raise the amplitudes ${a}$ from rest in the time ${end}$, they cost
                ${a}^\dagger {w}^{{-1}} {a}/4$ per unit volume, with the Gramian
                ${w} = \int_0^{{{end}}} \mathrm{{e}}^{{{self.drift_letter}t}} {gain}\,
                \mathrm{{e}}^{{{self.drift_letter}^\dagger t}}\,\mathrm{{d}}t$."""
            )
        self.narrate_reach(out)


def _regular_pair(a: sp.Matrix, g: sp.Matrix) -> Conditions:
    """Two fields are in reach, and their rates are distinct, not zero and not opposite.

    Where one of these holds nowhere, the formula was derived for that case.
    """
    reach = g.row_join(a * g)
    pairs = itertools.combinations(range(reach.cols), 2)
    minors = (reach[0, i] * reach[1, j] - reach[0, j] * reach[1, i] for i, j in pairs)
    minor = next((x for x in minors if not is_zero(x)), sp.S.Zero)
    rates = (x for x in _invariants(a) if not is_zero(x))
    return [each for x in (minor, *rates) for each in nonzero(x)]


def _invariants(a: sp.Matrix) -> tuple[sp.Expr, ...]:
    """The sum and the product of two eigenvalues, and the square of their difference."""
    return a.trace(), a[0] * a[3] - a[1] * a[2], (a[0] - a[3]) ** 2 + 4 * a[1] * a[2]
